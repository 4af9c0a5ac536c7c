"""The run that the model would have made without any reading."""

import contextlib
import random
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import require, require_choice
from mgenkf_torch.external.jobs import quoted
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.steps import SteppedModel
from mgenkf_torch.observations.levels import Forecast, Level, Piece
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.planning.plan import Plan


def _work(model: Model, other: Model) -> float:
    if model.grid.dimensions == 1:
        # A call costs more than its steps.
        return model.grid.size
    step = model.dt if model.dt and other.dt else model.grid.cell_size
    return model.grid.size / step


def _is_dear(fine: Model, coarse: Model, members: int) -> bool:
    """Whether one run costs as much as the whole ensemble. A member that is a program also pays for its starts."""
    if fine.runs_programs and not coarse.runs_programs:
        return True
    return _work(fine, coarse) > 0.99 * (1 + coarse.runs_programs) * members * _work(coarse, fine)


def level_left_alone(plan: Plan, wanted: str) -> str | None:
    """`fine` for the finest model there is, `coarse` if the ensemble's stands in for it, or `None`."""
    require_choice("baseline", wanted, ("auto", "fine", "coarse", "none"))
    models = {"fine": plan.fine, "coarse": plan.model} if plan.fine else {"fine": plan.model}
    able = [level for level, model in models.items() if model.rewindable]
    if wanted == "auto":
        dear = plan.fine is not None and plan.update == "state" and _is_dear(plan.fine, plan.model, plan.members)
        return able[-dear] if able else None
    require(
        wanted in ("none", *able),
        f"baseline is {wanted}, but this filter has no such model that can be run twice; choose auto or none",
    )
    return None if wanted == "none" else wanted


@contextlib.contextmanager
def _sparing_global_randomness() -> Iterator[None]:
    """A user's model may draw from it, and the filter's draws must not depend on this run."""
    of_torch, of_numpy, of_python = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(of_torch)
        np.random.set_state(of_numpy)
        random.setstate(of_python)


class LeftAlone:
    """From the filter's first state, with its priors' centres and no correction. One that blows up gives NaN."""

    def __init__(self, estimator: EnKF, level: str, sensors: Sequence[Sensors], times: np.ndarray | None) -> None:
        self.level, self._sensors, self._times, self._start = level, sensors, times, estimator.start_time
        model, state, self._parameters, self._time = estimator.first_guess(coarse=level == "coarse")
        self.grid, self._runner, self._now = model.grid, Level(model.apart("alone")), Forecast(state, None)
        self._prepared, self._lost, self._built_in = False, False, isinstance(model, SteppedModel)

    @torch.no_grad()
    def forecast(self, stop: float) -> Forecast:
        if not self._lost:
            try:
                with contextlib.nullcontext() if self._built_in else _sparing_global_randomness():
                    self._now = self._advanced(stop)
            except (OSError, Warning):
                raise
            except Exception as error:
                # A function that is written for the whole ensemble may refuse one member. The filter needs none.
                message = (
                    f"the model failed when it was left alone ({quoted(error)}), so the run is not compared with it"
                )
                warnings.warn(f"{message}; to skip that run, set the baseline to none", stacklevel=2)
                self._now, self._lost = Forecast(torch.full_like(self._now.state, torch.nan), None), True
        return self._now

    def _advanced(self, stop: float) -> Forecast:
        model, state, start = self._runner.model, self._now.state, self._time
        if not self._prepared:
            state, self._prepared = model.prepared_flat(state, self._parameters, start), True
        if start < self._start:
            state, start = model.advance_flat(state, self._parameters, start, self._start), self._start
        self._time = stop
        return self._runner.run(state, self._parameters, start, stop, self._sensors, self._now.pieces, self._times)

    def give_up_if(self, blown_up: Tensor) -> None:
        self._lost = self._lost or bool(blown_up.all())

    def state_dict(self) -> dict[str, Any]:
        now = {"state": self._now.state, "pieces": self._now.pieces}
        return now | {"time": self._time, "prepared": self._prepared, "lost": self._lost}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._now = Forecast(state["state"].to(self._now.state), None, [Piece(*each) for each in state["pieces"]])
        self._time, self._prepared, self._lost = state["time"], state["prepared"], state["lost"]

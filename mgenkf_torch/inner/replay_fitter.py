"""What the inner methods that learn from a replay share: keeping it, and choosing when to learn."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.placement import GreedySensors, greedy_entries
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import require
from mgenkf_torch.inner.base import Fitter, InnerProblem, InnerStep
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.inner.replay import Interval, Replay, Windows, tiling
from mgenkf_torch.observations.sensors import Operator, as_sensors
from mgenkf_torch.randomness import generator

# A fit may lengthen its windows while it tracks the fine run to within this share of the field's std.
TRACKING = 0.5
_NEGLIGIBLE = 1e-3
_PROBES = 24


class Outcome(NamedTuple):
    psi: Tensor
    before: float
    after: float
    """RMS mismatch on the same windows, in units of the field's standard deviation."""
    accepted: int
    rejected: int


@dataclass
class Progress:
    """One experiment's place in its schedule."""

    next_visit: int
    earliest_visit: int = 0
    wait: int = 0
    horizon: int = 1
    visits: int = 0


class ReplayFitter(Fitter):
    """Visits often while visits pay, then ever more rarely, and again as soon as the parameters move."""

    first_visit: int
    wait_per_age: float
    usual_wait: int
    worthwhile_gain: float
    """The relative fall in mismatch below which a visit counts as idle."""
    waking_move: float
    """In prior standard deviations."""

    def __init__(self, problem: InnerProblem, start: float | None, length: int, sensors: Any) -> None:
        require(
            problem.correction.model.rewindable,
            "this inner loop restarts the coarse model, which cannot be rewound; use inner.method=enkf",
        )
        self.problem, self.correction = problem, problem.correction
        self.cadence = Cadence(start, 1)
        self._intervals: deque[Interval] = deque(maxlen=length)
        self._progress = [Progress(min(self.first_visit, length)) for _ in np.atleast_1d(problem.seed)]
        self._fitted_at: Tensor | None = None
        grid = self.correction.model.grid
        self._greedy = sensors if isinstance(sensors, GreedySensors) else None
        self.observe: Operator | None = None if sensors is None or self._greedy else as_sensors(sensors).on(grid)

    @abstractmethod
    def improve(self, psi: Tensor, replay: Replay, progress: Progress, where: tuple[int, ...]) -> Outcome:
        """Fit one experiment's ψ, `(k,)`. `where` is its index along the batch axes."""

    def seed_of(self, where: tuple[int, ...]) -> int:
        return int(np.asarray(self.problem.seed)[where])

    def _wake_where_parameters_moved(self, parameters: Tensor) -> None:
        if self._fitted_at is None or not parameters.numel():
            return
        moved = ((parameters - self._fitted_at).abs() > self.waking_move * self.problem.prior_std).flatten(-2).any(-1)
        for progress, woken in zip(self._progress, moved.reshape(-1).tolist(), strict=True):
            if woken:
                progress.next_visit = min(progress.next_visit, progress.earliest_visit)

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if not self.cadence.due(transition.stop):
            return None
        self._intervals.append(self.problem.fine_runs.restricted(transition))
        age = self.cadence.seen
        if age % 16 == 0:
            self._wake_where_parameters_moved(transition.parameters)
        due = [index for index, progress in enumerate(self._progress) if progress.next_visit <= age]
        if not due:
            return None
        batch = psi.shape[:-2]
        new, figures = psi.detach().clone(), psi.new_zeros(3, *batch)
        self._fitted_at = (transition.parameters if self._fitted_at is None else self._fitted_at).detach().clone()
        for index in due:
            where = (index,) if batch else ()
            replay = Replay.of(self._intervals, self.correction.model.grid, self.problem.naming, where)
            if self._greedy:
                self._choose_sensors(new[where][0], replay, self._progress[index], where, self._greedy.count)
            outcome = self.improve(new[where][0], replay, self._progress[index], where)
            self._reschedule(self._progress[index], outcome, age)
            new[where][0], self._fitted_at[where] = outcome.psi, replay.parameters[len(replay) // 2]
            mismatch = outcome.after * float(replay.scales[: replay.space.evolved].mean())
            figures[(slice(None), *where)] = psi.new_tensor([min(mismatch, 1e30), outcome.accepted, outcome.rejected])
        return InnerStep(new, *figures)

    def _choose_sensors(
        self, psi: Tensor, replay: Replay, progress: Progress, where: tuple[int, ...], count: int
    ) -> None:
        psi, fitted = (
            calibrated(self.correction, psi, replay),
            self.correction.fitted(last_layer_only=True).to(psi.device),
        )
        draws = generator(self.seed_of(where), "sensor choice", progress.visits).standard_normal((_PROBES, len(fitted)))
        offsets = psi.new_zeros(_PROBES + 1, len(psi))
        offsets[1:, fitted] = psi.new_tensor(draws) * torch.finfo(psi.dtype).eps ** 0.4
        members = psi + offsets * self.correction.scales(replay.latest_parameters, psi)
        windows = Windows(replay, tiling(len(replay), progress.horizon, 4), progress.horizon)
        errors = windows.errors(self.correction.corrected(members), len(members), -(-progress.horizon // 16))
        errors = errors.flatten(0, 1).transpose(0, 1)
        chosen = greedy_entries(errors[1:] - errors[0], errors[0], count)
        self.observe = lambda field: field[..., chosen]

    def _reschedule(self, progress: Progress, outcome: Outcome, age: int) -> None:
        usual = min(self.usual_wait, max(int(age * self.wait_per_age), self.first_visit))
        # While the replay is still filling, an idle visit says little about the next.
        little = outcome.after < _NEGLIGIBLE or outcome.after >= (1 - self.worthwhile_gain) * outcome.before
        idle = little and age >= (self._intervals.maxlen or 0)
        progress.wait = 3 * max(usual, progress.wait) if idle else usual
        progress.earliest_visit, progress.next_visit = age + usual, age + progress.wait
        progress.visits += 1

    def state_dict(self) -> dict[str, Any]:
        columns = {name: [getattr(each, name) for each in self._intervals] for name in Interval._fields}
        return {
            "seen": self.cadence.seen,
            "progress": [asdict(each) for each in self._progress],
            "fitted_at": self._fitted_at,
            "replay": {
                name: torch.stack(each) if each and name not in ("start", "stop") else each
                for name, each in columns.items()
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cadence.seen, self._fitted_at = state["seen"], state["fitted_at"]
        self._progress = [Progress(**each) for each in state["progress"]]
        self._intervals.clear()
        self._intervals.extend(map(Interval, *(state["replay"][name] for name in Interval._fields)))


def rms(errors: Tensor) -> float:
    """Infinite for a rollout that blew up."""
    value = float(errors.square().mean().sqrt())
    return value if math.isfinite(value) else math.inf


def calibrated(correction: Correction, psi: Tensor, replay: Replay) -> Tensor:
    """ψ with the correction's input and output scales set from the replay, if it has any to set."""
    if not correction.untrained(psi):
        return psi
    firsts = tiling(len(replay), 1, 32)
    errors = Windows(replay, firsts, 1).errors(correction.corrected(psi))[0] * replay.scales
    drift = errors / errors.new_tensor(replay.stops[firsts] - replay.starts[firsts]).reshape(-1, 1, 1)
    return correction.calibrated(psi, replay.forecast, replay.naming(replay.parameters, replay.space), drift)

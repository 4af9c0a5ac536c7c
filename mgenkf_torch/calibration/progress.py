"""What a calibration holds between two iterations."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.calibration.grid_bias import Distances, GridBias
from mgenkf_torch.calibration.inner_loop import InnerLoop
from mgenkf_torch.calibration.levels import Runner
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.calibration.settings import Settings
from mgenkf_torch.calibration.smoothers import IterativeSmoother, MultipleAssimilation, Smoother
from mgenkf_torch.errors import DivergenceError, require
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.priors.sampling import modes_holding
from mgenkf_torch.randomness import Stream
from mgenkf_torch.stopwatch import Stopwatch


class Progress:
    """The members run on `ensemble`, and the runs of `fine` remove their bias. `experiment` is its place in a batch."""

    def __init__(
        self,
        ensemble: Runner,
        fine: Runner | None,
        space: ParameterSpace,
        record: Record,
        settings: Settings,
        experiment: int,
    ) -> None:
        require(space.width, "there is nothing to calibrate; give parameters, or a std for the initial state")
        self.ensemble, self.fine, self.space, self.record, self.settings = ensemble, fine, space, record, settings
        self.experiment, self._tuning, like = experiment, settings.tuning, record.values
        self._modes = modes_holding(space.factors, self._tuning.resolved_variance)
        self._streams = {
            purpose: Stream(settings.seed, purpose, like.dtype, like.device, centred=purpose == "prior")
            for purpose in ("prior", "rotation", "tests")
        }
        self.prior = space.draw(self._streams["prior"], settings.members or self._member_count())
        self._weights = self._column_weights()
        self._distances = Distances(self._measured, record.whiten)
        self.bias, self.stopwatch = GridBias(self._distances, self._tuning), Stopwatch()
        self.inner = InnerLoop(ensemble, fine, self._distances, self._tuning) if fine and ensemble.path_size else None
        require(
            self.inner or not settings.inner,
            "the inner loop needs a fine and a coarse model that run in this process, and a record that is not steady; "
            "drop inner",
        )
        # ES-MDA takes no step again, and a lesson that changes between its steps makes it fit worse.
        may_localise = settings.half_width or (
            settings.localisation == "auto" and not self.spans_prior and space.spaces
        )
        if settings.inner is None and (settings.method == "esmda" or (settings.method == "auto" and may_localise)):
            self.inner = None
        self.half_width = settings.half_width
        self.smoother: Smoother | None = None
        self.failure: DivergenceError | None = None
        if self.half_width:
            require(space.spaces, "localisation acts on fields, and there is none; drop it")
            require(record.can_localise, "localisation needs positions and independent errors; drop it")
            require(
                2 * np.min(self.half_width) >= record.widest_box,
                f"a reading covers a box {record.widest_box:g} wide; localise by at least half of that, or not at all",
            )
            self._updater(Localisation(self.half_width))
        self.counts = dict.fromkeys(("ensemble_runs", "fine_runs", "replaced_members"), 0)
        self.rows: list[dict[str, Any]] = []
        self.fits: dict[str, Any] = {}
        """The prior's readings, the model's left alone, and the best trial's readings and states."""

    def _member_count(self) -> int:
        tuning = self._tuning
        wanted = tuning.spare_members + self._modes + (tuning.members_per_number - 1) * self.space.count
        return min(wanted, tuning.most_members * (1 if self.fine is None else 3))

    def _in_values(self, theta: Tensor) -> Tensor:
        """A model is smooth in its parameters' values, while a score runs off to infinity at a bound."""
        return torch.cat([self.space.values(theta), theta[..., self.space.count :]], -1)

    def _measured(self, theta: Tensor) -> Tensor:
        return self._in_values(theta) * self._weights

    def _column_weights(self) -> Tensor:
        """They give each number, and each field as a whole, a prior std of 1."""
        weights = self._in_values(self.prior).std(0).reciprocal().nan_to_num(posinf=0)
        for block in self.space.blocks.values():
            weights[block] /= weights[block].count_nonzero().clamp(min=1) ** 0.5
        return weights

    @property
    def fine_grid(self) -> Space | None:
        return None if self.fine is None else self.fine.grid

    @property
    def done(self) -> bool:
        return bool(self.failure or (self.smoother and self.smoother.done and not self._unconfirmed))

    @property
    def _unconfirmed(self) -> bool:
        """Whether the best trial's fine run has been put off, and can still be made up for."""
        put_off = self.inner and isinstance(self.smoother, IterativeSmoother) and not self.fits["confirmed"]
        return bool(put_off) and self._spare_runs > 0 and len(self.rows) <= self.most_iterations

    @property
    def members(self) -> Tensor:
        return self.prior if self.smoother is None else self.smoother.members

    @property
    def spans_prior(self) -> bool:
        return self._modes < len(self.prior)

    @property
    def method(self) -> str:
        return self.settings.method.replace("auto", "esmda" if self.half_width else "ies")

    @property
    def most_iterations(self) -> int:
        """Updates. One more run of the members shows the last."""
        # A localised step needs a fine run of its own, since no later step mends it.
        usual = max(1, self.settings.fine_runs - 1) if self.fine and self.half_width else self._tuning.most_iterations
        return self.settings.iterations or usual

    def charge(self, runner: Runner, runs: int, seconds: float) -> None:
        part = "fine" if runner is self.fine else "ensemble"
        self.counts[f"{part}_runs"] += runs
        self.stopwatch.seconds[part] += seconds

    @property
    def _spare_runs(self) -> int:
        return self.settings.fine_runs - self.counts["fine_runs"]

    @property
    def lesson(self) -> Tensor | None:
        return self.inner.lesson if self.inner else None

    def plain_bias(self, states: bool = True) -> GridBias:
        """That of the coarse model without a lesson, which tells how large the grids' errors are."""
        return self.inner.plain_bias(states) if self.inner else self.bias

    def _updater(self, localisation: Localisation | None) -> ParameterUpdater:
        return ParameterUpdater(self.space, localisation, self.record.positions)

    def _new_smoother(self, iterative: bool) -> Smoother:
        if iterative:
            return IterativeSmoother(self.prior, self.record.values, self._tuning)
        updater = self._updater(Localisation(self.half_width) if self.half_width else None)
        shrinkage = None if self.settings.iterations else self._tuning.shrinkage
        return MultipleAssimilation(self.prior, self.record.values, updater, self._streams["rotation"], shrinkage)

    def state_dict(self) -> dict[str, Any]:
        assert self.smoother is not None
        own = {name: getattr(self, name) for name in ("half_width", "rows", "fits")}
        parts = {"smoother": self.smoother, "bias": self.bias, "rotation": self._streams["rotation"]}
        own |= {"inner": self.inner and self.inner.state_dict()}
        own |= {"counts": dict(self.counts), "timing": dict(self.stopwatch.seconds)}
        return own | {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.half_width, self.rows, self.fits = state["half_width"], state["rows"], state["fits"]
        self.counts, self.stopwatch.seconds = state["counts"], state["timing"]
        self.smoother = self._new_smoother(iterative="_best" in state["smoother"])
        self.smoother.load_state_dict(state["smoother"])
        self.bias.load_state_dict(state["bias"])
        require(
            self.inner if state.get("inner") else not self.settings.inner,
            f"the checkpoint was made with inner={bool(state.get('inner'))}; go on with that, or start anew",
        )
        # An earlier release kept too little of its fine runs to learn from them.
        self.inner = self.inner if state.get("inner") else None
        if self.inner:
            self.inner.load_state_dict(state["inner"])
            self._distances.follow(self.fits["theta"], self.fits["uncorrected"])
        self._streams["rotation"].load_state_dict(state["rotation"])

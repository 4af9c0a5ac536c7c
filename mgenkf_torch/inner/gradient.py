"""An inner loop that trains the correction through differentiable rollouts, as the assimilation goes."""

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, require, require_count, require_non_negative
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem, InnerStep
from mgenkf_torch.inner.descent import Descent
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.inner.gauss_newton import with_fitted_base
from mgenkf_torch.inner.replay import Replay, Windows
from mgenkf_torch.inner.replay_fitter import TRACKING, Outcome, Progress, ReplayFitter, calibrated, rms
from mgenkf_torch.inner.stability import FREE_RUN_REPLAYS, stays_bounded
from mgenkf_torch.randomness import generator

_WINDOWS_PER_RUN = 5
_GROWTH = 4
_STAGES_AT_LAST_LENGTH = 2


@dataclass(frozen=True, kw_only=True)
class Gradient(InnerMethod):
    """Trains on the last `replay` cycles of the fine run, compared at `sensors`.

    Rollouts grow up to `horizon` cycles, with `evaluations` gradients per set of windows. A quarter of
    the data is held out: new weights are used only if they are better there and a long free run
    with them stays bounded. Training rests while the mismatch is below `tolerance` times the
    field's standard deviation.

    A net that has seen one value of the parameters responds wrongly to others, and that response
    is what the filter relies on. So each training also branches `probes` pairs of short fine runs
    off the replay, a prior standard deviation to either side. A fine model that is not
    `rewindable`, such as an `ExternalModel`, cannot make those runs, and is trained on without them.

    If not `through_solver`, the scheme's coefficients are fitted without derivatives and the net's gradients stop
    at the model's steps. A flow then stays on its fast path.
    """

    start: float | None = None
    sensors: Any = None
    horizon: int = 16
    replay: int = 192
    evaluations: int = 40
    tolerance: float = 0.015
    probes: int = 1
    through_solver: bool = True

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("replay", self.replay, least=8 * self.horizon)
        require_count("evaluations", self.evaluations, least=2)
        require_count("probes", self.probes, least=0)
        require_non_negative("tolerance", self.tolerance)

    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter:
        require(
            problem.correction.model.differentiable or not self.through_solver,
            "the coarse model gives no gradients; use inner.method=iterated",
        )
        return _GradientFitter(self, problem)


def _held_rows(run: Replay) -> range:
    """The third quarter: the newest one is trained on, since the parameters are there now."""
    return range(len(run) // 2, 3 * len(run) // 4)


class _GradientFitter(ReplayFitter):
    wait_per_age, worthwhile_gain, waking_move = 4.0, 0.3, 0.5

    def __init__(self, settings: Gradient, problem: InnerProblem) -> None:
        self.first_visit, self.usual_wait = 4 * settings.horizon, settings.replay
        super().__init__(problem, settings.start, settings.replay, settings.sensors)
        self._settings = settings
        self._branch_points: deque[tuple[float, Tensor]] = deque(maxlen=3)

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if self.cadence.begun(transition.stop) and self.cadence.seen % (self._settings.replay // 4) == 0:
            self._branch_points.append((transition.start, transition.fine_initial.detach()))
        return super().visit(psi, transition, ensemble)

    def _probes(self, replay: Replay, where: tuple[int, ...], random: np.random.Generator) -> list[Replay]:
        spread = self.problem.prior_std[where]
        if not spread.any() or not self.problem.fine_runs.model.rewindable:
            return []
        time, fine = self._branch_points[0]
        first = int(np.searchsorted(replay.starts, time))
        runs = []
        for _ in range(self._settings.probes):
            step = spread * spread.new_tensor(random.choice([-1.0, 1.0], spread.shape))
            for sign in (-1, 1):
                theta = self.problem.bounded(replay.parameters[-1] + sign * step)
                # A probe that fails is only a lost sample, like one that blows up.
                with contextlib.suppress(DivergenceError):
                    runs.append(self.problem.fine_runs(fine[where], theta, replay.starts[first:], replay.stops[first:]))
        return [Replay.of(run, replay.space, replay.naming) for run in runs if run[-1].forecast.isfinite().all()]

    def _windows(self, runs: Sequence[Replay], firsts: Sequence[Sequence[int]], horizon: int) -> Windows:
        offsets = np.cumsum([0, *map(len, runs)])
        rows = np.concatenate(
            [offset + np.array(each, dtype=np.int64) for offset, each in zip(offsets, firsts, strict=False)]
        )
        return Windows(Replay.joined(runs), rows, horizon, self.observe)

    def _training(self, runs: Sequence[Replay], horizon: int, random: np.random.Generator) -> Windows:
        firsts = []
        for run in runs:
            held = _held_rows(run)
            allowed = [*range(held.start - horizon + 1), *range(held.stop, len(run) - horizon + 1)]
            firsts.append(random.permutation(allowed)[: _WINDOWS_PER_RUN * max(1, _GROWTH // horizon)].tolist())
        return self._windows(runs, firsts, horizon)

    def _held_out(self, runs: Sequence[Replay], psi: Tensor) -> float:
        held = [_held_rows(run) for run in runs]
        windows = self._windows(runs, [rows[:1] for rows in held], min(2 * self._settings.horizon, *map(len, held)))
        return rms(windows.errors(self.correction.corrected(psi)))

    def improve(self, psi: Tensor, replay: Replay, progress: Progress, where: tuple[int, ...]) -> Outcome:
        settings, random = self._settings, generator(self.seed_of(where), "training windows", progress.visits)
        before = self._held_out([replay], psi)
        if before < settings.tolerance:
            return Outcome(psi, before, before, 0, 0)
        runs = [replay, *self._probes(replay, where, random)]
        candidate = psi
        if not settings.through_solver:
            candidate = with_fitted_base(self.correction, psi, self._training(runs, min(2, settings.horizon), random))
        candidate = calibrated(self.correction, candidate, Replay.joined(runs))
        has_net = len(psi) > len(self.correction.coefficient_names())
        horizon, stages_left = progress.horizon, _STAGES_AT_LAST_LENGTH
        while stages_left and (has_net or settings.through_solver):
            training = self._training(runs, horizon, random)
            candidate = Descent(self.correction, candidate, training, settings.through_solver).run(
                settings.evaluations, random
            )
            if horizon < settings.horizon and rms(training.errors(self.correction.corrected(candidate))[-1]) < TRACKING:
                horizon = min(settings.horizon, _GROWTH * horizon)
            else:
                stages_left -= 1
        before, after = self._held_out(runs, psi), self._held_out(runs, candidate)
        if after >= before:
            return Outcome(psi, before, before, 0, 1)
        if not stays_bounded(self.correction, candidate, replay, FREE_RUN_REPLAYS * settings.replay):
            # There was something to gain, so this must not count as an idle visit.
            return Outcome(psi, math.inf, before, 0, 1)
        progress.horizon = horizon
        return Outcome(candidate, before, after, 1, 0)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"branch_points": list(self._branch_points)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._branch_points.clear()
        self._branch_points.extend(state["branch_points"])

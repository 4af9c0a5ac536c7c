"""An inner loop that trains the correction through differentiable rollouts, as the assimilation goes."""

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, require, require_count, require_non_negative
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem, InnerStep
from mgenkf_torch.inner.descent import Descent, Randoms, sketched_copies
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.inner.gauss_newton import with_fitted_base
from mgenkf_torch.inner.replay import TENSORS, Replay, Windows, mismatches
from mgenkf_torch.inner.replay_fitter import Outcome, Progress, ReplayFitter, by_horizon, calibrated
from mgenkf_torch.inner.stability import stays_bounded
from mgenkf_torch.inner.tuning import TUNING

# That autograd keeps.
_STATES_PER_STEP = 6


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
    `rewindable` cannot make those runs, and is trained on without them.

    If not `through_solver`, the scheme's coefficients are fitted without derivatives and the net's gradients stop
    at the model's steps. The model then stays on its fast path.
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
    def __init__(self, settings: Gradient, problem: InnerProblem) -> None:
        self.first_visit, self.usual_wait = 4 * settings.horizon, settings.replay
        super().__init__(problem, settings.start, settings.replay, settings.sensors)
        self._settings = settings
        self._branch_points: deque[tuple[float, Tensor]] = deque(maxlen=3)

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if self.cadence.begun(transition.stop) and self.cadence.seen % (self._settings.replay // 4) == 0:
            self._branch_points.append((transition.start, transition.fine_initial.detach()))
        return super().visit(psi, transition, ensemble)

    def idle(self, outcome: Outcome) -> np.ndarray:
        """A visit that only checks the mismatch is cheap, and is how a move of the parameters gets noticed."""
        watching = (outcome.before < self._settings.tolerance) & (self.problem.prior_std.numel() > 0)
        return (outcome.after >= (1 - TUNING.worthwhile_gain) * outcome.before) & ~watching

    def states_held(self, replay: Replay) -> int:
        settings, model = self._settings, self.correction.model
        steps = (replay.stops[0] - replay.starts[0]) / model.dt if model.dt and settings.through_solver else 1
        windows = TUNING.growth * TUNING.windows * (1 + 2 * settings.probes)
        return int(_STATES_PER_STEP * (steps + 4) * settings.horizon * (windows + sketched_copies(self.correction)))

    def _probes(self, replay: Replay, randoms: Randoms) -> list[Replay]:
        """A probe that fails is only a lost sample: the fine run itself takes its place."""
        problem, (time, fine) = self.problem, self._branch_points[0]
        first = int(np.searchsorted(replay.starts, time))
        times: dict[str, Any] = {"starts": replay.starts[first:], "stops": replay.stops[first:]}
        spread, fine = (
            each.reshape(math.prod(fine.shape[:-1]), 1, -1)[replay.experiments] for each in (problem.prior_std, fine)
        )
        runs, alone = [], slice(None) if len(fine) > 1 else 0
        for _ in range(self._settings.probes):
            step = spread * spread.new_tensor(
                np.array([each.choice([-1.0, 1.0], spread.shape[1:]) for each in randoms])
            )
            for sign in (-1, 1):
                theta = problem.bounded(replay.parameters[:, -1] + sign * step)
                tensors: dict[str, Any] = {name: getattr(replay, name)[:, first:] for name in TENSORS}
                with contextlib.suppress(DivergenceError):
                    run = Replay.of(problem.fine_runs(fine[alone], theta[alone], **times), replay.space, replay.naming)
                    sound = run.forecast[:, -1:].isfinite().all(-1, keepdim=True)
                    tensors = {name: getattr(run, name).where(sound, own) for name, own in tensors.items()}
                runs.append(replace(replay, **times, **tensors))
        return runs

    def _windows(self, runs: Sequence[Replay], firsts: Sequence[np.ndarray], horizon: int) -> Windows:
        offsets = np.cumsum([0, *map(len, runs)])
        rows = np.concatenate([offset + each for offset, each in zip(offsets, firsts, strict=False)], -1)
        return self.windows(Replay.joined(runs), rows.astype(np.int64), horizon)

    def _training(self, runs: Sequence[Replay], horizon: int, randoms: Randoms) -> Windows:
        firsts, count = [], TUNING.windows * max(1, TUNING.growth // horizon)
        for run in runs:
            held = _held_rows(run)
            allowed = [*range(held.start - horizon + 1), *range(held.stop, len(run) - horizon + 1)]
            firsts.append(np.array([random.permutation(allowed)[:count] for random in randoms]))
        return self._windows(runs, firsts, horizon)

    def _held_out(self, runs: Sequence[Replay], psi: Tensor) -> np.ndarray:
        held = [_held_rows(run) for run in runs]
        horizon = min(2 * self._settings.horizon, *map(len, held))
        windows = self._windows(runs, [np.array(rows[:1]) for rows in held], horizon)
        return mismatches(windows.errors(self.correction, psi))

    def _trained(self, psi: Tensor, runs: Sequence[Replay], horizons: np.ndarray, randoms: Randoms) -> Tensor:
        """It lengthens the `horizons` in place."""
        settings, correction = self._settings, self.correction
        if not settings.through_solver:
            psi = with_fitted_base(correction, psi, self._training(runs, min(2, settings.horizon), randoms))
        psi = calibrated(correction, psi, Replay.joined(runs)).clone()
        descends = settings.through_solver or psi.shape[-1] > len(correction.coefficient_names())
        stages_left = np.full(len(psi), TUNING.stages * descends)
        while stages_left.any():
            for horizon, own in by_horizon(horizons * (stages_left > 0)):
                theirs, grows = [randoms[place] for place in own], np.zeros(len(own), bool)
                training = self._training([run.select(own) for run in runs], horizon, theirs)
                psi[own] = Descent(correction, psi[own], training, settings.through_solver).run(
                    settings.evaluations, theirs
                )
                if horizon < settings.horizon:
                    grows = mismatches(training.errors(correction, psi[own])[:, -1]) < TUNING.tracking
                horizons[own[grows]] = min(settings.horizon, TUNING.growth * horizon)
                stages_left[own[~grows]] -= 1
        return psi

    def improve(self, psi: Tensor, replay: Replay, progress: list[Progress]) -> Outcome:
        before = self._held_out([replay], psi)
        psi, after, (accepted, rejected) = psi.clone(), before.copy(), np.zeros((2, len(psi)))
        spread = self.problem.prior_std.any(-1).reshape(-1).numpy(force=True)[replay.experiments]
        probed, training = spread & self.problem.fine_runs.model.rewindable, before >= self._settings.tolerance
        for own in filter(len, (np.flatnonzero(training & probed), np.flatnonzero(training & ~probed))):
            theirs = replay.select(own)
            randoms, horizons = (
                self.generators(theirs, "training windows"),
                np.array([progress[n].horizon for n in own]),
            )
            runs = [theirs, *(self._probes(theirs, randoms) if probed[own[0]] else ())]
            candidate = self._trained(psi[own], runs, horizons, randoms)
            after[own] = before[own] = self._held_out(runs, psi[own])
            mismatch = self._held_out(runs, candidate)
            rejected[own], better = 1, np.flatnonzero(mismatch < before[own])
            if not len(better):
                continue
            length = TUNING.growth * self._settings.replay
            stable = stays_bounded(self.correction, candidate[better], theirs.select(better), length)
            # There was something to gain, so this must not count as an idle visit.
            before[own[better[~stable]]] = math.inf
            kept, places = better[stable], own[better[stable]]
            psi[places], after[places], accepted[places], rejected[places] = candidate[kept], mismatch[kept], 1, 0
            for place, horizon in zip(places, horizons[kept].tolist(), strict=True):
                progress[place].horizon = horizon
        return Outcome(psi, before, after, accepted, rejected)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"branch_points": list(self._branch_points)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._branch_points.clear()
        self._branch_points.extend(state["branch_points"])

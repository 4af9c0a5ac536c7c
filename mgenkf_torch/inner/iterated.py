"""A derivative-free inner loop: damped ensemble Gauss-Newton on windows of the fine run."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import require_choice, require_count
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem
from mgenkf_torch.inner.gauss_newton import gauss_newton_step, member_errors
from mgenkf_torch.inner.replay import Replay, Windows, mismatches, tiling
from mgenkf_torch.inner.replay_fitter import Outcome, Progress, ReplayFitter, by_horizon, calibrated
from mgenkf_torch.inner.stability import stays_bounded
from mgenkf_torch.inner.tuning import TUNING


@dataclass(frozen=True, kw_only=True)
class Iterated(InnerMethod):
    """Members with perturbed ψ restart from the fine run and are compared with it at `sensors`.

    Windows grow up to `horizon` cycles within the last `replay` cycles. Of a net, `weights` fits
    `all` or the `last-layer`.
    """

    start: float | None = None
    sensors: Any = None
    horizon: int = 64
    replay: int = 128
    weights: Literal["last-layer", "all"] = "all"

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("replay", self.replay, least=self.horizon)
        require_choice("weights", self.weights, ("last-layer", "all"))

    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter:
        return _IteratedFitter(self, problem)


class _IteratedFitter(ReplayFitter):
    # A fit is cheap, and a poor early one leaves the ensemble too wide for long.
    first_visit, wait_per_age = 4, 0.5

    def __init__(self, settings: Iterated, problem: InnerProblem) -> None:
        super().__init__(problem, settings.start, settings.replay, settings.sensors)
        self._settings, self.usual_wait = settings, max(2, settings.replay // 2)
        self._fitted = self.correction.fitted(settings.weights == "last-layer").numpy()

    def idle(self, outcome: Outcome) -> np.ndarray:
        """What is gained on a fit as exact as its differences allow is only rounding."""
        exact = outcome.after < math.sqrt(torch.finfo(outcome.psi.dtype).eps)
        return exact | (outcome.after >= (1 - TUNING.smallest_gain) * outcome.before)

    def states_held(self, replay: Replay) -> int:
        return 4 * (1 + min(len(self._fitted), self.problem.members)) * len(replay)

    def _tiled(self, replay: Replay, horizon: int) -> Windows:
        return self.windows(replay, tiling(len(replay), horizon, TUNING.windows), horizon)

    def _stable_shares(self, old: Tensor, new: Tensor, replay: Replay, own: np.ndarray) -> np.ndarray:
        """For the experiments `own`, as much of the way from `old` to `new` as a long free run survives."""
        shares, length = np.ones(len(old)), TUNING.growth * self._settings.replay
        while len(own):
            candidate = torch.lerp(old, new, old.new_tensor(shares[:, None, None]))[own]
            own = own[~stays_bounded(self.correction, candidate, replay.select(own), length)]
            shares[own] -= 0.25
            own = own[shares[own] > 0]
        return shares

    def improve(self, psi: Tensor, replay: Replay, progress: list[Progress]) -> Outcome:
        first = calibrated(self.correction, psi, replay)
        psi, longest = first.clone(), min(self._settings.horizon, len(replay))
        horizons, fitting = np.array([each.horizon for each in progress]), np.ones(len(psi), bool)
        (accepted, rejected, after), fall = np.zeros((3, len(psi))), np.ones(len(psi))
        for attempt in range(TUNING.most_steps):
            for horizon, own in by_horizon(horizons * fitting):
                windows = self._tiled(replay.select(own), horizon)
                directions = self.directions(psi[own], windows.replay, self._fitted, attempt)
                step = gauss_newton_step(self.correction, psi[own], windows, directions)
                psi[own], after[own], better = step.psi, step.after, step.after < step.before
                accepted[own] += better
                rejected[own] += step.tried & ~better
                ratio = np.divide(step.after, step.before, out=np.ones(len(own)), where=better)
                fall[own] *= ratio
                # Only a fit that has stopped gaining moves to other windows, and it ends if those are the same.
                gaining = ratio < 1 - 5 * TUNING.smallest_gain
                longer, shorter = min(longest, TUNING.growth * horizon), horizon // TUNING.growth or 1
                cases = [gaining, step.last < TUNING.tracking, step.last > 2 * TUNING.tracking]
                horizons[own] = np.select(cases, [horizon, longer, shorter], horizon)
                fitting[own] = gaining | (horizons[own] != horizon)
        for each, horizon in zip(progress, horizons.tolist(), strict=True):
            each.horizon = horizon
        before = after / np.where(fall > 0, fall, 1)
        # A scheme's coefficients have bounds; a net has none.
        if psi.shape[-1] > len(self.correction.coefficient_names()):
            shares = self._stable_shares(first, psi, replay, np.flatnonzero(accepted))
            psi = torch.lerp(first, psi, psi.new_tensor(shares[:, None, None]))
            for horizon, own in by_horizon(horizons * (shares < 1)):
                errors = member_errors(self.correction, self._tiled(replay.select(own), horizon), psi[own])
                before[own], after[own], accepted[own] = math.inf, mismatches(errors), shares[own] > 0
                rejected[own] += 1
        return Outcome(psi, before, after, accepted, rejected)

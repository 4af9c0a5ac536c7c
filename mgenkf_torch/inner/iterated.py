"""A derivative-free inner loop: damped ensemble Gauss-Newton on windows of the fine run."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.errors import require_choice, require_count
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem
from mgenkf_torch.inner.gauss_newton import SMALLEST_GAIN, gauss_newton_step, member_errors
from mgenkf_torch.inner.replay import Replay, Windows, tiling
from mgenkf_torch.inner.replay_fitter import TRACKING, Outcome, Progress, ReplayFitter, calibrated, rms
from mgenkf_torch.inner.stability import FREE_RUN_REPLAYS, stays_bounded
from mgenkf_torch.randomness import generator

_MOST_WINDOWS = 8
_MOST_STEPS = 6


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
    weights: str = "all"

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("replay", self.replay, least=self.horizon)
        require_choice("weights", self.weights, ("last-layer", "all"))

    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter:
        return _IteratedFitter(self, problem, like)


class _IteratedFitter(ReplayFitter):
    first_visit, wait_per_age, worthwhile_gain, waking_move = 4, 0.5, 0.05, 0.25

    def __init__(self, settings: Iterated, problem: InnerProblem, like: Tensor) -> None:
        super().__init__(problem, settings.start, settings.replay, settings.sensors)
        self._settings, self.usual_wait = settings, max(2, settings.replay // 2)
        self._fitted = self.correction.fitted(settings.weights == "last-layer").to(like.device)

    def _directions(self, psi: Tensor, replay: Replay, seed: int, counter: int) -> Tensor:
        """One member per weight if the ensemble is large enough, else random combinations."""
        count = len(self._fitted)
        basis = torch.eye(count, dtype=psi.dtype, device=psi.device) if count <= self.problem.members else None
        if basis is None:
            draws = generator(seed, "inner directions", counter).standard_normal((self.problem.members, count))
            basis = psi.new_tensor(draws) / math.sqrt(count)
        directions = psi.new_zeros(len(basis), len(psi))
        directions[:, self._fitted] = basis
        return directions * self.correction.scales(replay.latest_parameters, psi)

    def _stable_share(self, old: Tensor, new: Tensor, replay: Replay) -> Tensor:
        """As much of the way from `old` to `new` as a long free run survives."""
        for candidate in (new, *(torch.lerp(old, new, share) for share in (0.75, 0.5, 0.25))):
            if stays_bounded(self.correction, candidate, replay, FREE_RUN_REPLAYS * self._settings.replay):
                return candidate
        return old

    def improve(self, psi: Tensor, replay: Replay, progress: Progress, where: tuple[int, ...]) -> Outcome:
        seed = self.seed_of(where)
        psi = first = calibrated(self.correction, psi, replay)
        longest = min(self._settings.horizon, len(replay))
        accepted = rejected = 0
        fall = 1.0
        windows = Windows(replay, tiling(len(replay), progress.horizon, _MOST_WINDOWS), progress.horizon, self.observe)
        for attempt in range(_MOST_STEPS):
            directions = self._directions(psi, replay, seed, progress.visits * _MOST_STEPS + attempt)
            psi, before, after, tried = gauss_newton_step(self.correction, psi, windows, directions)
            accepted += after is not before
            rejected += tried and after is before
            ratio = 1.0 if after is before else rms(after) / rms(before)
            fall *= ratio
            if ratio < 1 - 5 * SMALLEST_GAIN:
                continue
            tracks = rms(after[-1]) < TRACKING
            horizon = min(longest, 4 * progress.horizon) if tracks else progress.horizon
            if rms(after[-1]) > 2 * TRACKING:
                horizon = max(1, progress.horizon // 4)
            if horizon == progress.horizon:
                break
            progress.horizon = horizon
            windows = Windows(replay, tiling(len(replay), horizon, _MOST_WINDOWS), horizon, self.observe)
        # A scheme's coefficients have bounds; a net has none.
        if accepted and len(psi) > len(self.correction.coefficient_names()):
            stable = self._stable_share(first, psi, replay)
            if stable is not psi:
                mismatch = rms(member_errors(self.correction, windows, stable[None]))
                return Outcome(stable, math.inf, mismatch, int(stable is not first), rejected + 1)
        return Outcome(psi, rms(after) / (fall or 1), rms(after), accepted, rejected)

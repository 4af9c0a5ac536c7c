"""A derivative-free inner loop: damped ensemble Gauss-Newton on windows of the fine run."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.errors import require_choice, require_count
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem
from mgenkf_torch.inner.replay import Replay, Windows, tiling
from mgenkf_torch.inner.replay_fitter import TRACKING, Outcome, Progress, ReplayFitter, calibrated, rms
from mgenkf_torch.inner.stability import FREE_RUN_REPLAYS, stays_bounded
from mgenkf_torch.randomness import generator

_DAMPINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9)
_MOST_WINDOWS = 8
_MOST_LEADS = 16
_MOST_STEPS = 6
_SMALLEST_GAIN = 0.01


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
        self._probe_size = 1e-6 if like.dtype == torch.float64 else 1e-3

    def _errors(self, windows: Windows, psi: Tensor) -> Tensor:
        """`(member, lead, ...)` for `psi[member]`, in units of each variable's spread."""
        errors = windows.errors(self.correction.corrected(psi), len(psi), -(-windows.horizon // _MOST_LEADS))
        return errors.movedim(2, 0)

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

    def _step(self, psi: Tensor, windows: Windows, directions: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
        """Returns ψ, the errors before and after, and whether a step was tried."""
        probes = self._errors(windows, torch.cat([psi[None], psi + self._probe_size * directions]))
        errors = probes[0]
        if not probes.isfinite().all():
            return psi, errors, errors, False
        sensitivity = (probes[1:] - errors).flatten(1).double() / self._probe_size
        strengths, modes = torch.linalg.eigh(sensitivity @ sensitivity.T)
        pull = modes.T @ (sensitivity @ errors.flatten().double())
        damping = strengths[-1] * strengths.new_tensor(_DAMPINGS).unsqueeze(1)
        steps = pull / (strengths.clamp(min=0) + damping)
        expected = (steps[-1] * pull).sum() / errors.square().sum()
        if not expected > 2 * _SMALLEST_GAIN:
            return psi, errors, errors, False
        trials = self.correction.project(psi - (steps @ modes.T).to(psi) @ directions, windows.replay.latest_parameters)
        outcomes = self._errors(windows, trials)
        gains = (errors.square().sum() - outcomes.square().flatten(1).sum(1)).nan_to_num(-math.inf)
        if gains.max() <= 0:
            return psi, errors, errors, True
        # The most cautious step that gets nearly all of the gain moves least what the data does not fix.
        chosen = int((gains >= 0.9 * gains.max()).nonzero()[0])
        return trials[chosen], errors, outcomes[chosen], True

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
            psi, before, after, tried = self._step(psi, windows, directions)
            accepted += after is not before
            rejected += tried and after is before
            ratio = 1.0 if after is before else rms(after) / rms(before)
            fall *= ratio
            if ratio < 1 - 5 * _SMALLEST_GAIN:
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
                mismatch = rms(self._errors(windows, stable[None]))
                return Outcome(stable, math.inf, mismatch, int(stable is not first), rejected + 1)
        return Outcome(psi, rms(after) / (fall or 1), rms(after), accepted, rejected)

"""The two ways from prior to posterior. Each proposes members, is told their readings, and proposes again.

Readings are in units of their error, and members are rows of θ.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.deterministic import ETKF
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.analysis.rotation import mean_preserving_rotation
from mgenkf_torch.randomness import Stream

# The most by which one step of ES-MDA would like to divide a variance.
_SHRINKAGE = 4.0
# In posterior stds, for each direction that the readings inform.
_TOLERANCE, _NEAR = 0.15, 1.0
_SHORTEST_STEP = 1 / 16
# A change of χ² that statistics cannot tell from none.
_SLACK = 2.0
# A posterior's readings scatter by at most their error, whose variance is 1.
_TOO_WIDE, _CAUTIONS = 100.0, (1.0, 0.5, 0.25, 0.1, 0.0)


class Bias(NamedTuple):
    at: Callable[[Tensor], Tensor]
    """What the fine model would read for these members, beyond the coarse one."""
    explore: Callable[[Tensor, int], bool]
    """Spends fine runs, but for so many, on the slopes of that across these members. Says whether it did."""
    probes: int
    """How many runs all the slopes take, or 0 if there are too many to try."""


class Trial(NamedTuple):
    """The proposed members' readings, without the grids' bias."""

    predicted: Tensor
    repair: Callable[[Tensor], Tensor]
    """Redraws the rows of the members that failed; `predicted` has been through it."""
    misfit: float
    """The χ² of the members' mean."""
    usual_misfit: float
    """The members' median χ²."""


def departures_of(predicted: Tensor, readings: Tensor, share: float = 1.0) -> Departures:
    mean = predicted.mean(0, keepdim=True)
    return Departures((predicted - mean) * share**0.5, (readings - mean) * share**0.5)


def signal_of(anomalies: Tensor) -> float:
    """The variance of the readings along the direction in which it is largest."""
    return float(torch.linalg.eigvalsh(anomalies @ anomalies.T)[-1]) / (len(anomalies) - 1)


def mixing(departures: Departures) -> Tensor:
    """The analysis as a matrix on the members, so that applying it is a single product."""
    anomalies = departures.anomalies
    return ETKF().update(torch.eye(len(anomalies), dtype=anomalies.dtype, device=anomalies.device), departures)[0]


class Smoother(ABC):
    members: Tensor
    """To be run next, or the posterior once `done`."""
    step = 1.0
    accepted = True
    """Whether the last trial is the best so far."""
    done = False
    converged = True
    _saved: tuple[str, ...]

    def reserved_runs(self, probes: int) -> int:
        """How many fine runs are better spent after the next trial than on it."""
        return 0

    @abstractmethod
    def advance(self, trial: Trial | None, bias: Bias | None, left: int) -> None:
        """`trial` is `None` if too many members failed, and `bias` on a single grid. `left` more trials are allowed."""

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("members", "step", "accepted", "done", "converged", *self._saved)
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class MultipleAssimilation(Smoother):
    """ES-MDA (Emerick and Reynolds, 2013): the readings several times, in shares that sum to one."""

    _saved = ("_remaining", "_planned")

    def __init__(
        self, prior: Tensor, readings: Tensor, updater: ParameterUpdater, stream: Stream, use_all: bool
    ) -> None:
        self.members, self._readings, self._updater, self._stream = prior, readings, updater, stream
        self._remaining, self._use_all, self._planned = 1.0, use_all, sys.maxsize

    def reserved_runs(self, probes: int) -> int:
        # The last steps take most of the readings' weight, so they most need the bias and its slopes.
        return probes + 2 if probes and 3 < self._planned < sys.maxsize else 0

    def _plan(self, departures: Departures, left: int) -> tuple[int, float]:
        """The steps to come and the next one's share. Each shrinks the best-seen direction by the same factor."""
        signal = signal_of(departures.anomalies)
        total = math.log1p(signal * self._remaining)
        steps = left if self._use_all else min(left, math.ceil(total / math.log(_SHRINKAGE)))
        return steps, self._remaining if steps <= 1 or not signal else math.expm1(total / steps) / signal

    def advance(self, trial: Trial | None, bias: Bias | None, left: int) -> None:
        assert trial is not None
        self.members = members = trial.repair(self.members)
        self.done = self._remaining == 0
        if self.done:
            return
        predicted = trial.predicted + (bias.at(members) if bias else 0)
        # A localised step shrinks less than was planned, so planning anew would put off the end.
        left = min(left, self._planned - 1) if self._updater.localised else left
        self._planned, self.step = self._plan(departures_of(predicted, self._readings), left)
        first, last = self._remaining == 1, self._planned <= 1
        if bias and (first or last) and bias.explore(members, 1 if last else 3 + bias.probes):
            predicted = trial.predicted + bias.at(members)
        self._remaining -= self.step
        departures = departures_of(predicted, self._readings, self.step)
        # Without a rotation, what is nonlinear gathers in a few outlying members.
        rotation = mean_preserving_rotation(self._stream.normal(len(members), len(members)))
        if self._updater.localised:
            self.members = rotation @ self._updater(members, ETKF(), departures)[0]
        else:
            self.members = rotation @ mixing(departures) @ members


class IterativeSmoother(Smoother):
    """Gauss-Newton in the prior's span: the prior is analysed again and again, with the latest members' slopes.

    A step that ends at a higher cost than most earlier members had is taken back and halved. It works in coordinates
    that make the prior standard normal.
    """

    _saved = ("_trial", "_best", "_best_predicted", "_cost", "_ceiling", "_distance")

    def __init__(self, prior: Tensor, readings: Tensor) -> None:
        self.members, self._readings, self._mean = prior, readings, prior.mean(0)
        anomalies, freedom = prior - self._mean, len(prior) - 1
        # A fixed parameter's anomalies are only rounding error.
        scaled = anomalies / anomalies.norm(dim=0).where((prior != prior[0]).any(0), math.inf)
        variances, vectors = torch.linalg.eigh(scaled @ scaled.T)
        self._prior = self._trial = self._best = vectors[:, variances > 1e-11 * variances[-1]] * freedom**0.5
        self._modes = self._prior.T @ anomalies / freedom
        self._best_predicted = readings
        self._cost = self._ceiling = self._distance = math.inf

    def _members_at(self, coordinates: Tensor) -> Tensor:
        return torch.addmm(self._mean, coordinates, self._modes)

    def _proposal(self, bias: Bias | None) -> Tensor:
        """What the slopes leave unexplained holds a step back, but must not stall members that are far too wide."""
        best = self._best
        predicted = self._best_predicted + (bias.at(self._members_at(best)) if bias else 0)
        slopes = torch.linalg.pinv(best - best.mean(0)) @ (predicted - predicted.mean(0))
        unexplained = predicted - predicted.mean(0) - (best - best.mean(0)) @ slopes
        linear = predicted - unexplained + (self._prior - best) @ slopes
        for caution in _CAUTIONS if signal_of(unexplained) > _TOO_WIDE else _CAUTIONS[:1]:
            proposal = self._analysed(linear + caution * unexplained)
            if self._distance_to(proposal) > _NEAR:
                break
        return proposal

    def _analysed(self, predicted: Tensor) -> Tensor:
        analysed = mixing(departures_of(predicted, self._readings)) @ self._prior
        # Its mean and covariance, in the prior's own pattern, which has no outliers.
        _, sizes, axes = torch.linalg.svd(
            (analysed - analysed.mean(0)) / (len(analysed) - 1) ** 0.5, full_matrices=False
        )
        return analysed.mean(0) + self._prior @ (axes.T * sizes) @ axes

    def _distance_to(self, proposal: Tensor) -> float:
        """How far the mean would move and the spread change, in posterior stds."""
        anomalies, freedom = proposal - proposal.mean(0), len(proposal) - 1
        inverse = torch.linalg.pinv(anomalies)
        shift = freedom * ((proposal - self._best).mean(0) @ inverse).square().sum()
        ratios = torch.linalg.svdvals((self._best - self._best.mean(0)) @ inverse)[: proposal.shape[1]]
        informed = (1 - anomalies.square().sum(0) / freedom).sum().clamp(min=1)
        return float((torch.maximum(shift, ratios.log().square().sum()) / informed).sqrt())

    def advance(self, trial: Trial | None, bias: Bias | None, left: int) -> None:
        from_prior = float(self._trial.mean(0).square().sum())
        cost = math.inf if trial is None else trial.misfit + from_prior
        self.accepted = cost < self._ceiling
        if trial is not None and self.accepted:
            self._best, self._best_predicted = trial.repair(self._trial), trial.predicted
            self._ceiling = max(trial.misfit, trial.usual_misfit) + from_prior + _SLACK
        proposal = self._proposal(bias)
        if bias and self._distance_to(proposal) < _NEAR and bias.explore(self._members_at(proposal), 0):
            proposal = self._proposal(bias)
        distance = self._distance_to(proposal)
        closer = self.accepted and (distance < self._distance or cost < self._cost - _SLACK)
        self.step = min(1.0, 2 * self.step) if closer else self.step / 2
        self._cost, self._distance = cost if self.accepted else self._cost, distance
        self.done = distance < _TOLERANCE or self.step < _SHORTEST_STEP or not left
        self.converged = distance < _NEAR
        share = self.step if not self.done else float(distance < _TOLERANCE)
        self._trial = self._best.lerp(proposal, share)
        self.members = self._members_at(self._trial)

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
from mgenkf_torch.calibration.settings import Tuning
from mgenkf_torch.randomness import Stream

# One posterior std is the unit of every error bar. It is also a change of χ² by one.
_ONE_STD = 1.0

Bias = Callable[[Tensor], Tensor]
"""What the fine model would read for these members, beyond the coarse one."""


class Trial(NamedTuple):
    """The proposed members' readings, without the grids' bias."""

    predicted: Tensor
    repair: Callable[[Tensor], Tensor]
    """Redraws the rows of the members that failed; `predicted` has been through it."""
    misfit: float
    """The χ² of the members' mean."""
    usual_misfit: float
    """The members' median χ²."""
    comparable: float = math.inf
    """The mean's χ² before its fine run, if the best trial so far has had none."""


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

    @abstractmethod
    def take(self, trial: Trial | None) -> None:
        """The readings of `members`, or `None` if too many failed."""

    @abstractmethod
    def advance(self, bias: Bias, left: int) -> None:
        """Propose the next members. `left` more trials are allowed."""

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("members", "step", "accepted", "done", "converged", *self._saved)
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class MultipleAssimilation(Smoother):
    """ES-MDA (Emerick and Reynolds, 2013): the readings several times, in shares that sum to one.

    Without a `shrinkage` it takes all the steps that it is allowed.
    """

    _saved = ("_remaining", "_planned", "_assumed")

    def __init__(
        self, prior: Tensor, readings: Tensor, updater: ParameterUpdater, stream: Stream, shrinkage: float | None
    ) -> None:
        self.members, self._readings, self._updater, self._stream = prior, readings, updater, stream
        self._remaining, self._shrinkage, self._planned = 1.0, shrinkage, sys.maxsize
        self._assumed: Tensor | None = None

    @property
    def spent(self) -> bool:
        return self._remaining == 0

    def _plan(self, departures: Departures, left: int) -> tuple[int, float]:
        """The steps to come and the next one's share. Each shrinks the best-seen direction by the same factor."""
        signal = signal_of(departures.anomalies)
        total = math.log1p(signal * self._remaining)
        steps = min(left, math.ceil(total / math.log(self._shrinkage))) if self._shrinkage else left
        return steps, self._remaining if steps <= 1 or not signal else math.expm1(total / steps) / signal

    def take(self, trial: Trial | None) -> None:
        assert trial is not None
        self.members, self._predicted = trial.repair(self.members), trial.predicted

    def _surprise(self, bias: Tensor) -> float:
        """How far the last fine run would move the mean, in posterior stds for each informed direction."""
        anomalies = (self._predicted - self._predicted.mean(0)) / (len(self.members) - 1) ** 0.5
        change = (bias - (bias if self._assumed is None else self._assumed)).expand_as(anomalies).mean(0)
        return float((anomalies @ change).norm() / anomalies.norm().clamp(min=1))

    def advance(self, bias: Bias, left: int) -> None:
        members = self.members
        if self.spent:
            self.done, self.converged = True, self._surprise(bias(members)) < _ONE_STD
            return
        predicted = self._predicted + bias(members)
        # A localised step shrinks less than was planned, so planning anew would put off the end.
        left = min(left, self._planned - 1) if self._updater.localised else left
        self._planned, self.step = self._plan(departures_of(predicted, self._readings), left)
        self._remaining -= self.step
        departures = departures_of(predicted, self._readings, self.step)
        # Without a rotation, what is nonlinear gathers in a few outlying members.
        rotation = mean_preserving_rotation(self._stream.normal(len(members), len(members)))
        if self._updater.localised:
            self.members = rotation @ self._updater(members, ETKF(), departures)[0]
        else:
            self.members = rotation @ mixing(departures) @ members
        self._assumed = bias(self.members).expand_as(predicted).mean(0) if self.spent else None


class IterativeSmoother(Smoother):
    """Gauss-Newton in the prior's span: the prior is analysed again and again, with the latest members' slopes.

    A step that ends at a higher cost than most earlier members had is taken back and halved. It works in coordinates
    that make the prior standard normal. It starts from the prior, or from other `members` in its span.
    """

    _saved = ("_trial", "_best", "_best_predicted", "_cost", "_ceiling", "_distance")

    def __init__(self, prior: Tensor, readings: Tensor, tuning: Tuning, members: Tensor | None = None) -> None:
        self.members = prior if members is None else members
        self._readings, self._tuning, self._mean = readings, tuning, prior.mean(0)
        anomalies, freedom = prior - self._mean, len(prior) - 1
        # A fixed parameter's anomalies are only rounding error.
        sizes = anomalies.norm(dim=0).where((prior != prior[0]).any(0), math.inf)
        scaled = anomalies / sizes
        variances, vectors = torch.linalg.eigh(scaled @ scaled.T)
        spanned = variances > 1e-11 * variances[-1]
        self._prior = self._trial = self._best = vectors[:, spanned] * freedom**0.5
        if members is not None:
            self._trial = self._best = (members - self._mean) / sizes @ scaled.T @ self._prior / variances[spanned]
        self._modes = self._prior.T @ anomalies / freedom
        self._best_predicted = readings
        self._cost = self._ceiling = self._distance = math.inf

    @property
    def can_step_back(self) -> bool:
        return self._cost < math.inf

    @property
    def keeps_its_slopes(self) -> bool:
        """Whether the proposed members are so near the best ones that they would respond alike."""
        return self._distance < _ONE_STD / 2

    def _members_at(self, coordinates: Tensor) -> Tensor:
        return torch.addmm(self._mean, coordinates, self._modes)

    def _proposal(self, bias: Bias) -> Tensor:
        """What the slopes leave unexplained holds a step back, but must not stall members that are far too wide."""
        best = self._best
        predicted = self._best_predicted + bias(self._members_at(best))
        slopes = torch.linalg.pinv(best - best.mean(0)) @ (predicted - predicted.mean(0))
        unexplained = predicted - predicted.mean(0) - (best - best.mean(0)) @ slopes
        linear = predicted - unexplained + (self._prior - best) @ slopes
        if (tempered := self._tempered(linear + unexplained, predicted, unexplained)) is not None:
            return tempered
        cautious = self._analysed(linear + unexplained)
        # A posterior's readings scatter by at most their error, whose variance is 1.
        stalls = signal_of(unexplained) > 1 and self._distance_to(cautious) <= _ONE_STD
        return self._analysed(linear) if stalls else cautious

    def _tempered(self, extrapolated: Tensor, predicted: Tensor, unexplained: Tensor) -> Tensor | None:
        """While the slopes miss by more than the readings' error, those count as if it were as large as the misfit.

        Otherwise the members would shrink around a wrong place, from which Gauss-Newton finds no way out. Where
        that would not move them on, the error is lowered by degrees.
        """
        if (missed := float(unexplained.var(0).mean())) <= 1:
            return None
        misfit, margin = float((predicted.mean(0) - self._readings).square().mean()), self._tuning.tempering
        variance = margin * min(margin * missed, misfit)
        while 1 < variance < math.inf:
            tempered = self._analysed(self._readings + (extrapolated - self._readings) / variance**0.5)
            if tempered.var(0).sum() <= self._best.var(0).sum() and self._distance_to(tempered) > _ONE_STD:
                return tempered
            variance /= margin
        return None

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

    def take(self, trial: Trial | None) -> None:
        from_prior = float(self._trial.mean(0).square().sum())
        cost = math.inf if trial is None else trial.misfit + from_prior
        least = min(cost, trial.comparable + from_prior) if trial else cost
        self.accepted, self._cheaper = least < self._ceiling, least < self._cost - _ONE_STD
        if trial is not None and self.accepted:
            self._best, self._best_predicted, self._cost = trial.repair(self._trial), trial.predicted, cost
            self._ceiling = max(trial.misfit, trial.usual_misfit) + from_prior + _ONE_STD

    def destination(self, bias: Bias) -> Tensor | None:
        """The members that a whole step would give, once that is near."""
        proposal = self._proposal(bias)
        return self._members_at(proposal) if self._distance_to(proposal) < _ONE_STD else None

    def advance(self, bias: Bias, left: int) -> None:
        proposal = self._proposal(bias)
        distance = self._distance_to(proposal)
        closer = self.accepted and (distance < self._distance or self._cheaper)
        self.step, self._distance = min(1.0, 2 * self.step) if closer else self.step / 2, distance
        arrived, self.converged = distance < self._tuning.tolerance, distance < _ONE_STD
        self.done = arrived or 2 * self.step * distance < self._tuning.tolerance or not left
        # A last step is not run, so it is taken only if it is short.
        share = 1.0 if arrived else self.step if self.converged or not self.done else 0.0
        self._trial = self._best.lerp(proposal, share)
        self.members = self._members_at(self._trial)

"""What the fine model would read and hold for each member of the posterior, without running it for them."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.analysis.misfit import Misfit, standardised
from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.carrying import Carrying
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.calibration.misfit import remainder_of
from mgenkf_torch.devices import moved
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.randomness import Stream

_ENTRIES_AT_ONCE = 1 << 22


class Moments(NamedTuple):
    mean: Tensor
    std: Tensor


class FineMembers(NamedTuple):
    """All of them on the fine grid may not fit the memory, so `states` makes those of a few rows at a time."""

    states: Callable[[Tensor], Tensor]
    rows: tuple[Tensor, ...]
    doubt: Tensor | None = None
    """Fields whose squares sum to a variance that the members do not carry."""
    coarse_grid_error: Tensor | None = None
    """How far the mean would be off on the coarse grid alone, where the unknowns take up a part of its bias."""

    def seen(self, view: LinearMap) -> Iterator[Tensor]:
        return (view(self.states(rows)) for rows in self.rows)

    def moments(self, view: LinearMap) -> Moments:
        count, origin = sum(map(len, self.rows)), view(self.states(self.rows[0][:1]))[0]
        total, squares = torch.zeros_like(origin), torch.zeros_like(origin)
        for members in self.seen(view):
            total, squares = total + (members - origin).sum(0), squares + (members - origin).square().sum(0)
        variance = (squares - total.square() / count).clamp(min=0) / (count - 1)
        if self.doubt is not None and len(self.doubt):
            variance += view(self.doubt).square().sum(0)
        return Moments(origin + total / count, variance.sqrt())


class Posterior:
    """The last step is not run, so the members that last ran are carried along it by their own slopes.

    To each is added what the fine runs have shown of the grids' bias at its own parameters. Then all are
    stretched about their mean, as far as the misfit calls for.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration, self._members = calibration, calibration.members
        self._carried, self._plain = Carrying(calibration.fits["theta"], self._members), calibration.plain_bias()
        bias = calibration.bias
        self._predicted = self._carried(calibration.fits["uncorrected"]) + bias(self._members)
        self._doubt = self._predicted[:0]
        if bias.places:
            self._doubt = torch.tensordot(bias.weights(self._members)[1], torch.stack(bias.differences), 1)
        self.unspanned = bool(calibration.space.blocks) or 0 < len(bias.places) <= calibration.space.count
        """Whether the unknowns are too many for the fine runs to give all their slopes."""
        self.members = self._widened() if self.unspanned and len(self._doubt) else self._members
        self.remainder = left = remainder_of(calibration.record, self._predicted, calibration.fits["centre"])
        self._stretch: Tensor | None = None
        if left.lasting or left.scatter:
            scores = standardised(self._members, calibration.prior)
            self._stretch = Misfit().doubt(scores, left.suspect, left.scatter).stretch()
            self.members = self.members + self._shift(self._stretch)

    def unstretched(self) -> "Posterior":
        """As it would be if the model were right and the readings' std true."""
        if self._stretch is None:
            return self
        other = copy.copy(self)
        other.members, other._stretch = self.members - self._shift(self._stretch), None
        return other

    def _stretched(self, members: Tensor) -> Tensor:
        if self._stretch is None:
            return members
        return members + torch.tensordot(moved(self._stretch, members), members - members.mean(0), 1)

    def _gain(self, change: Tensor) -> Tensor:
        """How far a `change` of the readings moves the estimate, as weights on the members that sum to zero."""
        whiten = self._calibration.record.whiten
        # The posterior's covariance with the readings, over their error's, is the gain.
        return whiten(change) @ whiten(self._predicted - self._predicted.mean(0)).T / (len(self._members) - 1)

    def _shift(self, weights: Tensor) -> Tensor:
        return weights @ (self._members - self._members.mean(0))

    def _widened(self) -> Tensor:
        """What stays in doubt of the readings' bias is in doubt of the unknowns too, but no more than their prior."""
        members, prior = self._members, self._calibration.prior
        shifts = self._shift(self._gain(self._doubt))
        scores = standardised(prior.mean(0) + shifts, prior)
        variances, axes = torch.linalg.eigh(scores @ scores.T)
        shifts = (axes * (1 + variances.clamp(min=0)).rsqrt()) @ axes.T @ shifts
        stream = Stream(self._calibration.settings.seed, "doubt", members.dtype, members.device, centred=True)
        return members + stream.normal(len(members), len(shifts)) @ shifts

    def _moved_by_bias(self) -> Tensor:
        bias = self._plain(self._members.mean(0, keepdim=True))
        return self._gain(bias.expand(1, *self._calibration.record.shape)[0])

    def coarse_grid_error(self) -> Tensor:
        """How far θ would be off on the coarse grid alone."""
        return self._shift(self._moved_by_bias())

    def readings(self) -> Moments:
        """`(time, sensor)`."""
        variance = self._stretched(self._predicted).var(0) + self._doubt.square().sum(0)
        return Moments(self._predicted.mean(0), variance.sqrt())

    def _rows(self, level: Simulation) -> tuple[Tensor, ...]:
        return torch.arange(len(self._members)).split(max(1, _ENTRIES_AT_ONCE // level.grid.size))

    def first_states(self, level: Simulation) -> FineMembers:
        def states(rows: Tensor) -> Tensor:
            return level.beginning(self.members[rows], [self._calibration.experiment] * len(rows))[0]

        return FineMembers(states, self._rows(level))

    def last_states(self, level: Simulation) -> FineMembers:
        coarse, bias = self._carried(self._calibration.fits["states"]), self._calibration.bias.with_states()
        wide = self._stretched(coarse)
        if not bias.places:
            return FineMembers(lambda rows: level.bounded(level.from_ensemble(wide[rows])), self._rows(level))
        differences = torch.stack(bias.states)  # type: ignore[arg-type]
        weights, doubt = (moved(each, differences) for each in bias.weights(self._members))
        # The weights of a member sum to one, and may be large.
        last, changes = differences[-1], differences - differences[-1]
        pull = moved(self._moved_by_bias(), differences)
        absorbed = level.from_ensemble(pull[None] @ (coarse - coarse.mean(0)))[0] + pull @ weights @ changes
        weights, plain = self._stretched(weights), self._plain.with_states()
        error = None
        if plain.places:
            shares, states = plain.weights(self._members)[0].mean(0), torch.stack(plain.states)  # type: ignore[arg-type]
            error = states[-1] + moved(shares, states) @ (states - states[-1]) - absorbed
        return FineMembers(
            lambda rows: level.bounded(level.from_ensemble(wide[rows]) + last + weights[rows] @ changes),
            self._rows(level),
            doubt @ changes,
            error,
        )

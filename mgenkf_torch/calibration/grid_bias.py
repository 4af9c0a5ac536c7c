"""What the fine model reads and holds beyond the coarse one, learned from the few fine runs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.calibration.settings import Tuning


class Distances:
    """How far apart two values of θ are. `measured` puts θ in units of its prior std, and `whiten` the readings in
    units of their error."""

    def __init__(self, measured: Callable[[Tensor], Tensor], whiten: Callable[[Tensor], Tensor]) -> None:
        self.measured, self.whiten = measured, whiten
        self._slopes: Tensor | None = None
        self.scale: Tensor | float = 1.0
        """It keeps the mean distance over the prior as it was."""

    def follow(self, theta: Tensor, predicted: Tensor) -> None:
        """Take the slopes of these members' readings into account."""
        anomalies, readings = (each - each.mean(0) for each in (self.measured(theta), self.whiten(predicted)))
        sizes, mixtures = torch.linalg.eigh(readings @ readings.T)
        inverse = torch.linalg.pinv(anomalies @ anomalies.T, rtol=1e-11, hermitian=True)
        self._slopes = anomalies.T @ (inverse @ mixtures * sizes.clamp(min=0).sqrt())
        self.scale = (1 + self._slopes.square().sum() / len(self._slopes)).rsqrt()

    def felt(self, theta: Tensor) -> Tensor:
        """A slope is wrong by a share of itself, so a step counts as much as the readings and the prior feel it."""
        measured = self.measured(theta)
        return measured if self._slopes is None else torch.cat([measured, measured @ self._slopes], -1) * self.scale


class GridBias:
    """A plane through the nearest fine run, tilted by the others: a secant update of the sensitivities.

    Along directions that no two fine runs span, the coarse sensitivities stand.
    """

    def __init__(self, distances: Distances, tuning: Tuning) -> None:
        self._distances, self._felt, self._whiten, self._tuning = distances, distances.felt, distances.whiten, tuning
        self.places: list[Tensor] = []
        self.differences: list[Tensor] = []
        self.states: list[Tensor | None] = []
        """The differences of the last states, on the fine grid. A function has none."""

    def add(self, place: Tensor, difference: Tensor, state: Tensor | None = None) -> None:
        """A run that failed on either grid is left out."""
        if self._whiten(difference).isfinite().all():
            self.places, self.differences = [*self.places, place], [*self.differences, difference]
            self.states = [*self.states, state]

    def _by_the_prior(self) -> "GridBias":
        """A copy for all that no reading may feel: the states, and directions that are still to be explored."""
        other = GridBias(Distances(self._distances.measured, self._whiten), self._tuning)
        other.load_state_dict(self.state_dict())
        return other

    def with_states(self) -> "GridBias":
        """From the runs whose states are known."""
        known = GridBias(self._distances, self._tuning)
        for place, difference, state in zip(self.places, self.differences, self.states, strict=True):
            if state is not None and state.isfinite().all():
                known.add(place, difference, state)
        return known._by_the_prior()

    def slope_error(self) -> float:
        """How much the bias changes from the last run to the others, as a share of what is felt of those steps."""
        if len(self.places) < 2:
            return math.inf
        places, differences = self._felt(torch.stack(self.places)), self._whiten(torch.stack(self.differences))
        changes, steps = ((each[:-1] - each[-1]).square().sum(-1) for each in (differences, places))
        return float((changes / steps)[steps > 0].mean().sqrt() * self._distances.scale)

    def nearest(self, centre: Tensor) -> int:
        return int((self._felt(torch.stack(self.places)) - self._felt(centre)).norm(dim=-1).argmin())

    def _around(self, centre: Tensor) -> tuple[int, Tensor, Tensor, Tensor]:
        """The nearest run; the steps to the others, the bias's changes over them, and those changes' covariance."""
        places, differences = self._felt(torch.stack(self.places)), torch.stack(self.differences)
        nearest = self.nearest(centre)
        others = [run for run in range(len(places)) if run != nearest]
        steps, changes = places[others] - places[nearest], differences[others] - differences[nearest]
        gram, whitened = steps @ steps.T, self._whiten(changes)
        seen, identity = whitened @ whitened.T, torch.eye(len(gram)).to(gram)

        # A far run says less of the slope here, as the bias bends in between.
        spans = (measured := self._distances.measured(torch.stack(self.places)))[others] - measured[nearest]
        bend = self._tuning.curvature**2 * (spans @ spans.T)
        smooth = gram * (1 + bend + torch.diag(bend.diagonal() ** 2))

        def surprise(candidate: Tensor) -> float:
            return float(candidate.logdet() + len(gram) * torch.linalg.solve(candidate, seen).trace().log())

        candidates = [smooth + noise**2 * (identity + 1) for noise in self._tuning.noises]
        # Only more runs than directions can tell how noisy they are.
        told = len(gram) > len(centre) and bool(seen.any())
        return nearest, steps, changes, min(candidates, key=surprise) if told else candidates[0]

    def __call__(self, theta: Tensor) -> Tensor:
        """For members `(member, width)`, around their mean."""
        if len(self.places) < 2:
            return self.differences[0] if self.places else theta.new_zeros(())
        nearest, steps, changes, covariance = self._around(theta.mean(0))
        shares = torch.linalg.solve(covariance, steps @ (self._felt(theta) - self._felt(self.places[nearest])).T).T
        return self.differences[nearest] + torch.tensordot(shares, changes, 1)

    def weights(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The same plane for anything that the runs gave, as weights on them, `(member, run)`; and its doubt.

        The doubt is the error of kriging, for a bias that changes along the directions which no runs span as much as
        along those they do. Its rows weigh the runs too, and the squares of what they give sum to a variance.
        """
        runs = torch.eye(len(self.places)).to(theta)
        if len(runs) < 2:
            return runs.expand(len(theta), -1), runs[:0]
        nearest, steps, _, covariance = self._around(theta.mean(0))
        changes = torch.cat([runs[:nearest], runs[nearest + 1 :]]) - runs[nearest]
        offsets = self._felt(theta) - self._felt(self.places[nearest])
        root = torch.linalg.cholesky(covariance)
        along, changes = (
            torch.linalg.solve_triangular(root, each, upper=False) for each in (steps @ offsets.T, changes)
        )
        unspanned = (offsets.square().sum(-1) - along.square().sum(0)).mean().clamp(min=0)
        return runs[nearest] + along.T @ changes, changes * (unspanned / len(changes)).sqrt()

    def unexplored(self, members: Tensor) -> Tensor:
        """Steps of one std along the members' main axes, `(step, width)`, where the slope is still in doubt."""
        anomalies = (members - members.mean(0)) / (len(members) - 1) ** 0.5
        mixtures, sizes, axes = torch.linalg.svd(
            (measured := self._distances.measured(members)) - measured.mean(0), full_matrices=False
        )
        doubt = torch.ones_like(sizes)
        if len(self.places) > 1:
            _, steps, _, covariance = self._by_the_prior()._around(members.mean(0))
            along = steps @ axes.T
            doubt -= (along * torch.linalg.solve(covariance, along)).sum(0)
        order = doubt.argsort(descending=True)
        return (mixtures.T @ anomalies)[order[((doubt > self._tuning.unexplored) & (sizes > 1e-9 * sizes[0]))[order]]]

    def state_dict(self) -> dict[str, Any]:
        return {"places": self.places, "differences": self.differences, "states": self.states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.places, self.differences = state["places"], state["differences"]
        self.states = state.get("states", [None] * len(self.places))

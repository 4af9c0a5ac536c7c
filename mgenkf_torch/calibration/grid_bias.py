"""What the fine model reads and holds beyond the coarse one, learned from the few fine runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.calibration.settings import Tuning


class GridBias:
    """A plane through the nearest fine run, tilted by the others: a secant update of the sensitivities.

    Along directions that no two fine runs span, the coarse sensitivities stand. `measured` puts θ in units of
    its prior std, and `whiten` the readings in units of their error.
    """

    def __init__(
        self, measured: Callable[[Tensor], Tensor], whiten: Callable[[Tensor], Tensor], tuning: Tuning
    ) -> None:
        self._measured, self._whiten, self._tuning = measured, whiten, tuning
        self.places: list[Tensor] = []
        self.differences: list[Tensor] = []
        self.states: list[Tensor | None] = []
        """The differences of the last states, on the fine grid. A function has none."""

    def add(self, place: Tensor, difference: Tensor, state: Tensor | None = None) -> None:
        self.places, self.differences = [*self.places, place], [*self.differences, difference]
        self.states = [*self.states, state]

    def with_states(self) -> "GridBias":
        """From the runs whose states are known."""
        known = GridBias(self._measured, self._whiten, self._tuning)
        for place, difference, state in zip(self.places, self.differences, self.states, strict=True):
            if state is not None and state.isfinite().all():
                known.add(place, difference, state)
        return known

    def nearest(self, centre: Tensor) -> int:
        return int((self._measured(torch.stack(self.places)) - self._measured(centre)).norm(dim=-1).argmin())

    def _around(self, centre: Tensor) -> tuple[int, Tensor, Tensor, Tensor]:
        """The nearest run; the steps to the others, the bias's changes over them, and those changes' covariance."""
        places, differences = self._measured(torch.stack(self.places)), torch.stack(self.differences)
        nearest = self.nearest(centre)
        others = [run for run in range(len(places)) if run != nearest]
        steps, changes = places[others] - places[nearest], differences[others] - differences[nearest]
        gram, whitened = steps @ steps.T, self._whiten(changes)
        seen, identity = whitened @ whitened.T, torch.eye(len(gram)).to(gram)

        # A far run says less of the slope here, as the bias bends in between.
        bend = self._tuning.curvature**2 * gram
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
        shares = torch.linalg.solve(
            covariance, steps @ (self._measured(theta) - self._measured(self.places[nearest])).T
        ).T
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
        offsets = self._measured(theta) - self._measured(self.places[nearest])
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
            (measured := self._measured(members)) - measured.mean(0), full_matrices=False
        )
        doubt = torch.ones_like(sizes)
        if len(self.places) > 1:
            _, steps, _, covariance = self._around(members.mean(0))
            along = steps @ axes.T
            doubt -= (along * torch.linalg.solve(covariance, along)).sum(0)
        order = doubt.argsort(descending=True)
        return (mixtures.T @ anomalies)[order[((doubt > self._tuning.unexplored) & (sizes > 1e-9 * sizes[0]))[order]]]

    def state_dict(self) -> dict[str, Any]:
        return {"places": self.places, "differences": self.differences, "states": self.states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.places, self.differences = state["places"], state["differences"]
        self.states = state.get("states", [None] * len(self.places))

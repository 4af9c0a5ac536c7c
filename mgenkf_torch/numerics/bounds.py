"""What the physics allows of a state: its limits, its mixtures and its conserved totals."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.space import Space


def _moved_to_total(part: Tensor, total: Tensor, volumes: Tensor, lower: float, upper: float) -> Tensor:
    """What is missing goes first to the entries that are at neither bound: to an interface, and not into the air."""

    def moved(values: Tensor, room: Tensor, most: float) -> Tensor:
        capacity = (room @ volumes).unsqueeze(-1)
        share = (total - (values @ volumes).unsqueeze(-1)) / capacity.where(capacity > 0, torch.inf)
        return values + room * share.clamp(-most, most)

    distances = [each for each, bound in ((part - lower, lower), (upper - part, upper)) if math.isfinite(bound)]
    if len(distances) < 2:
        room = distances[0].where(distances[0].any(-1, keepdim=True), 1) if distances else torch.ones_like(part)
        return moved(part, room, math.inf).clamp(lower, upper)
    part = moved(part, torch.minimum(*distances), 1)
    short = (part @ volumes).unsqueeze(-1) < total
    return moved(part, torch.where(short, upper - part, part - lower), 1).clamp(lower, upper)


class StateBounds:
    """Keeps a flat state within the filter's `bounds` and each variable's own, and a mixture's shares at one in all."""

    def __init__(self, space: Space, bounds: tuple[Any, Any] | None) -> None:
        given = (-math.inf, math.inf) if bounds is None else bounds
        lower, upper = (space.one_per_variable("a bound of the state", each) for each in given)
        require(
            not (lower >= upper).any(), f"the state's bounds are {given[0]} and {given[1]}; put the lower one first"
        )
        require(
            not (space.constrained and np.isfinite([lower, upper]).any()),
            "clipping would break this state's constraint, such as zero divergence; "
            "drop the state's bounds (outer.lower, outer.upper)",
        )
        own = np.array([(0, 1) if each.mixture else (each.lower, each.upper) for each in space.layout])
        self._space, self._ends = space, np.c_[np.fmax(lower, own[:, 0]), np.fmin(upper, own[:, 1])]
        self._limits = constant(np.repeat(self._ends.T, space.sizes, 1)) if np.isfinite(self._ends).any() else None
        self._conserved = [number for number, each in enumerate(space.layout) if each.conserved]
        self._volumes = constant(space.site_volumes)
        mixtures = dict.fromkeys(each.mixture for each in space.layout if each.mixture)
        self._mixtures = [[n for n, each in enumerate(space.layout) if each.mixture == name] for name in mixtures]
        # A mixture's sum and its shares' totals each disturb the other, by less in each turn.
        self._turns = 40 if any(each.mixture and each.conserved for each in space.layout) else 1

    @property
    def active(self) -> bool:
        """Whether it can change a state that is given no totals."""
        return self._limits is not None

    def totals(self, state: Tensor) -> Tensor | None:
        """The integral of each conserved variable, `(..., variable)`."""
        if not self._conserved:
            return None
        parts = self._space.split(state)
        return torch.stack([parts[number] @ self._volumes.like(state) for number in self._conserved], -1)

    def moved(self, state: Tensor, change: Tensor, gained: Tensor | None) -> Tensor:
        """Its totals rise by what was `gained`, whatever the `change` holds."""
        totals = self.totals(state)
        return self(state + change, totals if totals is None or gained is None else totals + gained)

    def __call__(self, state: Tensor, totals: Tensor | None = None) -> Tensor:
        """With these `totals`, by default its own."""
        totals = self.totals(state) if totals is None else totals
        state = state if self._limits is None else state.clamp(*self._limits.like(state))
        if totals is None and not self._mixtures:
            return state
        parts = list(self._space.split(state))
        for _ in range(self._turns):
            for number, total in zip(self._conserved, () if totals is None else totals.split(1, -1), strict=True):
                parts[number] = _moved_to_total(parts[number], total, self._volumes.like(state), *self._ends[number])
            for numbers in self._mixtures:
                whole = torch.stack([parts[number] for number in numbers]).sum(0)
                for number in numbers:
                    parts[number] = torch.where(whole > 0, parts[number] / whole.where(whole > 0, 1), 1 / len(numbers))
        return torch.cat(parts, -1)

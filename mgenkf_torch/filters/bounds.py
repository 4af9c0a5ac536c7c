"""The limits of a state."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.space import Space


class StateBounds:
    """Clamps a flat state to the filter's `bounds` and to each variable's own."""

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
        own = np.array([(each.lower, each.upper) for each in space.layout])
        limits = np.c_[np.fmax(lower, own[:, 0]), np.fmin(upper, own[:, 1])]
        self._limits = constant(np.repeat(limits.T, space.sizes, 1)) if np.isfinite(limits).any() else None

    def __call__(self, state: Tensor) -> Tensor:
        return state if self._limits is None else state.clamp(*self._limits.like(state))

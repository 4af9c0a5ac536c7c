"""What bounds a flow at a side of its box, and what drives it inside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mgenkf_torch.arrays import as_array, at_points
from mgenkf_torch.errors import require, require_choice
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.model import Coefficient

AXES = ("x", "y", "z")
SIDE_NAMES = (("left", "right"), ("bottom", "top"), ("front", "back"))

Signal = Coefficient | Prescribed
"""A number, a parameter's name, or a function of time such as `Inlet` or `Series`."""


def require_signal(name: str, value: object) -> None:
    number = isinstance(value, int | float | np.number) and np.isfinite(value)
    require(
        number or isinstance(value, str | Prescribed),
        f"{name} is {value!r:.60}; give a number, a parameter's name, an Inlet or a Series",
    )


@dataclass(frozen=True)
class Wall:
    """No slip. A `velocity`, with one entry per axis, makes it slide along itself."""

    velocity: Sequence[Signal] = ()


@dataclass(frozen=True)
class SlipWall:
    """No flow through it, and no friction."""


@dataclass(frozen=True)
class Inflow:
    """Fluid enters at `speed` times `profile`; with lists of both, at the sum of the products.

    A profile is `uniform`, `parabolic` (with peak 1), a function of position, or values at equal steps
    from one end of the side to the other. `velocity`, with one entry per axis, adds flow along the side.
    """

    speed: Signal | Sequence[Signal] = 1.0
    profile: Any = "uniform"
    velocity: Sequence[Signal] = ()

    @property
    def modes(self) -> list[tuple[Signal, Any]]:
        if isinstance(self.speed, str) or not isinstance(self.speed, Sequence):
            return [(self.speed, self.profile)]
        require(
            isinstance(self.profile, list | tuple) and len(self.profile) == len(self.speed),
            f"the inflow has {len(self.speed)} speeds; give a list of as many profiles",
        )
        return list(zip(self.speed, self.profile, strict=True))


@dataclass(frozen=True)
class Outflow:
    """Carries the flow out at its mean speed, and lets out as much as comes in."""


Side = Wall | SlipWall | Inflow | Outflow


@dataclass(frozen=True)
class BodyForce:
    """An acceleration along the axis `along`: `amplitude`, times `profile(x, y[, z])` if there is one."""

    amplitude: Signal
    along: str = "x"
    profile: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        require_signal("a force's amplitude", self.amplitude)
        require_choice("a force's axis", self.along, AXES)


def profile_values(profile: Any, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`shares` holds the points' places from 0 to 1 along each axis that a profile varies on."""
    if callable(profile):
        return at_points(profile, points, "the inflow's profile")
    if isinstance(profile, str):
        require_choice("the inflow's profile", profile, ("uniform", "parabolic"))
        return (4 * shares * (1 - shares)).prod(1) if profile == "parabolic" else np.ones(len(points))
    values = as_array(profile)
    require(
        values.ndim == 1 and len(values) > 1 and np.isfinite(values).all() and shares.shape[1] == 1,
        "a profile of values needs two or more, along a side with one bounded axis; otherwise give a function",
    )
    return np.interp(shares[:, 0], np.linspace(0, 1, len(values)), values)

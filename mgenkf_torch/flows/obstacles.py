"""Solid bodies at rest. A shape with fewer coordinates than the flow extends along the remaining axes."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require, require_positive
from mgenkf_torch.numerics.space import checked_domain

# A point on the surface is inside, whichever way it was rounded.
_SKIN = 1e-9


class Obstacle(ABC):
    dimensions: int
    may_stick_out = True
    """Of the domain, and so come back in at the other end of a periodic axis."""

    @abstractmethod
    def contains(self, points: np.ndarray, domain: np.ndarray) -> np.ndarray:
        """For each of `(point, self.dimensions)`."""

    def bodies(self) -> Sequence["Obstacle"]:
        """The parts that each feel a force of their own."""
        return [self]


class Circle(Obstacle):
    """With two coordinates a disc, or a cylinder along z; with three a sphere."""

    def __init__(self, centre: Sequence[float], diameter: float) -> None:
        self.centre, self.diameter = as_array(centre), diameter
        require(self.centre.shape in ((2,), (3,)), f"centre is {centre}; give two or three coordinates")
        require_positive("diameter", diameter)
        self.dimensions = len(self.centre)

    def contains(self, points: np.ndarray, domain: np.ndarray) -> np.ndarray:
        return np.square(points - self.centre).sum(1) <= self.diameter**2 / 4 * (1 + _SKIN)

    def __repr__(self) -> str:
        return f"Circle({self.centre.tolist()}, {self.diameter:g})"


class Box(Obstacle):
    """`region` is one `(start, stop)` per axis."""

    def __init__(self, region: Sequence[Sequence[float]]) -> None:
        self.region = checked_domain(region)
        self.dimensions = len(self.region)

    def contains(self, points: np.ndarray, domain: np.ndarray) -> np.ndarray:
        (lower, upper), skin = self.region.T, _SKIN * np.ptp(self.region)
        return ((points >= lower - skin) & (points <= upper + skin)).all(1)

    def __repr__(self) -> str:
        return f"Box({self.region.tolist()})"


class Mask(Obstacle):
    """`solid[x, y(, z)]` is true in solid pixels, which fill the domain. Each connected part is a body."""

    may_stick_out = False

    def __init__(self, solid: Any) -> None:
        values = as_array(solid)
        require(
            values.ndim in (2, 3) and np.isin(values, (0, 1)).all() and values.any(),
            "a mask is an array of two or three axes, with 1 in the solid and 0 in the fluid; give such a one",
        )
        self._solid, self.dimensions = values == 1, values.ndim

    def contains(self, points: np.ndarray, domain: np.ndarray) -> np.ndarray:
        shape = np.array(self._solid.shape)
        pixels = (points - domain[:, 0]) / (domain[:, 1] - domain[:, 0]) * shape
        inside = np.zeros(len(points), bool)
        for nudge in itertools.product((-_SKIN, _SKIN), repeat=self.dimensions):
            inside |= self._solid[tuple(np.floor(pixels + nudge).astype(np.int64).clip(0, shape - 1).T)]
        return inside

    def bodies(self) -> Sequence[Obstacle]:
        labels, count = ndimage.label(self._solid, np.ones((3,) * self.dimensions))
        return [Mask(labels == label) for label in range(1, count + 1)]

    def __repr__(self) -> str:
        pixels = np.argwhere(self._solid)
        return f"Mask({len(pixels)} pixels of {list(self._solid.shape)}, from {pixels[0].tolist()})"

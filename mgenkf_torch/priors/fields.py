"""Unknown fields: their prior, the places that hold their scores, and their values on any grid."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array, at_points
from mgenkf_torch.errors import require, require_choice, require_positive
from mgenkf_torch.numerics.grid import Grid, UniformSpace
from mgenkf_torch.numerics.interpolation import SeparableMap, SparseMap, axis_stencils, lattice_stencils
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import LinearMap, Space, Variable
from mgenkf_torch.priors.distributions import Prior, Samples
from mgenkf_torch.randomness import Seed, Stream, batch_shape

_NODES_PER_LENGTH = 3

KnownField = Callable[[Space], Tensor]
"""Its values `(*batch, 1, site)` on any grid."""


@dataclass(frozen=True)
class RandomField(Prior):
    """A field with `prior` at each place, whose normal scores have the correlation exp(-r²/2 `length`²).

    It varies `along` the named axes (default: all), so an inlet's profile is `along="y"`. Its unknowns lie on the
    ensemble's grid, or on a lattice of `cells` over the domain.
    """

    prior: Prior
    length: float
    along: str | None = None
    cells: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        require(
            isinstance(self.prior, Prior) and not is_field(self.prior),
            f"a field's prior is {self.prior!r:.60}; give that of one value, such as LogNormal(mean, std)",
        )
        require_positive("a field's correlation length", self.length)

    def value(self, score: Tensor) -> Tensor:
        return self.prior.value(score)

    def at_least(self, limit: float) -> Prior:
        return replace(self, prior=self.prior.at_least(limit))


def is_field(prior: object) -> bool:
    return isinstance(prior, RandomField) or (isinstance(prior, Samples) and prior.is_field)


class FieldBlock:
    """One field's scores lie on `space`, which has the `axes` of the models' domain."""

    def __init__(self, name: str, prior: RandomField | Samples, grid: Space) -> None:
        self.prior, self.axes = prior, list(range(grid.dimensions))
        if isinstance(prior, Samples):
            require(
                prior.values.shape[1:] in (grid.sites.shape, (grid.sites.size,)),
                f"the samples of '{name}' have shape {prior.values.shape}; give (sample, *{grid.sites.shape})",
            )
            self.space = _space_of_sites(grid)
        else:
            for axis in prior.along or "":
                require_choice(f"an axis along which '{name}' varies", axis, tuple("xyz"[: grid.dimensions]))
            self.axes = sorted({"xyz".index(axis) for axis in prior.along or ""}) or self.axes
            self.space = self._space(prior, grid)
        self.domain = grid.domain[self.axes]
        self._maps = functools.cache(functools.partial(_onto, self.space, self.axes))

    def _space(self, prior: RandomField, grid: Space) -> Space:
        cells = prior.cells
        if cells is None and isinstance(grid, UniformSpace):
            cells = [grid.cells[axis] for axis in self.axes]
        elif cells is None and len(self.axes) == grid.dimensions:
            return _space_of_sites(grid)
        elif cells is None:
            cells = np.ceil(1 + _NODES_PER_LENGTH * grid.lengths[self.axes] / prior.length).astype(int).tolist()
        assert cells is not None
        return Grid(grid.domain[self.axes].tolist(), cells, periodic=[grid.periodic[axis] for axis in self.axes])

    @property
    def noise(self) -> FieldNoise:
        assert isinstance(self.prior, RandomField)
        return FieldNoise(self.space, self.prior.length, precise=True)

    def on(self, grid: Space, scores: Tensor) -> Tensor:
        """The values at the grid's `sites`, flat."""
        return self.prior.value(self._maps(grid)(scores))


def field_of_function(name: str, function: Callable[..., Any]) -> KnownField:
    return lambda grid: torch.tensor(at_points(function, grid.sites.points, f"the true {name}"))[None]


def known_field(name: str, given: Any, grid: Space, seed: Seed) -> KnownField | None:
    """From a function of position, an array on the sites of `grid`, or a draw of a `RandomField`. Else `None`."""
    if isinstance(given, RandomField):
        block = FieldBlock(name, given, grid)
        scores = block.noise(Stream(seed, f"true {name}", torch.float64, torch.device("cpu")), 1)
        return lambda other: block.on(other, scores)
    if callable(given):
        return field_of_function(name, given)
    if np.shape(given) != grid.sites.shape or np.shape(given) == batch_shape(seed):
        return None
    values = torch.from_numpy(as_array(given)).reshape(1, -1)
    return lambda other: _onto(_space_of_sites(grid), list(range(grid.dimensions)), other)(values)


def _onto(space: Space, axes: list[int], grid: Space) -> LinearMap:
    return interpolation(space.sites, axes, grid, grid.sites)


def interpolation(own: Variable, axes: list[int], grid: Space, sites: Variable) -> LinearMap:
    """From values at the places of `own`, which has some `axes` of the `grid`, to that grid's `sites`."""
    wraps = [grid.periodic[axis] for axis in axes]
    if own.axes and sites.axes and len(axes) == grid.dimensions:
        return SeparableMap(own.shape, list(map(axis_stencils, own.axes, wraps, sites.axes)))
    points = sites.points[:, axes]
    if own.axes:
        return SparseMap(*lattice_stencils(own.axes, wraps, points), own.size)
    if np.array_equal(points, own.points):
        return lambda scores: scores
    return Mesh(own.points, domain=grid.domain[axes]).sampler(points, np.zeros(len(points), np.int64))


def _space_of_sites(grid: Space) -> Space:
    if not grid.sites.axes:
        return Mesh(grid.sites.points, domain=grid.domain)
    axes = list(zip(grid.sites.axes, grid.periodic, strict=True))
    ends = [(axis[0], axis[-1] + wraps * (axis[1] - axis[0])) for axis, wraps in axes]
    return Grid(ends, [len(axis) - (not wraps) for axis, wraps in axes], periodic=grid.periodic)

"""Uniform grids in any number of dimensions."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mgenkf_torch.errors import require, require_count
from mgenkf_torch.numerics.interpolation import SparseMap, lattice_stencils
from mgenkf_torch.numerics.space import Space, Variable, checked_domain, lattice_points


class UniformSpace(Space):
    """Equal cells over a box."""

    def __init__(self, domain: Any, cells: int | Sequence[int], periodic: bool | Sequence[bool]) -> None:
        self.domain = checked_domain(domain)
        for name, value in (("cells", cells), ("periodic", periodic)):
            require(np.size(value) in (1, self.dimensions), f"{name} is {value}; give one, or one per axis")
        for count in np.atleast_1d(cells):
            require_count("cells", count, least=2)
        self.cells = tuple(int(count) for count in np.broadcast_to(cells, self.dimensions))
        self.periodic = tuple(bool(wraps) for wraps in np.broadcast_to(periodic, self.dimensions))
        self.spacing = tuple((self.lengths / self.cells).tolist())

    @property
    def dx(self) -> float:
        """The spacing along the first axis."""
        return self.spacing[0]

    def _edges(self, axis: int) -> np.ndarray:
        count = self.cells[axis] + (not self.periodic[axis])
        return self.domain[axis, 0] + self.spacing[axis] * np.arange(count)

    def describe(self) -> dict[str, Any]:
        return {"domain": self.domain.tolist(), "cells": list(self.cells), "periodic": list(self.periodic)}


class Grid(UniformSpace):
    """Equal cells over `domain`: `(start, stop)`, or one such pair per axis.

    Values live on nodes. An axis has `cells + 1` nodes, both ends included; a periodic one has
    `cells`, without its right end. A field has shape `nodes`, or `(variables, *nodes)` with
    several variables. `variables` is their count, or a name or a `Variable` for each.
    """

    def __init__(
        self,
        domain: Sequence[float] | Sequence[Sequence[float]],
        cells: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
        variables: int | Sequence[str | Variable] = 1,
    ) -> None:
        super().__init__(domain, cells, periodic)
        if isinstance(variables, str):
            variables = [variables]
        elif not isinstance(variables, Sequence):
            require_count("variables", variables)
            variables = list(map(str, range(variables)))
        self._declared = [Variable(each) if isinstance(each, str) else each for each in variables]
        self.variables = len(self._declared)
        require(
            len({each.name for each in self._declared}) == self.variables > 0,
            "give at least one variable, and each its own name",
        )
        self.nodes = tuple(count + (not wraps) for count, wraps in zip(self.cells, self.periodic, strict=True))
        self.shape = self.nodes if self.variables == 1 else (self.variables, *self.nodes)
        self.size = math.prod(self.shape)

    @functools.cached_property
    def layout(self) -> tuple[Variable, ...]:  # type: ignore[override]
        return tuple(replace(each, axes=tuple(self.axes)) for each in self._declared)

    @property
    def site_volumes(self) -> np.ndarray:
        """A node at an end has half a cell."""
        widths = [np.full(count, step) for count, step in zip(self.nodes, self.spacing, strict=True)]
        for own, wraps in zip(widths, self.periodic, strict=True):
            own[[0, -1]] /= 2 - wraps
        return functools.reduce(np.kron, widths)

    @property
    def axes(self) -> list[np.ndarray]:
        """Node positions along each axis."""
        return [self._edges(axis) for axis in range(self.dimensions)]

    @property
    def points(self) -> np.ndarray:
        """Node positions, `(node, dimension)`, in the order of a flattened variable."""
        return lattice_points(self.axes)

    def sampler(self, positions: np.ndarray, variables: np.ndarray) -> SparseMap:
        indices, weights = lattice_stencils(self.axes, self.periodic, positions)
        return SparseMap(indices + math.prod(self.nodes) * variables[:, None], weights, self.size)

    def evaluated(self, source: Any, name: str) -> Any:
        return source(*torch.meshgrid(*map(torch.from_numpy, self.axes), indexing="ij")) if callable(source) else source

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"variables": self.variables}

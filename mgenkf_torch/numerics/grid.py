"""Uniform grids in any number of dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mgenkf_torch.errors import require, require_count


class Grid:
    """Equal cells over `domain`: `(start, stop)`, or one such pair per axis.

    Values live on nodes. An axis has `cells + 1` nodes, both ends included; a periodic one has
    `cells`, without its right end. A field has shape `nodes`, or `(variables, *nodes)` with
    several variables.
    """

    def __init__(
        self,
        domain: Sequence[float] | Sequence[Sequence[float]],
        cells: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
        variables: int = 1,
    ) -> None:
        self.domain = np.atleast_2d(np.array(domain, dtype=np.float64))
        self.dimensions = len(self.domain)
        self.lengths = self.domain[:, -1] - self.domain[:, 0]
        require(
            self.domain.shape[1:] == (2,) and np.isfinite(self.lengths).all() and (self.lengths > 0).all(),
            f"domain is {domain}; give (start, stop) with start < stop, or one such pair per axis",
        )
        for name, value in (("cells", cells), ("periodic", periodic)):
            require(np.size(value) in (1, self.dimensions), f"{name} is {value}; give one, or one per axis")
        for count in np.atleast_1d(cells):
            require_count("cells", count, least=2)
        require_count("variables", variables)
        self.cells = tuple(int(count) for count in np.broadcast_to(cells, self.dimensions))
        self.periodic = tuple(bool(wraps) for wraps in np.broadcast_to(periodic, self.dimensions))
        self.variables = variables
        self.nodes = tuple(count + (not wraps) for count, wraps in zip(self.cells, self.periodic, strict=True))
        self.shape = self.nodes if variables == 1 else (variables, *self.nodes)
        self.size = math.prod(self.shape)
        self.spacing = tuple((self.lengths / self.cells).tolist())

    @property
    def dx(self) -> float:
        """The spacing along the first axis."""
        return self.spacing[0]

    @property
    def axes(self) -> list[np.ndarray]:
        """Node positions along each axis."""
        return [
            start + step * np.arange(count)
            for start, step, count in zip(self.domain[:, 0], self.spacing, self.nodes, strict=True)
        ]

    @property
    def points(self) -> np.ndarray:
        """Node positions, `(node, dimension)`, in the order of a flattened variable."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, self.dimensions)

    @property
    def coordinates(self) -> np.ndarray:
        """The position of each entry of a flattened field."""
        return np.tile(self.points, (self.variables, 1))

    @property
    def entry_variables(self) -> np.ndarray:
        """The variable of each entry of a flattened field."""
        return np.repeat(np.arange(self.variables), math.prod(self.nodes))

    def describe(self) -> dict[str, Any]:
        return {
            "domain": self.domain.tolist(),
            "cells": list(self.cells),
            "periodic": list(self.periodic),
            "variables": self.variables,
        }

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{key}={value}' for key, value in self.describe().items())})"

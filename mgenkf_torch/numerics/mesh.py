"""Values at the cell centres of any mesh."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.interpolation import SparseMap, Stencils
from mgenkf_torch.numerics.space import Space, Variable, checked_domain

# In cell widths. A sensor on a curved wall may lie just outside the faces that stand for it.
_SLACK = 0.25
# Interpolation weights whose sizes sum to more than this extrapolate.
_WILD = 4.0


class Mesh(Space):
    """`variables` at the `centres`, `(cell, dimension)`. A field has shape `(cell,)` or `(variable, cell)`.

    `volumes` weigh the cells when they are averaged to a coarser mesh. Sensors may lie anywhere in `domain`,
    which defaults to the box around the centres. With `boxes` around the cells, `(cell, dimension, 2)`, a sensor
    outside all of them is refused. Figures draw the cells' true shapes if they are given as `vertices`,
    `(vertex, dimension)`, and each cell's `corners` among those, `(cell, corner)`, in any order and with any repeats.
    """

    plane: Sequence[float] | None = None
    """Where it lies in three dimensions: NaN for each of its own axes, and its place along the others."""

    def __init__(
        self,
        centres: Any,
        variables: Sequence[str | Variable] = ("u",),
        *,
        volumes: Any = 1.0,
        domain: Any = None,
        boxes: Any = None,
        vertices: Any = None,
        corners: Any = None,
    ) -> None:
        centres, volumes = as_array(centres), as_array(volumes)
        self.centres = centres[:, None] if centres.ndim == 1 else centres
        require(
            self.centres.ndim == 2 and len(centres) > self.centres.shape[1] and np.isfinite(centres).all(),
            f"centres have shape {centres.shape}; give finite positions, (cell, dimension)",
        )
        require(volumes.size in (1, len(centres)) and (volumes > 0).all(), "give one positive volume for each cell")
        self.volumes = np.broadcast_to(volumes, len(centres))
        self.domain = checked_domain(np.stack([centres.min(0), centres.max(0)], -1) if domain is None else domain)
        require(self.dimensions == self.centres.shape[1], "give the domain one (start, stop) per axis of the centres")
        self.periodic = (False,) * self.dimensions
        named = (Variable(each) if isinstance(each, str) else each for each in variables)
        self.layout = tuple(replace(each, places=self.centres) for each in named)
        require(len(set(self.names)) == len(self.layout) > 0, "give at least one variable, and each its own name")
        self.shape = (len(centres),) if len(self.layout) == 1 else (len(self.layout), len(centres))
        self.size = len(centres) * len(self.layout)
        self.tree = cKDTree(self.centres)
        self._boxes = None if boxes is None else as_array(boxes)
        self.outline = None if vertices is None and corners is None else self._checked_outline(vertices, corners)

    def _checked_outline(self, vertices: Any, corners: Any) -> tuple[np.ndarray, np.ndarray]:
        require(vertices is not None and corners is not None, "give both vertices and corners, or neither")
        vertices, count = as_array(vertices), len(self.centres)
        vertices = vertices[:, None] if vertices.ndim == 1 else vertices
        require(
            vertices.shape[1:] == (self.dimensions,) and np.isfinite(vertices).all(),
            f"vertices have shape {vertices.shape}; give finite positions, (vertex, {self.dimensions})",
        )
        try:
            numbers = np.asarray(corners)
        except ValueError:
            raise InputError("the cells differ in their count of corners; repeat a corner to fill a row") from None
        whole = numbers.dtype.kind in "iu" and numbers.ndim == 2 and len(numbers) == count and numbers.size
        require(
            whole and numbers.min() >= 0 and numbers.max() < len(vertices),
            f"corners have shape {numbers.shape}; give ({count}, corner) whole numbers from 0 to {len(vertices) - 1}",
        )
        return vertices, numbers.astype(np.int32)

    @property
    def site_volumes(self) -> np.ndarray:
        return self.volumes.copy()

    def in_solid(self, points: np.ndarray) -> np.ndarray:
        if self._boxes is None:
            return np.zeros(len(points), bool)
        slack = _SLACK * np.diff(self._boxes)[..., 0]
        lowest, highest = self._boxes[..., 0] - slack, self._boxes[..., 1] + slack
        nearest = self.tree.query(points)[1]
        outside = ((points < lowest[nearest]) | (points > highest[nearest])).any(1)
        for row in np.flatnonzero(outside):
            outside[row] = ((points[row] < lowest) | (points[row] > highest)).any(1).all()
        return outside

    def check_sensors(self, positions: np.ndarray, variables: np.ndarray) -> None:
        for point in positions[self.in_solid(positions)][:1]:
            raise InputError(f"the sensor at {point.tolist()} lies in no cell of the mesh; move it into the fluid")

    def stencils(self, positions: np.ndarray) -> Stencils:
        """A plane fitted to the nearest cells, the nearer counting more: exact for linear fields."""
        count = min(len(self.centres), 2 ** (self.dimensions + 1))
        distances, nearby = self.tree.query(positions, count)
        reach = distances[:, -1:]
        offsets = (self.centres[nearby] - positions[:, None]) / reach[..., None]
        roots = 1 / (distances / reach + 1e-6)
        weights = roots**2 / (roots**2).sum(1, keepdims=True)
        # Measured from the neighbours' own centre, a direction that they do not span gets no slope.
        centre = weights[:, None] @ offsets
        slopes = np.linalg.pinv((offsets - centre) * roots[..., None], rcond=1e-6) * roots[:, None]
        return nearby, weights - (centre @ slopes)[:, 0]

    def tame_stencils(self, positions: np.ndarray) -> Stencils:
        """For positions that may lie deep in a body, where the nearest cell's value must do."""
        nearby, weights = self.stencils(positions)
        weights[np.abs(weights).sum(1) > _WILD] = np.eye(1, weights.shape[1])
        return nearby, weights

    def sampler(self, positions: np.ndarray, variables: np.ndarray) -> SparseMap:
        indices, weights = self.stencils(positions)
        return SparseMap(indices + len(self.centres) * variables[:, None], weights, self.size)

    def describe(self) -> dict[str, Any]:
        return {"cells": len(self.centres), "checksum": zlib.crc32(self.centres.tobytes()), "variables": self.names}

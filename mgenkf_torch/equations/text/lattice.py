"""The layout that both back ends work in: each field is flat, with ghost nodes around the grid's own."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import PerDevice
from mgenkf_torch.errors import require
from mgenkf_torch.kernels.simd import VECTOR_BYTES
from mgenkf_torch.numerics.grid import Grid

LANES = VECTOR_BYTES // 8


class Ghosts(NamedTuple):
    """A row for each ghost. It is a weighted sum of two entries of the state, and one of the boundary data."""

    indices: np.ndarray
    """The ghost's own, and then those three."""
    weights: np.ndarray


class Lattice:
    """`given` holds, by variable and side, the order of an outward derivative and the field of data with its value.

    Field 0 of the data is zero. Where nothing is given, the ghosts continue a straight line.
    """

    def __init__(self, grid: Grid, reach: Sequence[int], given: Mapping[tuple[int, int], tuple[int, int]]) -> None:
        self.grid, self._reach = grid, reach
        for cells, far, wraps in zip(grid.cells, reach, grid.periodic, strict=True):
            require(wraps or cells >= far, f"{cells} cells are too few for this equation; use {far} or more")
        self._shape = [count + 2 * far for count, far in zip(grid.nodes, reach, strict=True)]
        self.strides = [math.prod(self._shape[axis + 1 :]) for axis in range(grid.dimensions)]
        self.size = LANES * math.ceil(math.prod(self._shape) / LANES)
        self.inside = self._flat(list(map(np.arange, grid.nodes)))
        self.ghosts = [self._ghosts(axis, grid.variables, given) for axis in range(grid.dimensions)]
        self._of_fields = [self._ghosts(axis, 1, {}) for axis in range(grid.dimensions)]
        self._nearest = np.zeros(self.size, dtype=np.int64)
        self._nearest[self.inside] = np.arange(len(self.inside))
        self._on_device = PerDevice(self._tensors)

    def _flat(self, nodes: Sequence[np.ndarray]) -> np.ndarray:
        """Of every combination of these nodes along each axis."""
        shifted = [each + far for each, far in zip(nodes, self._reach, strict=True)]
        return np.ravel_multi_index(np.ix_(*shifted), self._shape).ravel()

    def _ghosts(self, axis: int, variables: int, given: Mapping[tuple[int, int], tuple[int, int]]) -> Ghosts:
        """They include the corners, by reaching into the ghosts of the axes before."""
        grid, indices, weights = self.grid, [np.zeros((0, 4), dtype=np.int64)], [np.zeros((0, 3))]
        far = [each * (other < axis) for other, each in enumerate(self._reach)]
        across = [np.arange(-each, count + each) for each, count in zip(far, grid.nodes, strict=True)]
        nearest = [
            each % count if wraps else each.clip(0, count - 1)
            for each, count, wraps in zip(across, grid.nodes, grid.periodic, strict=True)
        ]

        def plane(node: int, field: int, others: list[np.ndarray] = across) -> np.ndarray:
            return field * self.size + self._flat([*others[:axis], np.array([node]), *others[axis + 1 :]])

        for variable, far_end, layer in np.ndindex(variables, 2, self._reach[axis]):
            count, distance = grid.nodes[axis], layer + 1
            end, step = (count - 1, distance) if far_end else (0, -distance)
            order, data = given.get((variable, 2 * axis + far_end), (2, 0))
            source, own = end - step, (0, 1, 2 * distance) if order == 1 else (2, -1, distance**2)
            if grid.periodic[axis]:
                source, own = (end + step) % count, (0, 1, 0)
            columns = [plane(node, variable) for node in (end + step, end, source)]
            indices.append(np.stack([*columns, plane(end, data, nearest)], 1))
            weights.append(np.tile(own, (len(columns[0]), 1)))
        if axis == 0:
            # What rounds the size up copies a node, so that it holds nothing that a function would refuse.
            for variable, spare in itertools.product(range(variables), range(math.prod(self._shape), self.size)):
                indices.append(np.array([[*(variable * self.size + np.array([spare, *self.inside[[0, 0]]])), 0]]))
                weights.append(np.eye(1, 3))
        return Ghosts(np.concatenate(indices), np.concatenate(weights))

    def _tensors(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, list[list[list[Tensor]]]]:
        def moved(values: np.ndarray) -> Tensor:
            return torch.tensor(values.T.copy(), dtype=dtype if values.dtype.kind == "f" else None, device=device)

        tables = [[list(map(moved, each)) for each in own] for own in (self.ghosts, self._of_fields)]
        return moved(self.inside), moved(self._nearest), tables

    def embedded(self, values: Tensor) -> Tensor:
        """From `(..., node)`. The ghosts are still to be filled."""
        return values.index_select(-1, self._on_device.like(values)[1])

    def cropped(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self._on_device.like(values)[0])

    def filled(self, state: Tensor, data: Tensor | None, table: int = 0) -> Tensor:
        """`state` is `(..., variables * size)`, and `data` likewise."""
        for (own, end, source, datum), weights in self._on_device.like(state)[2][table]:
            ghosts = (weights[0] * state.index_select(-1, end)).addcmul(weights[1], state.index_select(-1, source))
            ghosts = ghosts if data is None else ghosts.addcmul(weights[2], data.index_select(-1, datum))
            state = state.index_copy(-1, own, ghosts)
        return state

    def extended(self, field: Tensor) -> Tensor:
        """A field that is no variable, from `(..., node)`."""
        return self.filled(self.embedded(field), None, 1)

    def mask(self, side: int | None) -> np.ndarray:
        """One on the nodes of a side, or on all of the grid's."""
        nodes, values = list(map(np.arange, self.grid.nodes)), np.zeros(self.size)
        if side is not None:
            nodes[side // 2] = nodes[side // 2][[-(side % 2)]]
        values[self._flat(nodes)] = 1
        return values

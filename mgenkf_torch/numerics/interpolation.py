"""Values of a gridded field at arbitrary positions."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import compiled
from mgenkf_torch.devices import PerDevice, constant
from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.grid import Grid


def lagrange_weights(targets: np.ndarray | float, points: int) -> np.ndarray:
    """Weights of nodes 0 .. points-1 in the polynomial through them, evaluated at `targets`."""
    targets = np.asarray(targets, dtype=np.float64)
    weights = np.ones((*targets.shape, points))
    for node in range(points):
        for other in range(points):
            if other != node:
                weights[..., node] *= (targets - other) / (node - other)
    return weights


@compiled.jit_without_allocation
def _gather(fields: np.ndarray, indices: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(fields)):
        for output in range(len(indices)):
            total = weights[output, 0] * fields[row, indices[output, 0]]
            for source in range(1, indices.shape[1]):
                total += weights[output, source] * fields[row, indices[output, source]]
            out[row, output] = total


class SparseMap:
    """A linear map on flat fields whose every output is a weighted sum of a few entries."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray, inputs: int) -> None:
        self._inputs = inputs
        self._host = (indices.astype(np.uintp), weights)
        self._indices = PerDevice(lambda _, device: torch.tensor(indices, device=device))
        self._weights = constant(weights)

    def __call__(self, field: Tensor) -> Tensor:
        shape = field.shape
        if shape[-1] != self._inputs:
            raise InputError(f"a field has {shape[-1]} values; give {self._inputs}, one per entry of its grid")
        if not compiled.usable(field):
            return (field[..., self._indices.like(field)] * self._weights.like(field)).sum(-1)
        rows = np.ascontiguousarray(field.numpy()).reshape(-1, self._inputs)
        out = np.empty((len(rows), len(self._host[0])), rows.dtype)
        _gather(rows, *self._host, out)
        return torch.from_numpy(out if len(shape) == 2 else out.reshape(*shape[:-1], -1))


def _along_axis(grid: Grid, axis: int, positions: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = grid.nodes[axis]
    offsets = (positions - grid.domain[axis, 0]) / grid.spacing[axis]
    offsets = np.where(np.abs(offsets - offsets.round()) < 1e-9, offsets.round(), offsets)
    points = 1 if (offsets == offsets.round()).all() else min(points, nodes)
    first = np.floor(offsets).astype(np.int64) - (points - 1) // 2
    if not grid.periodic[axis]:
        first = first.clip(0, nodes - points)
    return (first[:, None] + np.arange(points)) % nodes, lagrange_weights(offsets - first, points)


def interpolation(grid: Grid, positions: np.ndarray, variables: np.ndarray, points: int = 4) -> SparseMap:
    """Cubic by default: at 8 nodes per wavelength a straight line loses up to 8% of the amplitude."""
    indices = variables.reshape(-1, 1).astype(np.int64)
    weights = np.ones(indices.shape)
    for axis in range(grid.dimensions):
        nearby, nearby_weights = _along_axis(grid, axis, positions[:, axis], points)
        indices = (indices[:, :, None] * grid.nodes[axis] + nearby[:, None]).reshape(len(positions), -1)
        weights = (weights[:, :, None] * nearby_weights[:, None]).reshape(len(positions), -1)
    return SparseMap(indices, weights, grid.size)

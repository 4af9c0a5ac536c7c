"""Values of a field on a lattice, at arbitrary positions or on another lattice."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.devices import PerDevice, constant, indices_on_device
from mgenkf_torch.errors import InputError


def lagrange_weights(targets: np.ndarray | float, points: int) -> np.ndarray:
    """Weights of nodes 0 .. points-1 in the polynomial through them, evaluated at `targets`."""
    targets = np.asarray(targets, dtype=np.float64)
    weights = np.ones((*targets.shape, points))
    for node in range(points):
        for other in range(points):
            if other != node:
                weights[..., node] *= (targets - other) / (node - other)
    return weights


@native.jit_without_allocation
def _gather(fields: np.ndarray, indices: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(fields)):
        for output in range(len(indices)):
            total = weights[output, 0] * fields[row, indices[output, 0]]
            for source in range(1, indices.shape[1]):
                total += weights[output, source] * fields[row, indices[output, source]]
            out[row, output] = total


@native.jit_without_allocation
def _gather_rows(fields: np.ndarray, indices: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(fields)):
        for output in range(len(indices)):
            target = out[block, output]
            for source in range(indices.shape[1]):
                row, weight = fields[block, indices[output, source]], weights[output, source]
                for column in range(len(row)):
                    target[column] += weight * row[column]


class SparseMap:
    """A linear map on flat fields whose every output is a weighted sum of a few entries."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray, inputs: int) -> None:
        self._inputs = inputs
        self._host = (indices.astype(np.uintp), weights)
        self._indices = indices_on_device(indices)
        self._weights = constant(weights)

    def __call__(self, field: Tensor) -> Tensor:
        shape = field.shape
        if shape[-1] != self._inputs:
            raise InputError(f"a field has {shape[-1]} values; give {self._inputs}, one per entry of its grid")
        if not native.usable(field):
            return (field[..., self._indices.like(field)] * self._weights.like(field)).sum(-1)
        rows = np.ascontiguousarray(field.numpy()).reshape(-1, self._inputs)
        out = np.empty((len(rows), len(self._host[0])), rows.dtype)
        _gather(rows, *self._host, out)
        return torch.from_numpy(out if len(shape) == 2 else out.reshape(*shape[:-1], -1))

    def along_middle(self, values: Tensor) -> Tensor:
        """On the second of three axes."""
        if not native.usable(values):
            return (values[:, self._indices.like(values)] * self._weights.like(values).unsqueeze(-1)).sum(2)
        given = np.ascontiguousarray(values.numpy())
        out = np.zeros((len(given), len(self._host[0]), given.shape[2]), given.dtype)
        _gather_rows(given, self._host[0], self._host[1].astype(given.dtype), out)
        return torch.from_numpy(out)


Stencils = tuple[np.ndarray, np.ndarray]
"""Indices and weights, each `(output, source)`."""


def axis_stencils(axis: np.ndarray, wraps: bool, positions: np.ndarray, points: int = 4) -> Stencils:
    """Cubic by default: at 8 nodes per wavelength a straight line loses up to 8% of the amplitude."""
    nodes = len(axis)
    offsets = (positions - axis[0]) * ((nodes - 1) / (axis[-1] - axis[0]))
    offsets = np.where(np.abs(offsets - offsets.round()) < 1e-9, offsets.round(), offsets)
    points = 1 if (offsets == offsets.round()).all() else min(points, nodes)
    first = np.floor(offsets).astype(np.int64) - (points - 1) // 2
    if not wraps:
        first = first.clip(0, nodes - points)
    return (first[:, None] + np.arange(points)) % nodes, lagrange_weights(offsets - first, points)


def lattice_stencils(axes: Sequence[np.ndarray], periodic: Sequence[bool], positions: np.ndarray) -> Stencils:
    """Into one flat variable on the lattice of `axes`."""
    indices, weights = np.zeros((len(positions), 1), np.int64), np.ones((len(positions), 1))
    for axis, wraps, along in zip(axes, periodic, positions.T, strict=True):
        nearby, nearby_weights = axis_stencils(axis, wraps, along)
        indices = (indices[:, :, None] * len(axis) + nearby[:, None]).reshape(len(positions), -1)
        weights = (weights[:, :, None] * nearby_weights[:, None]).reshape(len(positions), -1)
    return indices, weights


class SeparableMap:
    """A linear map between lattices that acts along one axis at a time, so its tables stay small."""

    def __init__(self, shape: Sequence[int], stencils: Sequence[Stencils]) -> None:
        self._shape = tuple(shape)
        self._steps: list[tuple[int, SparseMap | PerDevice[Tensor]]] = []
        for axis, (count, (indices, weights)) in enumerate(zip(shape, stencils, strict=True), -len(shape)):
            if indices.shape == (count, 1) and (indices[:, 0] == np.arange(count)).all() and (weights == 1).all():
                continue
            # On a short axis a matrix product is quicker, for all its zeros; the more so along the last one.
            small = count <= indices.shape[1] * (32 if axis == -1 else 6)
            step = constant(_dense(indices, weights, count)) if small else SparseMap(indices, weights, count)
            self._steps.append((axis, step))
        # The last axis costs the most per value, so it is done while there are few.
        if math.prod(len(indices) for indices, _ in stencils) > math.prod(shape):
            self._steps.reverse()

    def __call__(self, field: Tensor) -> Tensor:
        values, shape = field, list(self._shape)
        for axis, step in self._steps:
            if axis == -1:
                values = values.reshape(-1, shape[-1])
                values = step(values) if isinstance(step, SparseMap) else values @ step.like(field).T
            else:
                values = values.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
                if isinstance(step, SparseMap):
                    values = step.along_middle(values)
                else:
                    values = torch.bmm(step.like(field).expand(len(values), -1, -1), values)
            shape[axis] = values.shape[1]
        return values.reshape(*field.shape[:-1], math.prod(shape))


def _dense(indices: np.ndarray, weights: np.ndarray, inputs: int) -> np.ndarray:
    matrix = np.zeros((len(indices), inputs))
    np.add.at(matrix, (np.arange(len(indices))[:, None], indices), weights)
    return matrix


def through_points(
    places: np.ndarray, values: np.ndarray, targets: np.ndarray, lengths: np.ndarray, periodic: Sequence[bool]
) -> np.ndarray:
    """Linear between scattered `places`, `(point, dimension)`, and the nearest value beyond. Repeats are averaged."""
    # It takes long to import.
    from scipy.interpolate import griddata

    # Along an axis on which all lie alike, the field is uniform.
    if not (varies := np.ptp(places, axis=0) > 0).any():
        return np.full(len(targets), values.mean())
    shifts = itertools.product(*([-1, 0, 1] if wraps else [0] for wraps in np.array(periodic)[varies]))
    copies = [(places / lengths)[:, varies] + shift for shift in shifts]
    places, which = np.unique(np.concatenate(copies).round(12), axis=0, return_inverse=True)
    values, targets = (
        np.bincount(which, np.tile(values, len(copies))) / np.bincount(which),
        (targets / lengths)[:, varies],
    )
    if places.shape[1] == 1:
        return np.interp(targets[:, 0], places[:, 0], values)
    nearest = griddata(places, values, targets, "nearest")
    if np.linalg.matrix_rank(places - places[0], 1e-9) < places.shape[1]:
        return nearest
    return np.where(np.isnan(between := griddata(places, values, targets)), nearest, between)

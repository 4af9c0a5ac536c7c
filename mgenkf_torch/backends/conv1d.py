"""The differentiable back end: every step is one `conv1d` over the whole ensemble, on any device."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.structure import Structure
from mgenkf_torch.devices import PerDevice, constant, ieee_float32, moved
from mgenkf_torch.numerics.boundaries import GHOST_POINTS, Outlet, ghost_weights
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import TermShape


class _Ends(NamedTuple):
    """Matrices that extrapolate a whole row: the outlets from the interior, and the ghosts from all nodes."""

    left_outlet: Tensor
    right_outlet: Tensor
    left_ghosts: Tensor
    right_ghosts: Tensor


@functools.cache
def _stencils(structure: Structure) -> tuple[PerDevice[Tensor], PerDevice[Tensor]]:
    """The convolution's weights, and a column that is 1 for the terms that the field multiplies."""
    left, right = structure.reach
    stencils = np.zeros((len(structure.terms), 1, left + 1 + right))
    for row, shape in enumerate(structure.terms):
        for offset, weight in shape.stencil:
            stencils[row, 0, left + offset] = weight
    return constant(stencils), constant(np.array([[shape.times_field] for shape in structure.terms]))


@functools.cache
def _ends(structure: Structure, nodes: int) -> list[PerDevice[Tensor]]:
    outlets = [np.zeros((nodes - 2, 1)) for _ in structure.outlets]
    for matrix, points in zip(outlets, structure.outlets, strict=True):
        matrix[:points, 0] = Outlet(points).weights if points else 0
    ghosts = [np.zeros((nodes, extent - 1)) for extent in structure.reach]
    for matrix in ghosts:
        for distance, column in enumerate(matrix.T, 1):
            column[:GHOST_POINTS] = ghost_weights(distance)
    return [constant(each.copy()) for each in (outlets[0], outlets[1][::-1], ghosts[0][:, ::-1], ghosts[1][::-1])]


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`matmul` would reach `bmm` only through five more calls."""
    return torch.bmm(rows, matrix) if matrix.ndim == 3 else rows @ matrix


class Conv1dStepper:
    """Executes merged terms on tensors `(..., nodes)`. All terms are one tensor, so their number adds no calls."""

    def __init__(self, structure: Structure, terms: Mapping[TermShape, Value], like: Tensor) -> None:
        self._periodic, self._reach, self._nonlinear = structure.periodic, structure.reach, structure.nonlinear
        self._stencils, times_field = (each.like(like) for each in _stencils(structure))
        self._ends = _Ends(*(each.like(like) for each in _ends(structure, like.shape[-1])))
        self.updated = slice(None) if structure.periodic else slice(1, -1)
        values = [self._on_updated_nodes(value, like) for value in terms.values()]
        coefficients = torch.stack(torch.broadcast_tensors(*values), -2)
        self._of_field = coefficients * times_field
        self._plain = coefficients - self._of_field

    def _on_updated_nodes(self, value: Value, like: Tensor) -> Tensor:
        if not isinstance(value, Tensor):
            return like.new_full((1,), value)
        value = value[..., self.updated] if value.shape[-1:] == like.shape[-1:] else torch.atleast_1d(value)
        return moved(value, like)

    def __call__(self, state: Tensor, steps: int, left: Tensor | None, right: Tensor | None) -> Tensor:
        """`left` and `right` hold a prescribed end's value after each step, `(..., steps)`."""

        def by_row(values: Tensor) -> Tensor:
            return values.expand(*state.shape[:-1], -1, -1).reshape(-1, *values.shape[-2:])

        # In the convolution's own layout, `(row, channel, node)`, no step has to reshape anything.
        rows, plain, of_field = map(by_row, (state.unsqueeze(-2), self._plain, self._of_field))
        ends = _Ends(*(matrix.expand(len(rows), -1, -1) for matrix in self._ends))
        given = [[None] * steps if each is None else by_row(each.unsqueeze(-2)).split(1, -1) for each in (left, right)]
        interior, ones = rows[..., self.updated], rows.new_ones(len(rows), 1, len(self._stencils))
        with ieee_float32():
            for left_value, right_value in zip(*given, strict=True):
                differences = torch.conv1d(self._padded(rows, ends), self._stencils)
                terms = differences.mul_(self._factors(plain, of_field, interior))
                interior = torch.baddbmm(interior, ones, terms)
                rows = self.with_ends(interior, left_value, right_value, ends=ends)
        return rows.reshape(state.shape)

    def increment(self, state: Tensor) -> Tensor:
        """The sum of the terms on the nodes that the scheme updates."""
        padded = self._padded(state, self._ends)
        differences = torch.conv1d(padded.reshape(-1, 1, padded.shape[-1]), self._stencils)
        factors = self._factors(self._plain, self._of_field, state[..., None, self.updated])
        return (differences.view(*state.shape[:-1], *differences.shape[1:]) * factors).sum(-2)

    def _factors(self, plain: Tensor, of_field: Tensor, interior: Tensor) -> Tensor:
        return torch.addcmul(plain, of_field, interior) if self._nonlinear else plain

    def with_ends(
        self, interior: Tensor, left: Tensor | None, right: Tensor | None, *, ends: _Ends | None = None
    ) -> Tensor:
        if self._periodic:
            return interior
        ends = ends or self._ends
        left = _product(interior, ends.left_outlet) if left is None else left
        right = _product(interior, ends.right_outlet) if right is None else right
        return torch.cat([left, interior, right], -1)

    def _padded(self, state: Tensor, ends: _Ends) -> Tensor:
        left, right = self._reach
        if self._periodic:
            return torch.cat([state[..., -left:], state, state[..., :right]], -1)
        before = [_product(state, ends.left_ghosts)] if left > 1 else []
        after = [_product(state, ends.right_ghosts)] if right > 1 else []
        return torch.cat([*before, state, *after], -1) if before or after else state

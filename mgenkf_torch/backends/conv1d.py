"""The differentiable back end: every step is one `conv1d` over the whole ensemble, on any device."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.structure import Structure
from mgenkf_torch.devices import PerDevice, ieee_float32
from mgenkf_torch.numerics.boundaries import GHOST_POINTS, Outlet, ghost_weights
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import TermShape


class _Weights(NamedTuple):
    stencils: Tensor
    left_ghosts: Tensor
    right_ghosts: Tensor
    left_outlet: Tensor
    right_outlet: Tensor


@functools.cache
def _weights(structure: Structure) -> PerDevice[_Weights]:
    left, right = structure.reach
    stencils = np.zeros((len(structure.terms), 1, left + 1 + right))
    for row, shape in enumerate(structure.terms):
        for offset, weight in shape.stencil:
            stencils[row, 0, left + offset] = weight
    ghosts = [
        np.reshape([ghost_weights(distance) for distance in range(1, extent)], (-1, GHOST_POINTS)).T
        for extent in (left, right)
    ]
    outlets = [np.reshape(Outlet(points).weights if points else [], (-1, 1)) for points in structure.outlets]
    arrays = (stencils, ghosts[0][:, ::-1], ghosts[1][::-1], outlets[0], outlets[1][::-1])
    return PerDevice(
        lambda dtype, device: _Weights(*(torch.tensor(a.copy(), dtype=dtype, device=device) for a in arrays))
    )


class Conv1dStepper:
    """Executes merged terms on tensors `(..., nodes)`."""

    def __init__(self, structure: Structure, terms: Mapping[TermShape, Value], like: Tensor) -> None:
        self._structure = structure
        self._reach = structure.reach
        self._weights = _weights(structure).like(like)
        self._updated = slice(None) if structure.periodic else slice(1, -1)
        self._coefficients = [self._on_updated_nodes(value, like) for value in terms.values()]

    def _on_updated_nodes(self, value: Value, like: Tensor) -> Value:
        if not isinstance(value, Tensor):
            return value
        return (value[..., self._updated] if value.shape[-1:] == like.shape[-1:] else value).to(like)

    def __call__(self, state: Tensor, steps: int, left: Tensor | None, right: Tensor | None) -> Tensor:
        """`left` and `right` hold a prescribed end's value after each step, `(..., steps)`."""
        ends = [
            [None] * steps if values is None else values.expand(*state.shape[:-1], steps).split(1, -1)
            for values in (left, right)
        ]
        with ieee_float32():
            for left_value, right_value in zip(*ends, strict=True):
                state = self.step(state, left_value, right_value)
        return state

    def step(self, state: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
        return self.with_ends(state[..., self._updated] + self.increment(state), left, right)

    def increment(self, state: Tensor) -> Tensor:
        """The sum of the terms on the nodes that the scheme updates."""
        padded = self._padded(state)
        differences = torch.conv1d(padded.reshape(-1, 1, padded.shape[-1]), self._weights.stencils)
        centre = state[..., self._updated]
        total = None
        for shape, coefficient, difference in zip(
            self._structure.terms, self._coefficients, differences.unbind(1), strict=True
        ):
            term = difference.reshape(centre.shape) * coefficient
            term = term * centre if shape.times_field else term
            total = term if total is None else total + term
        assert total is not None
        return total

    def with_ends(self, interior: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
        if self._structure.periodic:
            return interior
        left_points, right_points = self._structure.outlets
        if left is None:
            left = interior[..., :left_points] @ self._weights.left_outlet
        if right is None:
            right = interior[..., -right_points:] @ self._weights.right_outlet
        return torch.cat([left, interior, right], -1)

    def _padded(self, state: Tensor) -> Tensor:
        left, right = self._reach
        if self._structure.periodic:
            return torch.cat([state[..., -left:], state, state[..., :right]], -1)
        before = [state[..., :GHOST_POINTS] @ self._weights.left_ghosts] if left > 1 else []
        after = [state[..., -GHOST_POINTS:] @ self._weights.right_ghosts] if right > 1 else []
        return torch.cat([*before, state, *after], -1) if before or after else state

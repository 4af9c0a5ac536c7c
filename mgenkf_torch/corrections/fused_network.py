"""Runs the built-in network through its compiled kernels, with autograd where it is needed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mgenkf_torch.backends.fused import as_rows
from mgenkf_torch.corrections import network_kernels
from mgenkf_torch.corrections.network import ConvNet
from mgenkf_torch.kernels.simd import VECTOR_BYTES, aligned_zeros
from mgenkf_torch.numerics.model import Value


class FusedNetwork:
    """`state + fraction * increment` for one ψ, whose net weights begin at `offset`."""

    def __init__(
        self, net: ConvNet, psi: Tensor, offset: int, positions: np.ndarray, free: np.ndarray, conservative: bool
    ) -> None:
        self._psi, self._weights = psi, psi.numpy(force=True)
        layers = []
        for layer in net.layers:
            layers.append((offset, layer.shape[1] - 1, layer.shape[0]))
            offset += layer.numel()
        layout = np.array([net.kernel, offset, net.periodic[0], conservative], dtype=np.int64)
        dtype, lanes = self._weights.dtype, VECTOR_BYTES // psi.element_size()
        self._fixed = (positions.astype(dtype), free.astype(dtype), np.array(layers, dtype=np.int64), layout)
        pitch, units = -(-len(free) // lanes) * lanes, max(max(layer[1:]) for layer in layers) + 7
        self._scratch = (np.zeros(pitch + net.kernel, dtype), aligned_zeros((len(layers) + 1, units, pitch), dtype))

    def __call__(self, state: Tensor, extras: Sequence[Value], fraction: float) -> Tensor:
        if torch.is_grad_enabled() and (state.requires_grad or self._psi.requires_grad):
            return _Increment.apply(self, extras, fraction, state, self._psi)
        return self.forward(self.arguments(state, extras, fraction), state.shape)

    def arguments(self, state: Tensor, extras: Sequence[Value], fraction: float) -> tuple[Any, ...]:
        leading = tuple(state.shape[:-1])
        rows = as_rows(state.numpy(force=True), leading)
        columns = np.empty((*leading, len(extras)), rows.dtype)
        for column, value in enumerate(extras):
            columns[..., column : column + 1] = value.numpy() if isinstance(value, Tensor) else value
        columns = columns.reshape(len(rows), len(extras))
        return (rows, columns, as_rows(self._weights, leading), *self._fixed, fraction, *self._scratch)

    @staticmethod
    def forward(arguments: tuple[Any, ...], shape: torch.Size) -> Tensor:
        out = np.empty_like(arguments[0])
        network_kernels.forward(*arguments, out)
        return torch.from_numpy(out.reshape(shape))


class _Increment(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, network: FusedNetwork, extras: Sequence[Value], fraction: float, state: Tensor, psi: Tensor
    ) -> Tensor:
        context.arguments, context.psi_shape = network.arguments(state, extras, fraction), psi.shape
        context.save_for_backward(state)
        return network.forward(context.arguments, state.shape)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (state,), (rows, _, weights, *_) = context.saved_tensors, context.arguments
        seeds = np.array(gradient.numpy(force=True), order="C").reshape(rows.shape)
        state_gradient, psi_gradient = seeds.copy(), np.zeros_like(weights)
        network_kernels.backward(*context.arguments, seeds, state_gradient, psi_gradient)
        shape = context.psi_shape if weights.size == context.psi_shape.numel() else (*state.shape[:-1], -1)
        psi = torch.from_numpy(psi_gradient.reshape(shape)).sum_to_size(context.psi_shape)
        return None, None, None, torch.from_numpy(state_gradient.reshape(state.shape)), psi

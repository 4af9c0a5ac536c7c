"""The built-in networks: one convolution, then pointwise layers."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from mgenkf_torch.backends.conv1d import ieee_convolutions
from mgenkf_torch.corrections.channels import Channels
from mgenkf_torch.devices import constant
from mgenkf_torch.randomness import generator

_NUMBERS_TO_CALIBRATE = 1 << 24
# Beside the strongest feature, and in standard deviations.
_FAINTEST_FEATURE, _LARGEST_FEATURE = 0.01, 4.0


def activation(values: Tensor) -> Tensor:
    """Shaped like tanh, from two parabolas. It is bounded, so no input can make the increment large."""
    clipped = values.clamp(-2, 2)
    return clipped - clipped * clipped.abs() / 4


def padded(fields: Tensor, reach: int, periodic: Sequence[bool]) -> Tensor:
    """Extends each spatial axis by wrapping around, or by repeating the end value."""
    for axis, wraps in enumerate(periodic, -len(periodic)):
        nodes = fields.shape[axis]
        index = torch.arange(-reach, nodes + reach, device=fields.device)
        fields = fields.index_select(axis, index % nodes if wraps else index.clamp(0, nodes - 1))
    return fields


class ConvNet(nn.Module):
    """Maps `(sample, inputs, *nodes)` to `(sample, outputs, *nodes)`, and is zero at the start.

    The first `grid.variables` inputs pass through the convolution; the rest (position, parameters)
    enter the first layer pointwise. With `depth = 0` the net is one learned linear stencil.
    """

    features_per_unit = 1

    def __init__(
        self, grid: Channels, inputs: int, outputs: int, width: int, depth: int, kernel: int, seed: int
    ) -> None:
        super().__init__()
        self.variables, self.periodic, self.kernel = grid.variables, grid.periodic, kernel
        self.taps = grid.variables * kernel**grid.dimensions
        sizes = [self.taps + inputs - grid.variables, *[width] * depth, outputs]
        random = generator(seed, "network weights")
        self.layers = nn.ParameterList()
        for layer, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes)):
            fan_out *= self.features_per_unit if layer < depth else 1
            # The last column is the bias.
            weights = torch.from_numpy(random.standard_normal((fan_out, fan_in + 1))) / math.sqrt(fan_in + 1)
            self.layers.append(nn.Parameter(weights * (layer < depth)))

    def _stencils(self, weights: Tensor) -> Tensor:
        return weights

    def _activation(self, hidden: Tensor) -> Tensor:
        return activation(hidden)

    def _convolved(self, fields: Tensor, stencils: Tensor, bias: Tensor | None) -> Tensor:
        dimensions = len(self.periodic)
        convolve = (torch.conv1d, torch.conv2d, torch.conv3d)[dimensions - 1]
        stencils = stencils.reshape(-1, self.variables, *[self.kernel] * dimensions)
        with ieee_convolutions():
            return convolve(padded(fields, self.kernel // 2, self.periodic), stencils, bias).flatten(2)

    def forward(self, inputs: Tensor) -> Tensor:
        first, *others = self.layers
        hidden = self._convolved(inputs[:, : self.variables], self._stencils(first[:, : self.taps]), first[:, -1])
        if inputs.shape[1] > self.variables:
            hidden = hidden + first[:, self.taps : -1] @ inputs[:, self.variables :].flatten(2)
        for layer in others:
            hidden = layer[:, :-1] @ self._activation(hidden) + layer[:, -1:]
        return hidden.unflatten(2, inputs.shape[2:])


class ProductNet(ConvNet):
    """For flows, whose missing stresses are quadratic: each unit is the product of two features.

    The stencils are sums of orthogonal polynomials, each scaled to its size in the data. Otherwise the small
    scales, which matter the most here, would need weights that nearly cancel.
    """

    features_per_unit = 2
    feature_scale: Tensor

    def __init__(
        self, grid: Channels, inputs: int, outputs: int, width: int, depth: int, kernel: int, seed: int
    ) -> None:
        super().__init__(grid, inputs, outputs, width, depth, kernel, seed)
        along = np.linalg.qr(np.vander(np.linspace(-1, 1, kernel), increasing=True))[0]
        along = (along * np.sign(along[-1])).T
        self._basis = constant(functools.reduce(np.kron, [np.eye(self.variables), *[along] * grid.dimensions]))
        self.register_buffer("feature_scale", torch.ones(self.taps, dtype=torch.float64))

    def feature_scale_of(self, fields: Tensor) -> Tensor:
        sample = fields[:: max(1, fields[:, 0].numel() * self.taps // _NUMBERS_TO_CALIBRATE)]
        power = self._convolved(sample, self._basis.like(fields), None).square().mean((0, 2))
        return (power + _FAINTEST_FEATURE**2 * power.max().clamp(min=1)).rsqrt()

    def _stencils(self, weights: Tensor) -> Tensor:
        return (weights * self.feature_scale) @ self._basis.like(weights)

    def _activation(self, hidden: Tensor) -> Tensor:
        first, second = hidden.clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE).chunk(2, -2)
        return first * second

"""The built-in networks: one convolution, then pointwise layers."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from mgenkf_torch.corrections.channels import Channels
from mgenkf_torch.devices import constant, ieee_float32
from mgenkf_torch.numerics.tensors import padded
from mgenkf_torch.randomness import generator

_NUMBERS_TO_CALIBRATE = 1 << 24
# Beside the strongest feature, and in standard deviations.
_FAINTEST_FEATURE, _LARGEST_FEATURE = 0.01, 4.0


def activation(values: Tensor) -> Tensor:
    """Shaped like tanh, from two parabolas. It is bounded, so no input can make the increment large."""
    clipped = values.clamp(-2, 2)
    return clipped - clipped * clipped.abs() / 4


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
        with ieee_float32():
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
        """For `(experiment, sample, variable, *nodes)`."""
        sample = fields[:, :: max(1, fields[0, :, 0].numel() * self.taps // _NUMBERS_TO_CALIBRATE)]
        features = self._convolved(sample.flatten(0, 1), self._basis.like(fields), None)
        power = features.unflatten(0, sample.shape[:2]).square().mean((1, 3))
        return (power + _FAINTEST_FEATURE**2 * power.amax(1, keepdim=True).clamp(min=1)).rsqrt()

    def _stencils(self, weights: Tensor) -> Tensor:
        return (weights * self.feature_scale) @ self._basis.like(weights)

    def _activation(self, hidden: Tensor) -> Tensor:
        first, second = hidden.clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE).chunk(2, -2)
        return first * second

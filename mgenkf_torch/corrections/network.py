"""The built-in network: one convolution, then pointwise layers."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mgenkf_torch.backends.conv1d import ieee_convolutions
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.randomness import generator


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

    def __init__(self, grid: Grid, inputs: int, outputs: int, width: int, depth: int, kernel: int, seed: int) -> None:
        super().__init__()
        self.variables, self.periodic, self.kernel = grid.variables, grid.periodic, kernel
        self.taps = grid.variables * kernel**grid.dimensions
        sizes = [self.taps + inputs - grid.variables, *[width] * depth, outputs]
        random = generator(seed, "network weights")
        self.layers = nn.ParameterList()
        for layer, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes)):
            # The last column is the bias.
            weights = torch.from_numpy(random.standard_normal((fan_out, fan_in + 1))) / math.sqrt(fan_in + 1)
            self.layers.append(nn.Parameter(weights * (layer < depth)))

    def forward(self, inputs: Tensor) -> Tensor:
        first, *others = self.layers
        dimensions = len(self.periodic)
        stencils = first[:, : self.taps].reshape(-1, self.variables, *[self.kernel] * dimensions)
        convolve = (torch.conv1d, torch.conv2d, torch.conv3d)[dimensions - 1]
        with ieee_convolutions():
            hidden = convolve(
                padded(inputs[:, : self.variables], self.kernel // 2, self.periodic), stencils, first[:, -1]
            )
        hidden = hidden.flatten(2)
        if inputs.shape[1] > self.variables:
            hidden = hidden + first[:, self.taps : -1] @ inputs[:, self.variables :].flatten(2)
        for layer in others:
            hidden = layer[:, :-1] @ activation(hidden) + layer[:, -1:]
        return hidden.unflatten(2, inputs.shape[2:])

"""A state as the picture that a convolution takes, and a picture as an increment of the state."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant
from mgenkf_torch.errors import InputError
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.space import Space, lattice_points


class Channels:
    """Pictures are `(sample, variable, *nodes)`. Of a flow they hold the velocity on each cell's low faces."""

    def __init__(self, space: Space) -> None:
        self._space, self.periodic, self.dimensions = space, space.periodic, space.dimensions
        if isinstance(space, Grid):
            self.variables, self.nodes, axes = space.variables, space.nodes, space.axes
        elif isinstance(space, StaggeredGrid):
            self.variables, self.nodes, axes = space.dimensions, space.cells, list(space.centres)
            free = space.perturbable()
            free[space.faces.outflow.entries] = False
            self._free = constant(free)
        else:
            raise InputError("a convolutional net needs a grid; use a Grid or a StaggeredGrid")
        self.positions: np.ndarray = 2 * (lattice_points(axes) - space.domain[:, 0]).T / space.lengths[:, None] - 1

    def pictures(self, state: Tensor) -> Tensor:
        space = self._space
        if not space.constrained:
            return state.reshape(-1, self.variables, *self.nodes)
        faces = list(space.fields(state.reshape(-1, space.size)).values())[: self.variables]
        return torch.stack([each.narrow(axis + 1, 0, self.nodes[axis]) for axis, each in enumerate(faces)], 1)

    def increment(self, pictures: Tensor, state: Tensor) -> Tensor:
        space, pad = self._space, torch.nn.functional.pad
        if not space.constrained:
            return pictures.reshape(state.shape)
        faces = [
            each if space.periodic[axis] else pad(each, [0, 0] * (space.dimensions - axis - 1) + [0, 1])
            for axis, each in enumerate(pictures.reshape(-1, self.variables, *self.nodes).unbind(1))
        ]
        flat = pad(torch.cat([each.flatten(1) for each in faces], 1), (0, space.size - space.evolved))
        return space.admissible(flat * self._free.like(flat)).reshape(state.shape)

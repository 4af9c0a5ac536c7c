"""Readings that are means or integrals over boxes."""

import functools

import numpy as np
from scipy.special import roots_legendre
from torch import Tensor

from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.space import LinearMap, Space, lattice_points


def over_boxes(
    grid: Space, centres: np.ndarray, extents: np.ndarray, variables: np.ndarray, integral: bool
) -> LinearMap:
    """By Gauss's rule with a point for each cell. A box without width along an axis is a line or a plane."""
    slack = np.where(grid.periodic, np.inf, 1e-9 * grid.lengths)
    outside = (centres - extents / 2 < grid.domain[:, 0] - slack) | (centres + extents / 2 > grid.domain[:, 1] + slack)
    for centre in centres[outside.any(1)][:1]:
        raise InputError(f"the box around {centre.tolist()} reaches out of the domain; lower its extent")
    points, weights = [], []
    for centre, extent in zip(centres, extents, strict=True):
        nodes, shares = zip(*map(roots_legendre, 1 + np.ceil(extent / grid.cell_size).astype(int)), strict=True)
        points.append(centre + lattice_points(nodes) * extent / 2)
        size = extent[extent > 0].prod() if integral else 1.0
        weights.append(functools.reduce(np.multiply.outer, shares).ravel() * size / 2**grid.dimensions)
    owners = np.repeat(np.arange(len(centres)), list(map(len, points)))
    sample = grid.sampler(np.concatenate(points), variables[owners])
    owner, weight = indices_on_device(owners), constant(np.concatenate(weights))

    def summed(field: Tensor) -> Tensor:
        zeros = field.new_zeros(*field.shape[:-1], len(centres))
        return zeros.index_add(-1, owner.like(field), sample(field) * weight.like(field))

    return summed

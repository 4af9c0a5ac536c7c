"""Restriction and prolongation along one axis of a staggered grid. Both keep a field divergence-free."""

import numpy as np

from mgenkf_torch.numerics.interpolation import Stencils, lagrange_weights

_POINTS = 6


def restriction_stencils(cells: int, wraps: bool, ratio: int, on_edges: bool) -> Stencils:
    """Edges are shared; a coarse cell takes the mean of its fine ones."""
    width = 1 if on_edges else ratio
    indices = ratio * np.arange(cells + (on_edges and not wraps))[:, None] + np.arange(width)
    return indices, np.full(indices.shape, 1 / width)


def prolongation_stencils(cells: int, wraps: bool, ratio: int, on_edges: bool) -> Stencils:
    """Edge values are interpolated. Cell means are the slope of their running sum, interpolated the same way."""
    points = min(_POINTS, cells + 1)
    places = np.arange(cells * ratio + (on_edges and not wraps))
    first = places // ratio - (points - 1) // 2
    first = first if wraps else first.clip(0, cells + 1 - points)
    weights = lagrange_weights(places / ratio - first, points)
    if not on_edges:
        slopes = (lagrange_weights((places + 1) / ratio - first, points) - weights) * ratio
        weights = -slopes.cumsum(1)[:, :-1]
    indices = first[:, None] + np.arange(weights.shape[1])
    return indices % cells if wraps else indices, weights

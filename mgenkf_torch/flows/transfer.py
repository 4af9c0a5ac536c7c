"""Restriction and prolongation between staggered grids. Both keep a field divergence-free."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from mgenkf_torch.devices import indices_on_device
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.interpolation import SeparableMap, Stencils, lagrange_weights
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.numerics.transfer import nesting_ratios, variable_by_variable

if TYPE_CHECKING:
    from mgenkf_torch.flows.grid import StaggeredGrid

_POINTS = 6


def _down(cells: int, wraps: bool, ratio: int, on_edges: bool) -> Stencils:
    """Edges are shared; a coarse cell takes the mean of its fine ones."""
    width = 1 if on_edges else ratio
    indices = ratio * np.arange(cells + (on_edges and not wraps))[:, None] + np.arange(width)
    return indices, np.full(indices.shape, 1 / width)


def _up(cells: int, wraps: bool, ratio: int, on_edges: bool) -> Stencils:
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


def _mapping(source: StaggeredGrid, target: StaggeredGrid, coarse: StaggeredGrid, ratios: list[int]) -> LinearMap:
    rule = _up if source is coarse else _down
    maps: list[LinearMap] = []
    for number, variable in enumerate(source.layout):
        stencils = [
            rule(coarse.cells[axis], coarse.periodic[axis], ratios[axis], axis == number)
            for axis in range(len(variable.axes))
        ]
        maps.append(SeparableMap(variable.shape, stencils) if stencils else torch.clone)
    if "p" in source.names and source.nearest_fluid_cell is not None:
        pressure, fluid = maps[source.dimensions], indices_on_device(source.nearest_fluid_cell)
        maps[source.dimensions] = lambda part: pressure(part[..., fluid.like(part)])
    mapping = variable_by_variable(source, maps)
    # The two grids see a solid differently.
    return (lambda field: target.admissible(mapping(field))) if target.bodies else mapping


def between_flows(fine: StaggeredGrid, coarse: StaggeredGrid, average: bool) -> tuple[LinearMap, LinearMap]:
    ratios = nesting_ratios(fine, coarse)
    for key in ("sides", "obstacles"):
        require(fine.describe()[key] == coarse.describe()[key], f"the grids' {key} differ; give both the same")
    return _mapping(fine, coarse, coarse, ratios), _mapping(coarse, fine, coarse, ratios)

"""Moving flat fields between a fine and a coarse space."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.errors import InputError, require, require_choice
from mgenkf_torch.numerics.grid import Grid, UniformSpace
from mgenkf_torch.numerics.interpolation import SeparableMap, SparseMap, Stencils, axis_stencils
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.space import LinearMap, Space, lattice_points


class Transfer:
    """`restrict` (Π_C) and `prolong` (Π_F) on flat fields. A subclass may define its own two.

    | Space | `restrict` | `prolong` |
    |---|---|---|
    | `Grid` | The shared nodes; with `restriction="average"`, a weighted mean around them | Cubics |
    | `StaggeredGrid` | The mean over each face | Quintics that keep each face's flux and zero divergence |
    | `Mesh` | The mean over the fine cells nearest to a coarse one | A plane through the nearest cells |
    | A `Mesh` and a coarse grid | The mean over each coarse face or cell | The grid's own interpolation |
    """

    def __init__(self, fine: Space, coarse: Space, *, restriction: str = "auto") -> None:
        require_choice("restriction", restriction, ("auto", "inject", "average"))
        require(
            type(fine) is type(coarse) or (isinstance(fine, Mesh) and isinstance(coarse, UniformSpace)),
            f"{fine} and {coarse} differ in kind; use one kind, or pass a transfer",
        )
        require(restriction != "inject" or isinstance(fine, Grid), "only a Grid has shared nodes; use average")
        self._restrict, self._prolong = transfer_maps(fine, coarse, restriction == "average")

    def restrict(self, field: Tensor) -> Tensor:
        """Flat fields of the fine space on the coarse one."""
        return self._restrict(field)

    def prolong(self, field: Tensor) -> Tensor:
        """Flat fields of the coarse space on the fine one."""
        return self._prolong(field)


class SameSpace(Transfer):
    def __init__(self) -> None:
        self._restrict = self._prolong = torch.clone


@functools.singledispatch
def transfer_maps(fine: Space, coarse: Space, average: bool) -> tuple[LinearMap, LinearMap]:
    """Restriction and prolongation. Each kind of space registers its own."""
    raise InputError(f"there is no default transfer for {type(fine).__name__}; pass a transfer")


def nesting_ratios(fine: UniformSpace, coarse: UniformSpace) -> list[int]:
    require(
        (fine.periodic, fine.names) == (coarse.periodic, coarse.names)
        and np.allclose(fine.domain, coarse.domain, rtol=1e-12, atol=1e-12 * fine.lengths.max()),
        f"{fine} and {coarse} do not nest; give them the same domain, periodicity and variables",
    )
    require(
        all(many % few == 0 for many, few in zip(fine.cells, coarse.cells, strict=True)),
        f"grids of {list(fine.cells)} and {list(coarse.cells)} cells do not nest; "
        "make the fine count a multiple of the coarse one",
    )
    return [many // few for many, few in zip(fine.cells, coarse.cells, strict=True)]


def variable_by_variable(source: Space, maps: Sequence[LinearMap]) -> LinearMap:
    if len(maps) == 1:
        return maps[0]
    return lambda field: torch.cat([each(part) for each, part in zip(maps, source.split(field), strict=True)], -1)


def resampling(source: Space, target: Space) -> LinearMap:
    """Interpolates each variable to the target's positions. The spaces need not nest."""
    if source is target and isinstance(source, Mesh):
        return torch.clone
    if isinstance(source, Mesh) and isinstance(target, UniformSpace) and target.constrained:
        return _between_mesh_and_grid(source, target)[0]
    require(
        source.names == target.names,
        f"one space has the variables {source.names} and the other {target.names}; give both the same",
    )
    if isinstance(source, Mesh) or not all(each.axes for each in (source.layout[0], target.layout[0])):
        return source.sampler(target.coordinates, target.entry_variables)
    maps: list[LinearMap] = []
    for given, wanted in zip(source.layout, target.layout, strict=True):
        stencils = list(map(axis_stencils, given.axes, source.periodic, wanted.axes))
        if len(stencils) == 1:
            maps.append(SparseMap(*stencils[0], given.size))
        else:
            maps.append(SeparableMap(given.shape, stencils) if stencils else torch.clone)
    return variable_by_variable(source, maps)


def _node_means(nodes: int, wraps: bool, ratio: int) -> Stencils:
    """Over one coarse cell's width. An end node keeps its value, which may be prescribed."""
    offsets = np.arange(-(ratio // 2), ratio // 2 + 1)
    centres = np.arange(0, nodes, ratio)[:, None]
    weights = np.tile(np.where(2 * np.abs(offsets) == ratio, 0.5, 1) / ratio, (len(centres), 1))
    if not wraps:
        weights[[0, -1]] = offsets == 0
    return (centres + offsets) % nodes, weights


@transfer_maps.register
def _between_grids(fine: Grid, coarse: Grid, average: bool) -> tuple[LinearMap, LinearMap]:
    ratios = nesting_ratios(fine, coarse)
    if not average:
        return resampling(fine, coarse), resampling(coarse, fine)
    means = SeparableMap(fine.nodes, list(map(_node_means, fine.nodes, fine.periodic, ratios)))
    return variable_by_variable(fine, [means] * fine.variables), resampling(coarse, fine)


def _between_mesh_and_grid(fine: Mesh, coarse: UniformSpace) -> tuple[LinearMap, LinearMap]:
    """What the grid holds beyond the mesh's variables, such as forces, is restricted to zero."""
    shared = [each for each in coarse.layout if each.axes]
    require(
        fine.names == [each.name for each in shared] and fine.dimensions == coarse.dimensions,
        f"the mesh has {fine.names} in {fine.dimensions} dimensions, and the grid {coarse.names} in "
        f"{coarse.dimensions}; give both the same",
    )
    require(
        (np.abs(fine.domain - coarse.domain) <= np.array(coarse.spacing)[:, None] / 2).all(),
        f"the mesh fills {fine.domain.round(9).tolist()} and the grid {coarse.domain.tolist()}; "
        "give the grid that domain",
    )
    means: list[LinearMap] = []
    for number, variable in enumerate(shared):
        # A staggered component is a mean over its face, which has no depth.
        flat = [coarse.constrained and axis == number for axis in range(coarse.dimensions)]
        shifts = [
            np.zeros(1) if thin else np.array([-1, 0, 1]) * step / 3
            for thin, step in zip(flat, coarse.spacing, strict=True)
        ]
        points = (variable.points[:, None] + lattice_points(shifts)).reshape(-1, coarse.dimensions)
        indices, weights = fine.tame_stencils(points.clip(*fine.domain.T))
        shape = variable.size, -1
        means.append(
            SparseMap(indices.reshape(shape), weights.reshape(shape) * variable.size / len(points), len(fine.centres))
        )
    mean, rest = variable_by_variable(fine, means), coarse.size - sum(each.size for each in shared)

    def restrict(field: Tensor) -> Tensor:
        return coarse.admissible(torch.nn.functional.pad(mean(field), (0, rest)))

    return restrict, coarse.sampler(fine.coordinates, fine.entry_variables)


@transfer_maps.register
def _between_meshes(fine: Mesh, coarse: Space, average: bool) -> tuple[LinearMap, LinearMap]:
    if isinstance(coarse, UniformSpace):
        return _between_mesh_and_grid(fine, coarse)
    assert isinstance(coarse, Mesh)
    require(fine.names == coarse.names, f"{fine} and {coarse} have different variables; give both the same")
    widest = coarse.tree.query(coarse.centres, 2)[0].max()
    require(
        fine.dimensions == coarse.dimensions
        and (np.abs(fine.domain - coarse.domain) <= widest + 0.02 * fine.lengths[:, None]).all(),
        f"the fine mesh fills {fine.domain.round(9).tolist()} and the coarse one {coarse.domain.round(9).tolist()}; "
        "give both one domain (for a case, list all that makes its mesh under coarse.prepare)",
    )
    owners = coarse.tree.query(fine.centres)[1]
    # A coarse cell that is nearest to no fine one takes the value of the fine cell nearest to it.
    empty = np.setdiff1d(np.arange(len(coarse.centres)), owners)
    cells = np.concatenate([np.arange(len(owners)), fine.tree.query(coarse.centres[empty])[1]])
    owners = np.concatenate([owners, empty])
    shares = constant(fine.volumes[cells] / np.bincount(owners, fine.volumes[cells])[owners])
    sources, targets = indices_on_device(cells), indices_on_device(owners)

    def mean(part: Tensor) -> Tensor:
        weighted = part[..., sources.like(part)] * shares.like(part)
        return part.new_zeros(*part.shape[:-1], len(coarse.centres)).index_add(-1, targets.like(part), weighted)

    plane = SparseMap(*coarse.stencils(fine.centres), len(coarse.centres))
    count = len(fine.layout)
    return variable_by_variable(fine, [mean] * count), variable_by_variable(coarse, [plane] * count)

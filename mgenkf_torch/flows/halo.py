"""The values around the box that make one stencil serve every face."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mgenkf_torch.flows.sides import Inflow, Outflow, Side, Signal, Wall
from mgenkf_torch.flows.traces import TracedSide
from mgenkf_torch.numerics.grid import UniformSpace

HALO = 2
Sides = Mapping[tuple[int, int], Side]


class Ghosts(NamedTuple):
    """Each is `sign` times its source, plus twice the sliding velocity numbered `slide`.

    Indices are `(ghost, dimension)`, and run from -HALO to cells + HALO.
    """

    indices: np.ndarray
    sources: np.ndarray
    sign: np.ndarray
    slide: np.ndarray


def slides(sides: Sides) -> dict[tuple[int, ...], Signal]:
    """The velocities along the sides, by axis, end and component. They are numbered from 1, and 0 is rest.

    A traced side has one for each index along it, which ends their keys.
    """
    uniform: dict[tuple[int, ...], Signal] = {
        (*place, component): signal
        for place, side in sides.items()
        if isinstance(side, Wall | Inflow)
        for component, signal in enumerate(side.velocity)
        if signal != 0
    }
    return uniform | {
        (*place, 1 - place[0], trace.number): trace
        for place, side in sides.items()
        if isinstance(side, TracedSide)
        for trace in side.along.signals
    }


def _along(grid: UniformSpace, sides: Sides, component: int, axis: int) -> np.ndarray:
    """Rows of source, sign and slide for each index along one axis."""
    cells, numbers = grid.cells[axis], list(slides(sides))
    rows = []
    for index in range(-HALO, cells + HALO + 1):
        end = int(index > 0)
        side, key = sides.get((axis, end)), (axis, end, component)
        if side is None or 0 <= index < cells + (component == axis):
            rows.append((index % cells if side is None else index, 1, 0))
        elif component == axis:
            rows.append((end * cells, 1, 0) if isinstance(side, Inflow | Outflow) else (2 * end * cells - index, -1, 0))
        else:
            sign = -1 if isinstance(side, Wall | Inflow) else 1
            rows.append((2 * end * cells - 1 - index, sign, numbers.index(key) + 1 if key in numbers else 0))
    return np.array(rows)


def ghosts(grid: UniformSpace, sides: Sides, component: int, reach: int = HALO) -> Ghosts:
    """Those that a stencil of this `reach` reads."""
    is_ghost = np.zeros([cells + 2 * HALO + 1 for cells in grid.cells], bool)
    is_ghost[tuple(slice(HALO - reach, HALO + cells + reach) for cells in grid.cells)] = True
    is_ghost[tuple(slice(HALO, HALO + count) for count in grid.layout[component].shape)] = False
    indices = np.argwhere(is_ghost)
    rows = np.stack([_along(grid, sides, component, axis)[each] for axis, each in enumerate(indices.T)], 1)
    sources, slide, numbers = rows[..., 0], rows[..., 2].max(1), list(slides(sides))
    for (axis, end), side in sides.items():
        if isinstance(side, TracedSide) and axis != component:
            beyond = indices[:, axis] >= HALO + grid.cells[axis] if end else indices[:, axis] < HALO
            slide[beyond] = numbers.index((axis, end, component, 0)) + 1 + sources[beyond, component]
    return Ghosts(indices - HALO, sources, rows[..., 1].prod(1), slide)

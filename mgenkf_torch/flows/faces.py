"""Sorts the faces of a staggered grid by what sets their velocity. Entries are those of the flat state."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mgenkf_torch.errors import require
from mgenkf_torch.flows.obstacles import Obstacle
from mgenkf_torch.flows.sides import Inflow, Outflow, Side, Signal, profile_values
from mgenkf_torch.flows.traces import TracedSide, face_speeds
from mgenkf_torch.numerics.grid import UniformSpace

_FEWEST_FACES = 3
_BISECTIONS = 30


class Openings(NamedTuple):
    """Faces of the box that fluid crosses."""

    entries: np.ndarray
    inner: np.ndarray
    """The next face inwards."""
    outward: np.ndarray
    """1 or -1, over the spacing: the face's area in units of a cell's volume, with the sign of leaving."""


class InflowMode(NamedTuple):
    speed: Signal
    entries: np.ndarray
    weights: np.ndarray


def _joined(parts: Sequence[Sequence[np.ndarray]], dtypes: Sequence[type]) -> list[np.ndarray]:
    return [np.concatenate([np.zeros(0, dtype), *(part[at] for part in parts)]) for at, dtype in enumerate(dtypes)]


class Faces:
    """`closed` faces lie in a wall or a solid. Of the `solid` ones, the `rim` borders on the flow."""

    def __init__(self, grid: UniformSpace, sides: Mapping[tuple[int, int], Side], bodies: Sequence[Obstacle]) -> None:
        self._grid, self._bodies = grid, bodies
        self._velocities = grid.layout[: grid.dimensions]
        self._starts = np.cumsum([0, *(each.size for each in self._velocities)])
        body = self._owners()
        is_closed, on_box = body >= 0, np.zeros(len(body), bool)
        self.modes: list[InflowMode] = []
        found: dict[type, list[Openings]] = {Inflow: [], Outflow: []}
        measured: list[tuple[np.ndarray, np.ndarray]] = []
        for (axis, end), side in sides.items():
            entries, inner = (self._layer(axis, layer) for layer in ((-1, -2) if end else (0, 1)))
            on_box[entries] = True
            if not isinstance(side, Inflow | Outflow):
                is_closed[entries] = True
                continue
            is_open = body[entries] < 0
            entries, inner = entries[is_open], inner[is_open]
            outward = np.full(len(entries), (2 * end - 1) / grid.spacing[axis])
            found[Inflow if isinstance(side, Inflow) else Outflow].append(Openings(entries, inner, outward))
            if isinstance(side, TracedSide):
                measured.append((entries, is_open))
            elif isinstance(side, Inflow):
                self.modes += self._modes(side, axis, end, entries)
        entering = any(len(mode.entries) for mode in self.modes)
        if measured:
            faces, masks = zip(*measured, strict=True)
            speeds = zip(face_speeds(grid, sides, masks), np.concatenate(faces)[:, None], strict=True)
            self.modes += [InflowMode(speed, entry, np.ones(1)) for speed, entry in speeds]
        self.inflow, self.outflow = (Openings(*_joined(parts, (int, int, float))) for parts in found.values())
        self.closed = np.flatnonzero(is_closed)
        self.solid = np.flatnonzero((body >= 0) & ~on_box)
        self.solid_body = body[self.solid]
        self.rim = self.solid
        self.fluid_cells: np.ndarray | None = None
        if bodies:
            self._find_rim(is_closed, on_box)
        self.near, self.near_body, self.friction = self._near_walls(body, on_box | is_closed)
        require(
            len(self.outflow.entries) or not entering,
            "the inflow has no way out; make a side that no obstacle covers an outflow",
        )

    def _layer(self, axis: int, layer: int) -> np.ndarray:
        variable = self._velocities[axis]
        return self._starts[axis] + np.arange(variable.size).reshape(variable.shape).take(layer, axis).ravel()

    def components(self, entries: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, entries, "right") - 1

    def indices(self, entries: np.ndarray) -> np.ndarray:
        """`(entry, dimension)`: each face is on the low side of the cell with these indices."""
        components, indices = self.components(entries), np.zeros((len(entries), self._grid.dimensions), np.int64)
        for axis, variable in enumerate(self._velocities):
            own = components == axis
            indices[own] = np.stack(np.unravel_index(entries[own] - self._starts[axis], variable.shape), -1)
        return indices

    def positions(self, entries: np.ndarray) -> np.ndarray:
        centred = np.arange(self._grid.dimensions) != self.components(entries)[:, None]
        return self._grid.domain[:, 0] + (self.indices(entries) + centred / 2) * self._grid.spacing

    def cells_beside(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat numbers of the cells below and above each face. At the box they are the same cell."""
        grid, above = self._grid, self.indices(entries)
        below = above - (np.arange(grid.dimensions) == self.components(entries)[:, None])
        modes = ["wrap" if wraps else "clip" for wraps in grid.periodic]
        low, high = (np.ravel_multi_index(tuple(each.T), grid.cells, modes) for each in (below, above))  # type: ignore[call-overload]
        return low, high

    def body_at(self, points: np.ndarray) -> np.ndarray:
        """The number of the body that holds each point, or -1. Bodies reach across periodic sides."""
        found, domain = np.full(len(points), -1, np.int32), self._grid.domain
        for number, body in enumerate(self._bodies):
            own = slice(body.dimensions)
            turns = [(-1, 0, 1) if wraps and body.may_stick_out else (0,) for wraps in self._grid.periodic[own]]
            for turn in itertools.product(*turns):
                found[body.contains(points[:, own] + self._grid.lengths[own] * turn, domain[own])] = number
        return found

    def _owners(self) -> np.ndarray:
        if not self._bodies:
            return np.full(self._starts[-1], -1, np.int8)
        owners = [self.body_at(variable.points) for variable in self._velocities]
        for number, body in enumerate(self._bodies):
            # A plate that lies between the faces across it would let the flow straight through.
            covered = [int((each == number).sum()) for each in owners]
            require(
                max(covered) >= _FEWEST_FACES and min(covered) > 0,
                f"the grid of spacing {max(self._grid.spacing):g} cannot see the obstacle {body}, which covers "
                f"{covered} faces across each axis; put it inside the domain, and refine the grid until it is one cell "
                "thick and three long",
            )
        return np.concatenate(owners)

    def _modes(self, side: Inflow, axis: int, end: int, entries: np.ndarray) -> list[InflowMode]:
        grid, points = self._grid, self.positions(entries)
        bounded = [other for other in range(grid.dimensions) if other != axis and not grid.periodic[other]]
        shares = ((points - grid.domain[:, 0]) / grid.lengths)[:, bounded]
        return [
            InflowMode(speed, entries, (1 - 2 * end) * profile_values(profile, points, shares))
            for speed, profile in side.modes
        ]

    def _find_rim(self, is_closed: np.ndarray, on_box: np.ndarray) -> None:
        cells = math.prod(self._grid.cells)
        low, high = self.cells_beside(np.flatnonzero(~is_closed))
        self.fluid_cells = fluid = np.zeros(cells, bool)
        fluid[low] = fluid[high] = True
        require(fluid.any(), "the obstacles fill the whole domain; shrink them")
        self.rim = self.solid[np.logical_or(*(fluid[each] for each in self.cells_beside(self.solid)))]
        _, regions = connected_components(coo_array((np.ones(len(low), bool), (low, high)), (cells, cells)), False)
        require(
            len(np.unique(regions[self.cells_beside(np.flatnonzero(on_box & ~is_closed))[0]])) <= 1,
            f"on the grid of spacing {max(self._grid.spacing):g} the inflow has no way out, because obstacles part "
            "the open sides from each other; leave a gap at least two cells wide",
        )

    def _near_walls(self, body: np.ndarray, fixed: np.ndarray) -> list[np.ndarray]:
        """Free faces beside a solid one, and the friction per unit viscosity that the stencil lacks there.

        The stencil takes the velocity to vanish a whole spacing h away, but the wall is at δ < h. Adding
        (1/δ - 1/h)/h makes the wall's position second order (Luchini and others, 2025).
        """
        grid, parts = self._grid, []
        for start, variable in zip(self._starts, self._velocities if self._bodies else (), strict=False):
            owner, free = (each[start : start + variable.size].reshape(variable.shape) for each in (body, ~fixed))
            for axis, sign in np.ndindex(grid.dimensions, 2):
                neighbour = np.roll(owner, 1 - 2 * sign, axis)
                if not grid.periodic[axis]:
                    np.moveaxis(neighbour, axis, 0)[-sign] = -1
                near = np.flatnonzero(free & (neighbour >= 0))
                step = (2 * sign - 1) * np.eye(grid.dimensions)[axis] * grid.spacing[axis]
                share = self._share_to_wall(self.positions(start + near), step)
                parts.append((start + near, neighbour.ravel()[near], (1 / share - 1) / grid.spacing[axis] ** 2))
        return _joined(parts, (int, int, float))

    def _share_to_wall(self, points: np.ndarray, step: np.ndarray) -> np.ndarray:
        grid, share = self._grid, np.zeros((len(points), 1))
        for halving in range(1, _BISECTIONS + 1):
            trial = points + (share + 0.5**halving) * step
            trial = np.where(grid.periodic, grid.domain[:, 0] + (trial - grid.domain[:, 0]) % grid.lengths, trial)
            share[self.body_at(trial) < 0] += 0.5**halving
        return share[:, 0] + 0.5**_BISECTIONS

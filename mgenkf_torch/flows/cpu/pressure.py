"""The projection of `flows.projection`, on padded rows and by a team of threads."""

from typing import NamedTuple

import numpy as np

from mgenkf_torch.flows.cpu.machine import first_lanes, meet, share, transpose
from mgenkf_torch.flows.cpu.transforms import Transform, transform_pair
from mgenkf_torch.kernels.simd import VECTOR_BYTES, load, quotient, store
from mgenkf_torch.native import jit_without_allocation

Team = tuple[np.ndarray, int, int]


class Rows(NamedTuple):
    """A row is the cells along the last axis. The potential is kept in units of that axis's spacing."""

    length: int
    wraps: bool
    component_size: int
    starts: np.ndarray
    """In a padded component."""
    ahead: np.ndarray
    """The next row along each leading axis, in the padded velocity."""
    pitch: int
    """Of the potential, whose first row starts one vector in."""
    behind: np.ndarray
    """The previous row along each leading axis, in the potential; beside a wall, the row itself."""
    aspect: np.ndarray
    """The last axis's spacing over each leading one's."""


class Poisson(NamedTuple):
    transforms: tuple[Transform, ...]
    """The last axis's, then the leading ones'; always three, so that one compilation serves."""
    lines: np.ndarray
    """Where the lines along each leading axis start."""
    line_counts: np.ndarray
    strides: np.ndarray
    row_eigenvalues: np.ndarray
    eigenvalues: np.ndarray


class Rim(NamedTuple):
    faces: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """The cells beside them, in the potential."""
    capacitance: np.ndarray


class Work(NamedTuple):
    """A team shares the `potential` and the gradient on the `rim`; each thread has its own `line` and `columns`."""

    potential: np.ndarray
    rim: np.ndarray
    line: np.ndarray
    columns: np.ndarray


@jit_without_allocation
def _divergence(velocity: np.ndarray, rows: Rows, potential: np.ndarray, team: Team) -> None:
    lanes, length, leading = VECTOR_BYTES // velocity.itemsize, rows.length, len(rows.aspect)
    for row in range(*share(len(rows.starts), team)):
        u, target = rows.starts[row], lanes + row * rows.pitch
        v, last = u + rows.component_size, u + leading * rows.component_size
        u_ahead, v_ahead = rows.ahead[0, row], rows.ahead[leading - 1, row]
        u_aspect, v_aspect = rows.aspect[0], rows.aspect[leading - 1]
        if rows.wraps:
            velocity[last + length] = velocity[last]
        for j in range(0, length, lanes):
            total = load(velocity, last + j + 1) - load(velocity, last + j)
            total = total + (load(velocity, u_ahead + j) - load(velocity, u + j)) * u_aspect
            if leading == 2:
                total = total + (load(velocity, v_ahead + j) - load(velocity, v + j)) * v_aspect
            store(potential, target + j, first_lanes(total, length - j))


@jit_without_allocation
def _subtract_gradient(velocity: np.ndarray, rows: Rows, potential: np.ndarray, team: Team) -> None:
    lanes, length, leading = VECTOR_BYTES // velocity.itemsize, rows.length, len(rows.aspect)
    first_row, last_row = share(len(rows.starts), team)
    for row in range(first_row, last_row):
        source = lanes + row * rows.pitch
        potential[source - 1] = potential[source + (length - 1) * rows.wraps]
    for row in range(first_row, last_row):
        u, source = rows.starts[row], lanes + row * rows.pitch
        v, last = u + rows.component_size, u + leading * rows.component_size
        u_behind, v_behind = rows.behind[0, row], rows.behind[leading - 1, row]
        u_aspect, v_aspect = rows.aspect[0], rows.aspect[leading - 1]
        for j in range(0, length, lanes):
            here = load(potential, source + j)
            change = first_lanes(here - load(potential, source + j - 1), length - j)
            store(velocity, last + j, load(velocity, last + j) - change)
            store(velocity, u + j, load(velocity, u + j) - (here - load(potential, u_behind + j)) * u_aspect)
            if leading == 2:
                store(velocity, v + j, load(velocity, v + j) - (here - load(potential, v_behind + j)) * v_aspect)


@jit_without_allocation
def _solve_rows(rows: Rows, poisson: Poisson, work: Work, team: Team) -> None:
    """Along the last axis, on a vector's worth of rows turned on its side, and two such blocks at a time."""
    potential, columns, pitch = work.potential, work.columns, rows.pitch
    lanes = VECTOR_BYTES // potential.itemsize
    blocks, half = len(poisson.row_eigenvalues) // lanes, len(columns) // 2
    for pair in range(*share((blocks + 1) // 2, team)):
        for back in (False, True):
            for which in range(0 if back else 2):
                first = lanes + min(2 * pair + which, blocks - 1) * lanes * pitch
                for j in range(0, rows.length, lanes):
                    transpose(potential, first + j, pitch, columns, which * half + j * lanes, lanes)
            transform_pair(columns, np.intp(0), half, lanes + 0 * half, poisson.transforms[0], work.line, back)
            for which in range(2):
                block = min(2 * pair + which, blocks - 1)
                if back:
                    for j in range(0, rows.length, lanes):
                        first = lanes + block * lanes * pitch
                        transpose(columns, which * half + j * lanes, lanes, potential, first + j, pitch)
                    continue
                across = load(poisson.row_eigenvalues, block * lanes)
                for k in range(rows.length):
                    at, eigenvalue = which * half + k * lanes, across + poisson.eigenvalues[k]
                    # The mean has eigenvalue zero, and so comes out as zero.
                    store(columns, at, quotient(load(columns, at) * eigenvalue, -1e-30 - eigenvalue * eigenvalue))


@jit_without_allocation
def _solve(rows: Rows, poisson: Poisson, work: Work, team: Team) -> None:
    leading = len(rows.aspect)
    for turn in range(2 * leading + 1):
        meet(team)
        if turn == leading:
            _solve_rows(rows, poisson, work, team)
            continue
        axis = min(turn, 2 * leading - turn)
        count, plan = poisson.line_counts[axis], poisson.transforms[axis + 1]
        for pair in range(*share((count + 1) // 2, team)):
            a, b = poisson.lines[axis, 2 * pair], poisson.lines[axis, min(2 * pair + 1, count - 1)]
            transform_pair(work.potential, a, b, poisson.strides[axis], plan, work.line, turn > leading)
    meet(team)


@jit_without_allocation
def project(velocity: np.ndarray, rows: Rows, poisson: Poisson, rim: Rim, work: Work, team: Team) -> None:
    """The velocity must be zero in solids and balanced at the box. It leaves solids for the caller to zero."""
    for attempt in range(2 if len(rim.faces) else 1):
        if attempt:
            for face in range(*share(len(rim.faces), team)):
                work.rim[face] = work.potential[rim.high[face]] - work.potential[rim.low[face]]
            meet(team)
            for face in range(*share(len(rim.faces), team)):
                held = rim.capacitance[face, 0] * 0
                for other in range(len(rim.faces)):
                    held += rim.capacitance[face, other] * work.rim[other]
                velocity[rim.faces[face]] = held
            meet(team)
        _divergence(velocity, rows, work.potential, team)
        _solve(rows, poisson, work, team)
    _subtract_gradient(velocity, rows, work.potential, team)
    meet(team)

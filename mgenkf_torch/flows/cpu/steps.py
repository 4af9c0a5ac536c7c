"""The time loop of `flows.torch_path`, on padded rows and by a team of threads."""

from typing import NamedTuple

import numpy as np

from mgenkf_torch.flows.cpu.machine import meet, share
from mgenkf_torch.flows.cpu.pressure import Poisson, Rim, Rows, Team, Work, project
from mgenkf_torch.flows.scheme import STAGES
from mgenkf_torch.kernels.simd import call_kernel
from mgenkf_torch.native import jit_without_allocation


class Edges(NamedTuple):
    """The lists of `Faces`, as places in the padded velocity."""

    closed: np.ndarray
    inflow: np.ndarray
    inflow_outward: np.ndarray
    mode_faces: np.ndarray
    mode_numbers: np.ndarray
    outflow: np.ndarray
    inner: np.ndarray
    outward: np.ndarray
    near: np.ndarray
    friction: np.ndarray


class Halo(NamedTuple):
    places: np.ndarray
    sources: np.ndarray
    sign: np.ndarray
    slide: np.ndarray


class Stencil(NamedTuple):
    """The addresses of the generated kernels, and what they read."""

    stage: int
    eddy: int
    eddy_rows: np.ndarray
    sizes: np.ndarray
    inverse_spacing: np.ndarray
    profiles: np.ndarray
    mode_weights: np.ndarray
    """These two have a row for each member, or one for all."""
    first_inflow_column: int
    viscosity_column: int


@jit_without_allocation
def _copy(flat: np.ndarray, padded: np.ndarray, pieces: np.ndarray, back: bool, team: Team) -> None:
    for piece in range(*share(len(pieces), team)):
        entry, place, count = pieces[piece]
        source, target = (padded[place:], flat[entry:]) if back else (flat[entry:], padded[place:])
        for j in range(count):
            target[j] = source[j]
    meet(team)


@jit_without_allocation
def _close(velocity: np.ndarray, edges: Edges) -> None:
    for face in edges.closed:
        velocity[face] = 0


@jit_without_allocation
def _admit(velocity: np.ndarray, edges: Edges, rows: Rows, poisson: Poisson, rim: Rim, work: Work, team: Team) -> None:
    if team[1] == 0:
        _close(velocity, edges)
        surplus = area = 0.0
        for face in range(len(edges.inflow)):
            surplus += velocity[edges.inflow[face]] * edges.inflow_outward[face]
        for face in range(len(edges.outflow)):
            surplus += velocity[edges.outflow[face]] * edges.outward[face]
            area += abs(edges.outward[face])
        for face in range(len(edges.outflow)):
            velocity[edges.outflow[face]] -= np.sign(edges.outward[face]) * surplus / area
    meet(team)
    project(velocity, rows, poisson, rim, work, team)
    if len(rim.faces):
        if team[1] == 0:
            _close(velocity, edges)
        meet(team)


@jit_without_allocation
def _finish_edges(
    fields: tuple[np.ndarray, np.ndarray, np.ndarray],
    kept: float,
    dt: float,
    values: tuple[np.ndarray, np.ndarray, np.ndarray],
    edges: Edges,
    stencil: Stencil,
) -> None:
    """Wall friction, outflow and inflow, after the stencil has treated every face alike."""
    (first, given, made), (before, after, mode_weights) = fields, values
    for face in range(len(edges.near)):
        rate = min(before[stencil.viscosity_column] * edges.friction[face], before[-1])
        made[edges.near[face]] -= (1 - kept) * dt * rate * given[edges.near[face]]
    leaving = area = 0.0
    for face in range(len(edges.outflow)):
        leaving += given[edges.outflow[face]] * edges.outward[face]
        area += abs(edges.outward[face])
    for face, at in enumerate(edges.outflow):
        rate = max(leaving / area, 0.0) * abs(edges.outward[face]) * (given[edges.inner[face]] - given[at])
        made[at] = kept * first[at] + (1 - kept) * (given[at] + dt * rate)
    for at in edges.inflow:
        made[at] = 0
    for face, at in enumerate(edges.mode_faces):
        made[at] += mode_weights[face] * after[stencil.first_inflow_column + edges.mode_numbers[face]]


@jit_without_allocation
def advance_members(
    states: np.ndarray,
    results: np.ndarray,
    table: np.ndarray,
    steps: int,
    dt: float,
    fields: np.ndarray,
    eddy: np.ndarray,
    pieces: np.ndarray,
    edges: Edges,
    halo: Halo,
    stencil: Stencil,
    rows: Rows,
    poisson: Poisson,
    rim: Rim,
    work: Work,
    team: Team,
) -> None:
    """One member after another, so that each stays in the cache. With no steps, they are only projected."""
    last_time = table.shape[1] - 1
    for member in range(len(states)):
        # A member that blew up may have left NaN in the padding, from where it would reach the next.
        for at in range(*share(len(work.potential), team)):
            work.potential[at] = 0
        for at in range(len(work.columns)):
            work.columns[at] = 0
        start = 0
        profiles = stencil.profiles[member % len(stencil.profiles)]
        mode_weights = stencil.mode_weights[member % len(stencil.mode_weights)]
        _copy(states[member], fields[start], pieces, False, team)
        for turn in range(max(1, 3 * steps)):
            step, stage = divmod(turn, 3)
            made = fields[start]
            if steps:
                kept, given_half, made_half = STAGES[stage]
                before = table[member, min(2 * step + given_half, last_time)]
                after = table[member, min(2 * step + made_half, last_time)]
                first, given, made = fields[start], fields[(start + stage) % 3], fields[(start + 1 + stage % 2) % 3]
                for ghost in range(*share(len(halo.places), team)):
                    value = halo.sign[ghost] * given[halo.sources[ghost]]
                    given[halo.places[ghost]] = value + before[halo.slide[ghost]] + before[halo.slide[ghost]]
                meet(team)
                for kernel, starts in ((stencil.eddy, stencil.eddy_rows), (stencil.stage, rows.starts)):
                    if kernel:
                        arrays = (first, given, made, eddy, profiles, before, stencil.inverse_spacing)
                        low, high = share(len(starts), team)
                        call_kernel(kernel, (*arrays, stencil.sizes, starts), (low, high, kept, dt))
                        meet(team)
                if team[1] == 0:
                    _finish_edges((first, given, made), kept, dt, (before, after, mode_weights), edges, stencil)
                start = (start + (stage == 2)) % 3
            _admit(made, edges, rows, poisson, rim, work, team)
        _copy(results[member], fields[start], pieces, True, team)

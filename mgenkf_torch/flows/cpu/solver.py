"""Lays a grid out for the compiled kernels, and shares their work among threads."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.flows.columns import NO_FIELDS, Columns, MemberFields
from mgenkf_torch.flows.cpu.machine import COUNTER_PITCH
from mgenkf_torch.flows.cpu.pressure import Poisson, Rim, Rows, Work
from mgenkf_torch.flows.cpu.source import kernel_source
from mgenkf_torch.flows.cpu.steps import Edges, Halo, Stencil, advance_members
from mgenkf_torch.flows.cpu.teams import crowding, run_together
from mgenkf_torch.flows.cpu.transforms import planned_transform
from mgenkf_torch.flows.faces import Faces
from mgenkf_torch.flows.halo import HALO, Sides, ghosts
from mgenkf_torch.flows.projection import Projection, laplacian_eigenvalues
from mgenkf_torch.flows.scheme import EDDY_SOURCES
from mgenkf_torch.kernels.cache import load_kernel
from mgenkf_torch.kernels.simd import VECTOR_BYTES, aligned_zeros
from mgenkf_torch.kernels.threads import kernel_threads
from mgenkf_torch.numerics.grid import UniformSpace
from mgenkf_torch.numerics.space import lattice_points

# Cell updates that repay starting a thread, and cells that repay the barriers of a stage.
_WORK_PER_THREAD, _CELLS_PER_THREAD = 200_000, 16_000
_MOST_WORK_PER_CALL = 100_000_000
_PER_MEMBER = ("profiles", "mode_weights")

_compiled_kernel = functools.cache(load_kernel)


def _row_indices(shape: Sequence[int], margin: int = 0) -> np.ndarray:
    """The indices of each row's first cell."""
    return lattice_points([*(np.arange(-margin, count + margin) for count in shape[:-1]), np.zeros(1, np.int64)])


class _Layout:
    """The tables of one grid in one dtype. Each padded row starts on a vector's boundary."""

    def __init__(self, grid: UniformSpace, sides: Sides, faces: Faces, capacitance: Tensor, dtype: np.dtype) -> None:
        self._grid, self._sides, self._faces, self.dtype = grid, sides, faces, dtype
        self.lanes = lanes = VECTOR_BYTES // dtype.itemsize
        *leading, length = grid.cells
        shape = [*(count + 2 * HALO + 1 for count in leading), self._whole_vectors(length + 2 * HALO + 1)]
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        self._origin = lanes + HALO * int(self.strides[:-1].sum())
        self.component_size = math.prod(shape) + 3 * lanes
        self._pitch = self._whole_vectors(length) + lanes
        self.pieces = self._pieces()
        self.rows, self.poisson, self.edges = self._rows(), self._poisson(), self._edges()
        low, high = (self._in_potential(*divmod(cells, length)) for cells in faces.cells_beside(faces.rim))
        aspect = grid.spacing[-1] / np.array(grid.spacing)[faces.components(faces.rim)]
        self.rim = Rim(self._placed(faces.rim), low, high, self._reals(capacitance.numpy() * aspect))
        self.halo = functools.cache(self._halo)
        self.idle_work: list[tuple[np.ndarray, ...]] = []

    def _whole_vectors(self, count: int) -> int:
        return -(-count // self.lanes) * self.lanes

    def _reals(self, values: Any) -> np.ndarray:
        return np.ascontiguousarray(values, self.dtype)

    def places(self, component: Any, indices: np.ndarray) -> np.ndarray:
        return self._origin + component * self.component_size + indices @ self.strides

    def _placed(self, entries: np.ndarray) -> np.ndarray:
        return self.places(self._faces.components(entries), self._faces.indices(entries)).astype(np.uintp)

    def _in_potential(self, row: Any, column: Any = 0) -> Any:
        return self.lanes + row * self._pitch + column

    def _pieces(self) -> np.ndarray:
        """For each row of the flat state: its first entry, its padded place and its length."""
        shapes = [variable.shape for variable in self._grid.layout[: self._grid.dimensions]]
        places = [self.places(component, _row_indices(shape)) for component, shape in enumerate(shapes)]
        lengths = np.repeat([shape[-1] for shape in shapes], list(map(len, places)))
        return np.stack([lengths.cumsum() - lengths, np.concatenate(places), lengths], 1)

    def _rows(self) -> Rows:
        grid, cells = self._grid, _row_indices(self._grid.cells)
        ahead, behind = [], []
        for axis, step in enumerate(np.eye(grid.dimensions, dtype=np.int64)[:-1]):
            wraps = grid.periodic[axis]
            ahead.append(self.places(axis, (cells + step) % grid.cells if wraps else cells + step))
            previous = (cells - step) % grid.cells if wraps else (cells - step).clip(0)
            behind.append(self._in_potential(np.ravel_multi_index(tuple(previous.T[:-1]), grid.cells[:-1])))
        aspect = self._reals(grid.spacing[-1] / np.array(grid.spacing[:-1]))
        own = (self.component_size, self.places(0, cells), np.array(ahead), self._pitch, np.array(behind), aspect)
        return Rows(grid.cells[-1], grid.periodic[-1], *own)

    def _poisson(self) -> Poisson:
        grid, leading = self._grid, self._grid.cells[:-1]
        transforms = [planned_transform(grid.cells[axis], grid.periodic[axis], self.dtype) for axis in (-1, 0, 1)]
        numbers, columns = np.arange(math.prod(leading)).reshape(leading), np.arange(0, grid.cells[-1], self.lanes)
        starts = [self._in_potential(numbers.take(0, axis).reshape(-1, 1), columns) for axis in range(len(leading))]
        counts = np.array([each.size for each in starts])
        strides = np.array([self._pitch * math.prod(leading[axis + 1 :]) for axis in range(len(leading))])
        relative = np.array(grid.spacing) / grid.spacing[-1]
        *across, along = map(laplacian_eigenvalues, grid.cells, relative, grid.periodic)
        # Rows that only fill the last vector are divided away.
        of_rows = np.full(self._whole_vectors(numbers.size), 1e15)
        of_rows[: numbers.size] = functools.reduce(np.add.outer, across).ravel()
        lines = np.array([np.resize(each, counts.max()) for each in starts])
        return Poisson(tuple(transforms), lines, counts, strides, self._reals(of_rows), self._reals(along))

    def _edges(self) -> Edges:
        faces, modes = self._faces, self._faces.modes
        return Edges(
            self._placed(faces.closed),
            self._placed(faces.inflow.entries),
            faces.inflow.outward,
            self._placed(np.concatenate([np.zeros(0, np.int64), *(mode.entries for mode in modes)])),
            np.repeat(np.arange(len(modes)), [len(mode.entries) for mode in modes]),
            self._placed(faces.outflow.entries),
            self._placed(faces.outflow.inner),
            faces.outflow.outward,
            self._placed(faces.near),
            faces.friction,
        )

    def _halo(self, reach: int) -> Halo:
        parts = []
        for component in range(self._grid.dimensions):
            around = ghosts(self._grid, self._sides, component, reach)
            parts.append((self.places(component, around.indices), self.places(component, around.sources), *around[2:]))
        places, sources, sign, slide = map(np.concatenate, zip(*parts, strict=True))
        return Halo(places.astype(np.uint32), sources.astype(np.uint32), self._reals(sign), slide.astype(np.uint16))

    def stencil(
        self, profiles: Sequence[tuple[int, np.ndarray]], inflow: dict[int, np.ndarray], eddy: np.ndarray | None
    ) -> Stencil:
        """Without kernels. `profiles` are the forces' that have one, each with its axis; see `MemberFields`."""
        grid, eddy_rows = self._grid, self.places(0, _row_indices(self._grid.cells, margin=1))
        parts = []
        for axis, values in profiles:
            shape = grid.layout[axis].shape
            parts.append((self.places(0, _row_indices(shape))[:, None] + np.arange(shape[-1]), np.atleast_2d(values)))
        if eddy is not None:
            parts.append((eddy_rows[:, None] + np.arange(-1, grid.cells[-1] + 1), eddy.reshape(len(eddy), -1)))
        rows = max((len(values) for _, values in parts), default=1)
        padded = aligned_zeros(rows * len(parts) * self.component_size, self.dtype).reshape(rows, -1)
        for number, (places, values) in enumerate(parts):
            padded[:, number * self.component_size + places.ravel()] = values
        ones = np.ones((max(map(len, inflow.values()), default=1), 1))
        modes = (ones * mode.weights * inflow.get(number, 1) for number, mode in enumerate(self._faces.modes))
        weights = np.ascontiguousarray(np.concatenate([ones[:, :0], *modes], 1))
        sizes = np.array([grid.cells[-1], self.component_size, *self.strides[:2]])
        return Stencil(0, 0, eddy_rows, sizes, self._reals(1 / np.array(grid.spacing)), padded, weights, 0, 0)

    def team_memory(self) -> tuple[np.ndarray, ...]:
        """Three velocities, the eddy viscosity, the potential and its gradient on the rim."""
        if self.idle_work:
            return self.idle_work.pop()
        fields = aligned_zeros(3 * self._grid.dimensions * self.component_size, self.dtype).reshape(3, -1)
        counts = (self.component_size, self._in_potential(len(self.poisson.row_eigenvalues)), len(self.rim.faces))
        return fields, *(aligned_zeros(count, self.dtype) for count in counts)

    def thread_memory(self) -> tuple[np.ndarray, np.ndarray]:
        counts = (4 * max(self._grid.cells), 2 * self._whole_vectors(self._grid.cells[-1]))
        line, columns = (aligned_zeros(count * self.lanes, self.dtype) for count in counts)
        return line, columns


class CpuSolver:
    """One per grid. Threads take members of their own; those left over join in on a large member."""

    def __init__(self, grid: UniformSpace, sides: Sides, faces: Faces, projection: Projection) -> None:
        self._cells = math.prod(grid.cells)
        self.layout = functools.cache(lambda dtype: _Layout(grid, sides, faces, projection.capacitance, dtype))
        self._no_stencil = functools.cache(lambda dtype: self.layout(dtype).stencil([], {}, None))

    def projected(self, velocity: Tensor) -> Tensor:
        states = velocity.reshape(-1, velocity.shape[-1]).numpy()
        table = np.zeros((len(states), 1, 1), states.dtype)
        return self.run(states, table, 0, 0.0, self._no_stencil(states.dtype), 1).reshape(velocity.shape)

    def run(self, states: np.ndarray, table: np.ndarray, steps: int, dt: float, stencil: Stencil, reach: int) -> Tensor:
        layout, states, members = self.layout(states.dtype), np.ascontiguousarray(states), len(states)
        shared = (layout.pieces, layout.edges, layout.halo(reach))
        threads = max(1, min(kernel_threads(), members * self._cells * max(1, 3 * steps) // _WORK_PER_THREAD))
        teams = max(1, min(threads, members))
        wanted_size = max(1, min(threads // teams, self._cells // _CELLS_PER_THREAD))
        memories = [layout.team_memory() for _ in range(teams)]
        while True:
            allowed = crowding.steps_for_a_team if wanted_size > 1 else 0
            # Ctrl-C is heard between calls.
            now = min(steps, allowed or max(1, _MOST_WORK_PER_CALL // (members * self._cells + 1)))
            size, results, calls = wanted_size if allowed else 1, np.empty_like(states), []
            for team, (fields, eddy, potential, rim) in enumerate(memories):
                own = slice(members * team // teams, members * (team + 1) // teams)
                counters = np.zeros((size + 1) * COUNTER_PITCH, np.int64)
                values = np.ascontiguousarray(table[own, : 2 * now + 1])
                rows = {name: each[own] for name in _PER_MEMBER if len(each := getattr(stencil, name)) > 1}
                tables = (*shared, stencil._replace(**rows), layout.rows, layout.poisson, layout.rim)
                given = (states[own], results[own], values, now, float(dt), fields, eddy, *tables)
                calls += [
                    (*given, Work(potential, rim, *layout.thread_memory()), (counters, at, size)) for at in range(size)
                ]
            run_together(advance_members, calls)
            states, steps, table = results, steps - now, table[:, min(2 * now, table.shape[1] - 1) :]
            if not steps:
                layout.idle_work += memories
                return torch.from_numpy(results)


class CpuStepper:
    """One per model. It takes the same arguments as the torch path."""

    def __init__(self, solver: CpuSolver, axes: Sequence[int], profiles: Sequence[np.ndarray | None]) -> None:
        self._solver, self._forces = solver, list(zip(axes, profiles, strict=True))
        self._shared_stencil = functools.cache(functools.partial(self._stencil, NO_FIELDS))

    def _stencil(self, fields: MemberFields, dtype: np.dtype) -> Stencil:
        shaped = []
        for number, (axis, profile) in enumerate(self._forces):
            if number in fields.forces:
                profile = fields.forces[number].numpy(force=True) * (1 if profile is None else profile)
            shaped += [] if profile is None else [(axis, profile)]
        inflow = {number: each.numpy(force=True) for number, each in fields.inflow.items()}
        eddy = None if fields.eddy is None else fields.eddy.numpy(force=True)
        return self._solver.layout(dtype).stencil(shaped, inflow, eddy)

    def advance(self, velocity: Tensor, table: Tensor, columns: Columns, steps: int, dt: float) -> Tensor:
        states, structure = velocity.numpy(), columns.structure

        def address(eddy: bool) -> int:
            lanes = VECTOR_BYTES // states.itemsize
            kernel: Any = _compiled_kernel(
                kernel_source(structure, columns.forces.start, states.dtype.name, lanes, eddy)
            )
            return kernel.address

        stencil = self._stencil(columns.fields, states.dtype) if columns.fields else self._shared_stencil(states.dtype)
        stencil = stencil._replace(
            stage=address(False),
            eddy=address(True) if EDDY_SOURCES & columns.named.keys() else 0,
            first_inflow_column=columns.inflow.start,
            viscosity_column=columns.named["viscosity"],
        )
        return self._solver.run(states, table.contiguous().numpy(), steps, dt, stencil, structure.reach)

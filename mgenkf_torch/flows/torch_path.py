"""Steps a flow with torch operations: on any device, and with gradients."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.flows.columns import Columns
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.halo import HALO, ghosts
from mgenkf_torch.flows.scheme import EDDY, EDDY_SOURCES, STAGES, View, eddy_viscosity, momentum_flux


class TorchStepper:
    """Velocities are `(row, entry)`. `values` is a row of `Columns` for each: `(row, column)`."""

    def __init__(self, grid: StaggeredGrid, profiles: Sequence[np.ndarray | None]) -> None:
        self._grid, faces = grid, grid.faces
        self._inverse_spacing = [1 / step for step in grid.spacing]
        self._padded_shape = [cells + 2 * HALO + 1 for cells in grid.cells]
        self._prepare_padding()
        self._profiles = [None if each is None else constant(each) for each in profiles]
        self._near, self._friction = indices_on_device(faces.near), constant(faces.friction)
        self._inflow = indices_on_device(faces.inflow.entries)
        modes = np.zeros((len(faces.modes), len(faces.inflow.entries)))
        places = [np.flatnonzero(np.isin(faces.inflow.entries, mode.entries)) for mode in faces.modes]
        for row, mode, own in zip(modes, faces.modes, places, strict=True):
            row[own] = mode.weights
        self._mode_places = list(map(indices_on_device, places))
        self._modes = constant(modes)
        self._outlet, self._inner = map(indices_on_device, faces.outflow[:2])
        self._outward = constant(faces.outflow.outward)

    def _prepare_padding(self) -> None:
        grid, count = self._grid, self._grid.evolved
        order = np.zeros((grid.dimensions, *self._padded_shape), np.int64)
        start, tables = 0, []
        for component, variable in enumerate(grid.layout[: grid.dimensions]):
            own = start + np.arange(variable.size).reshape(variable.shape)
            order[component][tuple(slice(HALO, HALO + length) for length in variable.shape)] = own
            around = ghosts(grid, grid.sides, component)
            order[component][tuple(around.indices.T + HALO)] = count + np.arange(len(around.sign))
            tables.append((own[tuple(around.sources.T)], around.sign, around.slide))
            start, count = start + variable.size, count + len(around.sign)
        sources, sign, slide = map(np.concatenate, zip(*tables, strict=True))
        self._order, self._sources, self._slide = map(indices_on_device, (order.ravel(), sources, slide))
        self._sign = constant(sign)

    def _padded(self, velocity: Tensor, values: Tensor) -> tuple[Tensor, ...]:
        around = velocity.index_select(1, self._sources.like(velocity)) * self._sign.like(velocity)
        around = torch.add(around, values.index_select(1, self._slide.like(velocity)), alpha=2)
        padded = torch.cat([velocity, around], 1).gather(1, self._order.like(velocity).expand(len(velocity), -1))
        return padded.unflatten(1, (-1, *self._padded_shape)).unbind(1)

    @staticmethod
    def _view(fields: dict[int | str, Tensor], first: int, counts: Sequence[int]) -> View:
        def at(field: int | str, offset: np.ndarray) -> Tensor:
            starts = (offset + first + (1 if field == EDDY else HALO)).tolist()
            return fields[field][(slice(None), *map(slice, starts, np.add(starts, counts).tolist()))]

        return at

    def transport(self, velocity: Tensor, values: Tensor, columns: Columns) -> Tensor:
        """The acceleration by advection and viscosity, on every face inside the box."""
        grid, inverse = self._grid, self._inverse_spacing
        given = {name: values[:, at].reshape(-1, *[1] * grid.dimensions) for name, at in columns.named.items()}
        fields: dict[int | str, Tensor] = dict(enumerate(self._padded(velocity, values)))
        if EDDY_SOURCES & given.keys():
            around = self._view(fields, -1, [cells + 2 for cells in grid.cells])
            fields[EDDY] = eddy_viscosity(around, given, inverse, columns.fields and columns.fields.eddy)
        parts = []
        for component in range(grid.dimensions):
            terms = []
            for axis in range(grid.dimensions):
                at = self._view(fields, 0, [cells + (each == axis) for each, cells in enumerate(grid.cells)])
                terms.append(momentum_flux(at, component, axis, given, inverse).diff(dim=axis + 1) * -inverse[axis])
            total = functools.reduce(torch.add, terms)
            if not grid.periodic[component]:
                total = torch.nn.functional.pad(total, [0, 0] * (grid.dimensions - component - 1) + [0, 1])
            parts.append(total.flatten(1))
        return torch.cat(parts, 1)

    def wall_friction(self, velocity: Tensor, values: Tensor, columns: Columns) -> Tensor:
        """The deceleration of the faces near a solid."""
        rate = values[:, columns.named["viscosity"], None] * self._friction.like(velocity)
        return torch.minimum(rate, values[:, columns.fastest_friction, None]) * velocity[:, self._near.like(velocity)]

    def acceleration(self, velocity: Tensor, values: Tensor, columns: Columns) -> Tensor:
        """Without the pressure's part."""
        grid, rate = self._grid, self.transport(velocity, values, columns)
        if "drag" in columns.named:
            rate = rate - values[:, columns.named["drag"], None] * velocity
        if self._profiles:
            parts = list(rate.split_with_sizes(grid.sizes[: grid.dimensions], 1))
            own = columns.fields.forces if columns.fields else {}
            for number, ((axis, _), profile) in enumerate(zip(columns.structure.forces, self._profiles, strict=True)):
                amplitude = own.get(number, values[:, columns.forces[number], None])
                parts[axis] = parts[axis] + (amplitude if profile is None else amplitude * profile.like(rate))
            rate = torch.cat(parts, 1)
        if len(grid.faces.near):
            rate = rate.index_add(1, self._near.like(rate), -self.wall_friction(velocity, values, columns))
        if len(grid.faces.outflow.entries):
            outlet, outward = self._outlet.like(rate), self._outward.like(rate)
            leaving = velocity[:, outlet]
            speed = (leaving @ outward / outward.abs().sum()).clamp(min=0).unsqueeze(1)
            rate = rate.index_copy(1, outlet, speed * outward.abs() * (velocity[:, self._inner.like(rate)] - leaving))
        return rate

    def with_inflow(self, velocity: Tensor, values: Tensor, columns: Columns) -> Tensor:
        if not self._grid.faces.modes:
            return velocity
        speeds, modes = values[:, columns.inflow.start : columns.inflow.stop], self._modes.like(velocity)
        entering = speeds @ modes
        for number, field in columns.fields.inflow.items() if columns.fields else ():
            own = self._mode_places[number].like(velocity)
            entering = entering.index_add(1, own, (field - 1) * speeds[:, number, None] * modes[number, own])
        return velocity.index_copy(1, self._inflow.like(velocity), entering)

    def advance(self, velocity: Tensor, table: Tensor, columns: Columns, steps: int, dt: float) -> Tensor:
        """`table` holds the values at each half step, or once for all: `(row, time, column)`."""
        values = table.unbind(1)
        for step in range(steps):
            first = velocity
            for share, given, made in STAGES:
                before, after = (values[min(2 * step + half, len(values) - 1)] for half in (given, made))
                velocity = torch.add(velocity, self.acceleration(velocity, before, columns), alpha=dt)
                velocity = torch.lerp(velocity, first, share) if share else velocity
                velocity = self._grid.projection(self.with_inflow(velocity, after, columns))
        return velocity


class Loads:
    """The pressure over density that keeps a velocity divergence-free, and the forces on the bodies."""

    def __init__(self, grid: StaggeredGrid, stepper: TorchStepper) -> None:
        self._grid, self._stepper, faces = grid, stepper, grid.faces
        fluid = np.ones(math.prod(grid.cells), bool) if faces.fluid_cells is None else faces.fluid_cells
        self._fluid = constant(fluid)
        level = faces.cells_beside(faces.outflow.entries)[0] if len(faces.outflow.entries) else np.flatnonzero(fluid)
        self._level, self._solid = indices_on_device(level), indices_on_device(faces.solid)
        entries, bodies = np.concatenate([faces.solid, faces.near]), np.concatenate([faces.solid_body, faces.near_body])
        self._force_of = indices_on_device(faces.components(entries) * len(grid.bodies) + bodies)

    def __call__(self, velocity: Tensor, values: Tensor, rates: Tensor, columns: Columns) -> Tensor:
        """`rates` is how fast the `values` change. The pressure is zero at the outflow, or else on average."""
        grid, stepper = self._grid, self._stepper
        acceleration = stepper.with_inflow(stepper.acceleration(velocity, values, columns), rates, columns)
        pressure = grid.projection.with_potential(acceleration)[1].flatten(1)
        pressure = (pressure - pressure[:, self._level.like(pressure)].mean(1, True)) * self._fluid.like(pressure)
        if not grid.bodies:
            return pressure
        # A body takes up the momentum that flows into its faces.
        push = stepper.transport(velocity, values, columns) - grid.projection.gradient(
            pressure.unflatten(1, grid.cells)
        )
        taken = torch.cat([push[:, self._solid.like(push)], stepper.wall_friction(velocity, values, columns)], 1)
        forces = push.new_zeros(len(push), grid.dimensions * len(grid.bodies))
        forces = forces.index_add(1, self._force_of.like(push), taken) * math.prod(grid.spacing)
        return torch.cat([pressure, forces], 1)

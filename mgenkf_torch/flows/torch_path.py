"""Steps a flow with torch operations: on any device, and with gradients."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.flows import scheme
from mgenkf_torch.flows.columns import NO_FIELDS, Columns
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.halo import HALO, ghosts
from mgenkf_torch.flows.projection import sum_of_slopes
from mgenkf_torch.flows.scheme import EDDY, EDDY_SOURCES, STAGES, View

# The fluxes then stay in the processor's cache, and their memory with the process.
_FLUXES_AT_ONCE_ON_CPU = 1 << 17


class Instant(NamedTuple):
    """What the stages need of one time's `values`, a row of `Columns` for each velocity: `(row, column)`."""

    values: Tensor
    columns: Columns
    factors: dict[str, Tensor]
    drag: Tensor | None
    push: Tensor | None
    """The forces' acceleration of each face."""
    eddy: Tensor | None

    def for_transport_of(self, rows: slice) -> "Instant":
        factors = {name: each[rows] for name, each in self.factors.items()}
        eddy = self.eddy if self.eddy is None or self.eddy.shape[0] == 1 else self.eddy[rows]
        return self._replace(values=self.values[rows], factors=factors, eddy=eddy)


def _window(values: Tensor, first: Any, counts: Sequence[int]) -> Tensor:
    """Slices all the last axes in one call."""
    offset = values.storage_offset() + int(np.dot(first, values.stride()[-len(counts) :]))
    return values.as_strided((*values.shape[: -len(counts)], *counts), values.stride(), offset)


class TorchStepper:
    """Velocities are `(row, entry)`."""

    def __init__(self, grid: StaggeredGrid, profiles: Sequence[np.ndarray | None]) -> None:
        self._grid, faces = grid, grid.faces
        self._inverse_spacing = [1 / step for step in grid.spacing]
        self._inverse_along = constant(np.reshape(self._inverse_spacing, (-1, 1, *[1] * grid.dimensions)))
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
        if all(grid.periodic):
            # Each ghost is a plain copy.
            order = np.concatenate([np.arange(grid.evolved), sources])[order]
        self._order, self._sources, self._slide = map(indices_on_device, (order.ravel(), sources, slide))
        self._sign = constant(sign)

    def _padded(self, velocity: Tensor, values: Tensor) -> Tensor:
        """`(row, 1, component, *padded cells)`."""
        if not all(self._grid.periodic):
            around = velocity.index_select(1, self._sources.like(velocity)) * self._sign.like(velocity)
            around = torch.add(around, values.index_select(1, self._slide.like(velocity)), alpha=2)
            velocity = torch.cat([velocity, around], 1)
        padded = velocity.gather(1, self._order.like(velocity).expand(len(velocity), -1))
        return padded.unflatten(1, (1, -1, *self._padded_shape))

    def instant(self, values: Tensor, columns: Columns) -> Instant:
        grid, spread = self._grid, values.T.reshape(*values.T.shape, 1, 1, *[1] * self._grid.dimensions).unbind()
        given = {name: spread[column] for name, column in columns.named.items()}
        parts = [values.new_zeros(len(values), size) for size in grid.sizes[: grid.dimensions] if self._profiles]
        fields = columns.fields or NO_FIELDS
        for number, ((axis, _), profile) in enumerate(zip(columns.structure.forces, self._profiles, strict=True)):
            amplitude = fields.forces.get(number, spread[columns.forces[number]].flatten(1))
            parts[axis] = parts[axis] + (amplitude if profile is None else amplitude * profile.like(values))
        factors = scheme.flux_factors(given, self._inverse_along.like(values))
        drag, push = given["drag"].flatten(1) if "drag" in given else None, torch.cat(parts, 1) if parts else None
        return Instant(values, columns, factors, drag, push, fields.eddy)

    def _fluxes(self, padded: Tensor, now: Instant) -> Tensor:
        """All at once: `(row, axis, component, *cells)`, with one more cell at the end of each axis."""
        steps, counts = np.eye(self._grid.dimensions, dtype=int), [cells + 1 for cells in self._grid.cells]

        @functools.cache
        def own(count: int) -> Tensor:
            if count == 0:
                return _window(padded, [HALO] * len(steps), counts)
            return torch.cat([_window(padded, HALO + count * step, counts) for step in steps], 1)

        carried = scheme.sums(own, "gamma" in now.factors)
        fluxes = scheme.momentum_flux(own, carried, [each.transpose(1, 2) for each in carried], now.factors)
        return fluxes - self._eddy_stresses(padded, now) if EDDY_SOURCES & now.columns.named.keys() else fluxes

    def _view(self, fields: dict[Any, Tensor], first: int, more: int) -> View:
        counts = [cells + more for cells in self._grid.cells]
        return lambda field, offset: _window(fields[field], offset + first + (1 if field == EDDY else HALO), counts)

    def strain_rate(self, velocity: Tensor, columns: Columns) -> Tensor:
        """`(row, *cells)`, as if no wall were sliding."""
        padded = self._padded(velocity, velocity.new_zeros(len(velocity), len(columns.signals)))
        return scheme.strain_rate(self._view(dict(enumerate(padded[:, 0].unbind(1))), 0, 0), self._inverse_spacing)

    def _eddy_stresses(self, padded: Tensor, now: Instant) -> Tensor:
        grid, columns, inverse = self._grid, now.columns, self._inverse_spacing
        fields: dict[int | str, Tensor] = dict(enumerate(padded[:, 0].unbind(1)))
        view = functools.partial(self._view, fields)
        given = {name: now.values[:, at].reshape(-1, *[1] * grid.dimensions) for name, at in columns.named.items()}
        fields[EDDY] = scheme.eddy_viscosity(view(-1, 2), given, inverse, now.eddy)
        # The stress is symmetric.
        stress = functools.cache(lambda first, second: scheme.eddy_stress(view(0, 1), first, second, inverse))
        pairs = np.ndindex(grid.dimensions, grid.dimensions)
        stresses = torch.broadcast_tensors(*(stress(*sorted(pair)) for pair in pairs))
        return torch.stack(stresses, 1).unflatten(1, (grid.dimensions, -1))

    def transport(self, velocity: Tensor, now: Instant) -> Tensor:
        """The acceleration by advection and viscosity, on every face inside the box."""
        at_once = max(1, _FLUXES_AT_ONCE_ON_CPU // (self._grid.dimensions * self._grid.evolved))
        if not velocity.is_cpu or len(velocity) <= at_once:
            return self._transport(velocity, now)
        parts = (now.for_transport_of(slice(first, first + at_once)) for first in range(0, len(velocity), at_once))
        return torch.cat(list(map(self._transport, velocity.split(at_once), parts)))

    def _transport(self, velocity: Tensor, now: Instant) -> Tensor:
        grid, fluxes, changes = self._grid, self._fluxes(self._padded(velocity, now.values), now), []
        for axis, step in enumerate(np.eye(grid.dimensions, dtype=int)):
            low, high = (_window(fluxes, [axis, 0, *at], [1, grid.dimensions, *grid.cells]) for at in (0 * step, step))
            changes.append(low - high)
        total = sum_of_slopes(changes, grid.spacing)
        if all(grid.periodic):
            return total.flatten(1)
        parts = [
            part if wraps else torch.nn.functional.pad(part, [0, 0] * (grid.dimensions - component - 1) + [0, 1])
            for component, (part, wraps) in enumerate(zip(total.unbind(2), grid.periodic, strict=True))
        ]
        return torch.cat([part.flatten(1) for part in parts], 1)

    def wall_friction(self, velocity: Tensor, now: Instant) -> Tensor:
        """The deceleration of the faces near a solid."""
        values, columns = now.values, now.columns
        rate = values[:, columns.named["viscosity"], None] * self._friction.like(velocity)
        return torch.minimum(rate, values[:, columns.fastest_friction, None]) * velocity[:, self._near.like(velocity)]

    def acceleration(self, transport: Tensor, velocity: Tensor, now: Instant) -> Tensor:
        """Without the pressure's part. It is built up in the memory of `transport`."""
        grid, rate = self._grid, transport
        if now.drag is not None:
            rate.addcmul_(now.drag, velocity, value=-1)
        if now.push is not None:
            rate += now.push
        if len(grid.faces.near):
            rate = rate.index_add(1, self._near.like(rate), -self.wall_friction(velocity, now))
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
        instant = functools.lru_cache(2)(lambda time: self.instant(values[time], columns))
        for step in range(steps):
            first = velocity
            for share, given, made in STAGES:
                before, after = (min(2 * step + half, len(values) - 1) for half in (given, made))
                rate = self.acceleration(self.transport(velocity, instant(before)), velocity, instant(before))
                velocity = torch.add(velocity, rate, alpha=dt)
                velocity = torch.lerp(velocity, first, share) if share else velocity
                velocity = self._grid.projection(self.with_inflow(velocity, values[after], columns))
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
        grid, stepper, now = self._grid, self._stepper, self._stepper.instant(values, columns)
        transport = stepper.transport(velocity, now)
        acceleration = stepper.with_inflow(stepper.acceleration(transport.clone(), velocity, now), rates, columns)
        pressure = grid.projection.with_potential(acceleration)[1].flatten(1)
        pressure = (pressure - pressure[:, self._level.like(pressure)].mean(1, True)) * self._fluid.like(pressure)
        if not grid.bodies:
            return pressure
        # A body takes up the momentum that flows into its faces.
        push = transport - grid.projection.gradient(pressure.unflatten(1, grid.cells))
        taken = torch.cat([push[:, self._solid.like(push)], stepper.wall_friction(velocity, now)], 1)
        forces = push.new_zeros(len(push), grid.dimensions * len(grid.bodies))
        forces = forces.index_add(1, self._force_of.like(push), taken) * math.prod(grid.spacing)
        return torch.cat([pressure, forces], 1)

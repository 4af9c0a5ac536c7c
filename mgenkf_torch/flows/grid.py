"""The state space of a flow: each velocity component on the faces across its own axis."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.arrays import as_array, at_points
from mgenkf_torch.devices import indices_on_device, require_memory
from mgenkf_torch.errors import InputError, require, require_choice, require_kind
from mgenkf_torch.flows.cpu.solver import CpuSolver
from mgenkf_torch.flows.faces import Faces
from mgenkf_torch.flows.measured_edge import MeasuredEdge
from mgenkf_torch.flows.obstacles import Obstacle
from mgenkf_torch.flows.projection import Projection
from mgenkf_torch.flows.sides import AXES, SIDE_NAMES, Inflow, Side, Wall, require_signal
from mgenkf_torch.flows.traces import traced
from mgenkf_torch.flows.transfer import prolongation_stencils, restriction_stencils
from mgenkf_torch.numerics.grid import UniformSpace
from mgenkf_torch.numerics.interpolation import SeparableMap, SparseMap, axis_stencils, lattice_stencils
from mgenkf_torch.numerics.model import flat_field
from mgenkf_torch.numerics.space import FORCES, VELOCITIES, LinearMap, Variable, checked_domain
from mgenkf_torch.numerics.transfer import nesting_ratios, transfer_maps, variable_by_variable

# The least that one run on a grid takes.
_BYTES_PER_FACE = 48


def _checked_sides(
    boundaries: Mapping[str, Side | MeasuredEdge], dimensions: int
) -> dict[tuple[int, int], Side | MeasuredEdge]:
    places = {name: (axis, end) for axis in range(dimensions) for end, name in enumerate(SIDE_NAMES[axis])}
    for name, side in boundaries.items():
        require_choice("a side", name, tuple(places))
        require(
            isinstance(side, Side | MeasuredEdge),
            f"{name} is {side!r:.60}; give a Wall, SlipWall, Inflow, Outflow or MeasuredEdge",
        )
        axis, end = places[name]
        opposite = SIDE_NAMES[axis][1 - end]
        require(opposite in boundaries, f"{name} has a boundary and {opposite} none; give both, or neither if periodic")
        for speed, _ in side.modes if isinstance(side, Inflow) else ():
            require_signal(f"the speed of {name}", speed)
        if isinstance(side, Wall | Inflow) and np.size(np.array(side.velocity, object)):
            require(
                np.shape(np.array(side.velocity, object)) == (dimensions,) and side.velocity[axis] == 0,
                f"the velocity of {name} must lie along it; give {dimensions} entries, with 0 for {AXES[axis]}",
            )
            for signal in side.velocity:
                require_signal(f"the velocity of {name}", signal)
    return {place: boundaries[name] for name, place in places.items() if name in boundaries}


class StaggeredGrid(UniformSpace):
    """Equal cells over a box of two or three dimensions, with its `boundaries` and `obstacles`.

    `boundaries` maps `left`, `right` (x), `bottom`, `top` (y), `front` and `back` (z) to a side. An axis
    without them is periodic. A state is flat; `fields` unpacks it into `u`, `v` and `w`. With `loads` it also
    holds the pressure `p` and each body's `force_x`, `force_y` and `force_z`, for sensors to read.
    """

    constrained = True

    def __init__(
        self,
        domain: Sequence[Sequence[float]],
        cells: int | Sequence[int],
        *,
        boundaries: Mapping[str, Side | MeasuredEdge] | None = None,
        obstacles: Sequence[Obstacle] = (),
        loads: bool = False,
    ) -> None:
        dimensions = len(checked_domain(domain))
        require(dimensions in (2, 3), f"a flow's domain has two or three axes, not {dimensions}; give a pair for each")
        sides = _checked_sides(boundaries or {}, dimensions)
        super().__init__(domain, cells, [(axis, 0) not in sides for axis in range(dimensions)])
        require(min(self.cells) >= 4, f"cells is {list(self.cells)}; give 4 or more along each axis")
        require_memory(_BYTES_PER_FACE * dimensions * math.prod(self.cells), "coarsen the grid")
        self.sides = {place: traced(self, place, side) for place, side in sides.items()}
        self._boundaries, self._obstacles, self._has_loads = boundaries, obstacles, loads
        require_kind("obstacles", obstacles, Sequence, "[Circle(centre, diameter)]")
        for obstacle in obstacles:
            require_kind("an obstacle", obstacle, Obstacle, "Circle(centre, diameter)")
            require(obstacle.dimensions <= dimensions, f"{obstacle} has more axes than the domain; drop one")
        self.bodies = [body for obstacle in obstacles for body in obstacle.bodies()]
        self.centres = tuple(
            start + step * (np.arange(count) + 0.5)
            for start, step, count in zip(self.domain[:, 0], self.spacing, self.cells, strict=True)
        )
        self.layout = tuple(
            Variable(name, (*self.centres[:axis], self._edges(axis), *self.centres[axis + 1 :]))
            for axis, name in enumerate(VELOCITIES[:dimensions])
        )
        self.faces = Faces(self, self.sides, self.bodies)
        self.layout = (*self._masked_velocities(), *(self._loads() if loads else ()))
        self.size = sum(self.sizes)
        self.shape = (self.size,)
        self.projection = Projection(self, self.faces)

    @property
    def sites(self) -> Variable:
        return Variable("centres", self.centres)

    def _masked_velocities(self) -> Sequence[Variable]:
        if not self.bodies:
            return self.layout
        sizes = [variable.size for variable in self.layout]
        fluid = np.ones(sum(sizes), bool)
        fluid[self.faces.solid] = False
        parts = zip(self.layout, np.split(fluid, np.cumsum(sizes)), strict=False)
        return [replace(variable, mask=mask) for variable, mask in parts]

    def _loads(self) -> list[Variable]:
        pressure = Variable("p", self.centres, mask=self.faces.fluid_cells, derived=True)
        if not self.bodies:
            return [pressure]
        points, owners = self.faces.positions(self.faces.solid), self.faces.solid_body
        centres = np.array([self._middle(points[owners == body]) for body in range(len(self.bodies))])
        return [pressure, *(Variable(name, places=centres, derived=True) for name in FORCES[: self.dimensions])]

    def _middle(self, points: np.ndarray) -> np.ndarray:
        """Taken round the circle on a periodic axis, unless the points go all the way round."""
        start, turn = self.domain[:, 0], np.exp(2j * np.pi * (points - self.domain[:, 0]) / self.lengths).mean(0)
        round_the_circle = start + np.angle(turn) / (2 * np.pi) % 1 * self.lengths
        return np.where(self.periodic & (np.abs(turn) > 1e-6), round_the_circle, points.mean(0))

    @functools.cached_property
    def cpu_solver(self) -> CpuSolver:
        return CpuSolver(self, self.sides, self.faces, self.projection)

    @property
    def units(self) -> np.ndarray:
        return np.maximum(super().units, self.dimensions - 1)

    def admissible(self, field: Tensor) -> Tensor:
        """Divergence-free, and zero in solids and across walls. What enters at an inflow stays."""
        velocity = field[..., : self.evolved]
        projected = self.cpu_solver.projected(velocity) if native.usable(field) else self.projection(velocity)
        return projected if self.evolved == self.size else torch.cat([projected, field[..., self.evolved :]], -1)

    def perturbable(self) -> np.ndarray:
        free = super().perturbable()
        free[np.concatenate([self.faces.closed, self.faces.inflow.entries])] = False
        return free

    def divergence(self, state: Tensor) -> Tensor:
        """`(..., *cells)`."""
        return self.projection.divergence(state[..., : self.evolved])

    def vorticity(self, state: Tensor) -> Tensor:
        """Its z component at the cells' centres, `(..., *cells)`."""
        u, v, *_ = self.fields(state).values()
        return self._slope(self._midway(v, 1), 0) - self._slope(self._midway(u, 0), 1)

    def _midway(self, faces: Tensor, axis: int) -> Tensor:
        along, cells = axis - self.dimensions, self.cells[axis]
        ahead = faces.roll(-1, along) if self.periodic[axis] else faces.narrow(along, 1, cells)
        return torch.lerp(faces.narrow(along, 0, cells), ahead, 0.5)

    def _slope(self, values: Tensor, axis: int) -> Tensor:
        along = axis - self.dimensions
        if self.periodic[axis]:
            return (values.roll(-1, along) - values.roll(1, along)) / (2 * self.spacing[axis])
        return torch.gradient(values, spacing=self.spacing[axis], dim=along)[0]

    @functools.cached_property
    def nearest_fluid_cell(self) -> np.ndarray | None:
        """Pressure has no meaning in a solid, so interpolation reads these cells in its place."""
        if self.faces.fluid_cells is None:
            return None
        solid = ~self.faces.fluid_cells.reshape(self.cells)
        nearest = ndimage.distance_transform_edt(solid, self.spacing, return_distances=False, return_indices=True)
        return np.ravel_multi_index(tuple(nearest), self.cells).ravel()

    def sampler(self, positions: np.ndarray, variables: np.ndarray) -> SparseMap:
        indices = np.zeros((len(positions), 4**self.dimensions), np.int64)
        weights, starts = np.zeros(indices.shape), np.cumsum([0, *self.sizes])
        for number in np.unique(variables):
            variable, rows = self.layout[number], variables == number
            if variable.places is None:
                nearby, shares = lattice_stencils(variable.axes, self.periodic, positions[rows])
            else:
                nearby = np.linalg.norm(positions[rows, None] - variable.places, axis=-1).argmin(1, keepdims=True)
                shares = np.ones(nearby.shape)
            if variable.name == "p" and self.nearest_fluid_cell is not None:
                nearby = self.nearest_fluid_cell[nearby]
            indices[rows, : nearby.shape[1]], weights[rows, : nearby.shape[1]] = starts[number] + nearby, shares
        return SparseMap(indices, weights, self.size)

    def in_solid(self, points: np.ndarray) -> np.ndarray:
        """A point on a body's surface, such as a pressure tap, is not."""
        nudges = 1e-3 * np.concatenate([np.diag(self.spacing), -np.diag(self.spacing)])
        return np.all([self.faces.body_at(points + nudge) >= 0 for nudge in nudges], 0)

    def check_sensors(self, positions: np.ndarray, variables: np.ndarray) -> None:
        points = positions[variables <= self.dimensions]
        for point in points[self.in_solid(points)][:1]:
            body = self.bodies[self.faces.body_at(point[None])[0]]
            raise InputError(f"the sensor at {point.tolist()} is inside the obstacle {body}; move it into the fluid")

    def variable_numbers(self, variables: np.ndarray) -> np.ndarray:
        for name in set(np.unique(variables).tolist()) & {"p", *FORCES[: self.dimensions]} - set(self.names):
            fix = "add an obstacle" if "p" in self.names else "build the grids with loads=True"
            raise InputError(f"a sensor reads {name}, which this grid does not hold; {fix}")
        return super().variable_numbers(variables)

    def evaluated(self, source: Any, name: str) -> Any:
        """Also takes one number per axis, or the velocity at the cells' centres, `(..., axis, *cells)`."""
        velocities = self.layout[: self.dimensions]
        if callable(source):
            parts = [
                at_points(lambda *position, axis=axis: source(*position)[axis], variable.points, name)
                for axis, variable in enumerate(velocities)
            ]
            return self._without_loads(torch.from_numpy(np.concatenate(parts)))
        values = source if isinstance(source, Tensor) else torch.from_numpy(self._in_order(source))
        require(values.ndim or values == 0, f"{name} is one number; give a flow one per axis, such as (1, 0)")
        if values.shape == (self.dimensions,):
            return self._without_loads(values.repeat_interleave(torch.tensor(self.sizes[: self.dimensions])))
        if values.shape[-self.dimensions - 1 :] == (self.dimensions, *self.cells):
            return self.from_centres(values.double())
        return values

    def _in_order(self, values: Any) -> np.ndarray:
        axes = AXES[: self.dimensions]
        for axis in set(axes) & set(getattr(values, "coords", ())):
            values = values.sortby(axis)
        return as_array(values, ("variable", *axes) if np.ndim(values) > self.dimensions else ())

    def with_cells(self, cells: Sequence[int]) -> "StaggeredGrid":
        """The same box, sides and obstacles at another resolution."""
        own: dict[str, Any] = {"boundaries": self._boundaries, "obstacles": self._obstacles, "loads": self._has_loads}
        return StaggeredGrid(self.domain.tolist(), cells, **own)

    def state(self, velocity: Any) -> Tensor:
        """A float64 state from anything that a filter takes as `initial`, such as `lambda x, y: (u, v)`."""
        return flat_field(velocity, self, "velocity")

    def _without_loads(self, velocity: Tensor) -> Tensor:
        return torch.nn.functional.pad(velocity, (0, self.size - self.evolved))

    def _resampler(self, given: Sequence[np.ndarray], wanted: Sequence[np.ndarray]) -> SeparableMap:
        return SeparableMap([len(axis) for axis in given], list(map(axis_stencils, given, self.periodic, wanted)))

    @functools.cached_property
    def _to_centres(self) -> list[SeparableMap]:
        return [self._resampler(variable.axes, self.centres) for variable in self.layout if variable.axes]

    def centred(self, state: Tensor) -> Tensor:
        """The velocity, and any pressure, at the cells' centres: `(..., variable, *cells)`."""
        parts = [resample(part) for resample, part in zip(self._to_centres, self.split(state), strict=False)]
        return torch.stack(parts, -2).unflatten(-1, self.cells)

    @functools.cached_property
    def _to_faces(self) -> list[SeparableMap]:
        return [self._resampler(self.centres, variable.axes) for variable in self.layout if variable.axes]

    def onto_faces(self, field: Tensor, axis: int) -> Tensor:
        """A flat field at the cells' centres, on the faces across that axis."""
        return self._to_faces[axis](field)

    def from_centres(self, velocity: Tensor) -> Tensor:
        parts = velocity.flatten(-self.dimensions).unbind(-2)
        return self._without_loads(torch.cat(list(map(self.onto_faces, parts, range(self.dimensions))), -1))

    @property
    def output_axes(self) -> dict[str, np.ndarray]:
        names = [variable.name for variable in self.layout if variable.axes]
        return {"variable": np.array(names)} | dict(zip(AXES, self.centres, strict=False))

    def for_output(self, field: Tensor) -> Tensor:
        return self.centred(field).flatten(-self.dimensions - 1)

    def describe(self) -> dict[str, Any]:
        kinds = [type(side).__name__ for side in self.sides.values()]
        return super().describe() | {"sides": kinds, "obstacles": [repr(body) for body in self.bodies]}


def _mapping(source: StaggeredGrid, target: StaggeredGrid, coarse: StaggeredGrid, ratios: list[int]) -> LinearMap:
    rule = prolongation_stencils if source is coarse else restriction_stencils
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


@transfer_maps.register
def _between_flows(fine: StaggeredGrid, coarse: StaggeredGrid, average: bool) -> tuple[LinearMap, LinearMap]:
    ratios = nesting_ratios(fine, coarse)
    for key in ("sides", "obstacles"):
        require(fine.describe()[key] == coarse.describe()[key], f"the grids' {key} differ; give both the same")
    return _mapping(fine, coarse, coarse, ratios), _mapping(coarse, fine, coarse, ratios)

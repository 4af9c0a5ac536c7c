"""The incompressible Navier-Stokes equations by second-order differences."""

import copy
import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.arrays import at_points
from mgenkf_torch.devices import indices_on_device, moved
from mgenkf_torch.errors import require, require_choice, require_kind
from mgenkf_torch.flows.columns import Columns, MemberFields, signal_table
from mgenkf_torch.flows.cpu.solver import CpuStepper
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.halo import slides
from mgenkf_torch.flows.scheme import LARGEST_ADVECTION_NUMBER, LARGEST_DIFFUSION_NUMBER, Structure
from mgenkf_torch.flows.sides import AXES, BodyForce, Signal, require_signal
from mgenkf_torch.flows.torch_path import Loads, TorchStepper
from mgenkf_torch.numerics.boundaries import Prescribed, largest_of
from mgenkf_torch.numerics.laws import known_law
from mgenkf_torch.numerics.model import (
    Model,
    Parameters,
    WatchedParameters,
    is_varying,
    refuse_unused,
    split_interval,
    value_of,
)
from mgenkf_torch.numerics.steps import Extremes, SteppedModel, extremes
from mgenkf_torch.numerics.tensors import padded

_ADVECTION_ROOM, _VISCOUS_ROOM = 0.75, 0.6
_LAW_SAMPLES = 33


class FlowModel(SteppedModel):
    """What the flow models share: their coefficients, forces and checks."""

    grid: StaggeredGrid
    steps_between_checks = 32

    def __init__(
        self,
        grid: StaggeredGrid,
        dt: float | None,
        coefficients: Mapping[str, Signal],
        forces: Sequence[BodyForce],
        shorten: bool,
    ) -> None:
        require_kind("grid", grid, StaggeredGrid, "StaggeredGrid(domain, cells)")
        super().__init__(dt, shorten)
        for name, value in coefficients.items():
            require_signal(name, value)
        require_kind("forces", forces, Sequence, "[BodyForce(1.0, along='x')]")
        self.grid, self.forces = grid, list(forces)
        self.coefficients = {name: value for name, value in coefficients.items() if value != 0 or name == "viscosity"}
        self.non_negative = [each for name, each in coefficients.items() if isinstance(each, str) and name != "drag"]
        self._profiles: list[np.ndarray | None] = []
        for force in forces:
            require_kind("a force", force, BodyForce, "BodyForce(1.0, along='x')")
            require_choice("a force's axis", force.along, AXES[: grid.dimensions])
            points = grid.layout[AXES.index(force.along)].points
            self._profiles.append(force.profile and at_points(force.profile, points, "a force's profile"))
        self._slides, self._speeds = list(slides(grid.sides).values()), [mode.speed for mode in grid.faces.modes]
        self._amplitudes = [force.amplitude for force in forces]
        self._signals = [*self.coefficients.values(), *self._slides, *self._speeds, *self._amplitudes]

    def _limiting(self, state: Tensor, parameters: Parameters) -> tuple[Sequence[Tensor], Parameters]:
        return self.grid.split(state)[: self.grid.dimensions], parameters

    def _stable_step(self, found: Extremes, from_rest: bool = False) -> float:
        """With room for a correction, and for the flow to speed up before the next check."""
        grid, largest = self.grid, functools.partial(largest_of, sizes=found.sizes)
        # A force drives a flow at rest to about the speed of a fall through a tenth of the box.
        forced = max(map(largest, self._amplitudes), default=0.0) if from_rest else 0.0
        speed = max([math.sqrt(forced * grid.lengths.min() / 5), *map(largest, (*self._slides, *self._speeds))])
        rates = [own / spacing for own, spacing in zip(found.speeds, grid.spacing, strict=True)]
        advection = max(sum(rates), 1.5 * speed / min(grid.spacing)) / (LARGEST_ADVECTION_NUMBER * _ADVECTION_ROOM)
        viscosity, eddy, friction = (
            largest(self.coefficients.get(name, 0.0)) for name in ("viscosity", "eddy_viscosity", "drag")
        )
        viscous = 4 * (viscosity + eddy) * sum(step**-2 for step in grid.spacing)
        return 1 / max(advection, (viscous + friction) / (LARGEST_DIFFUSION_NUMBER * _VISCOUS_ROOM), 1e-300)

    def _as_numbers(self, parameters: Parameters) -> Parameters:
        """With each field that the model can take replaced by its lowest value."""
        return parameters

    def _allows_full_step(self, found: Extremes) -> bool:
        return not self._stable_step(found) < self.dt

    def _shortened_step(self, found: Extremes, duration: float) -> float:
        return self._stable_step(found)

    def suitable_step(self, state: Tensor, parameters: Parameters, coarse_dx: float, corrected: bool) -> float | None:
        return min(self._stable_step(extremes(*self._limiting(state, parameters)), from_rest=True), 1e30)

    def check_span(self, start: float, stop: float) -> None:
        for signal in self._signals:
            if isinstance(signal, Prescribed):
                signal.check_span(start, stop)

    def check(self, state: Tensor, parameters: Parameters) -> None:
        watched = WatchedParameters(self._as_numbers(parameters))
        table = signal_table(self._signals, watched, 0.0, np.zeros(1), state.detach())[:, 0].detach()
        refuse_unused(parameters, watched.read)
        for name, signal, lowest in zip(self.coefficients, self._signals, table.amin(0).tolist(), strict=False):
            require(
                lowest >= 0 or name == "drag" or isinstance(signal, Prescribed),
                f"the {name} reaches {lowest:.3g}; make it positive",
            )
        if not self.shorten:
            eddy = largest_of(self.coefficients.get("eddy_viscosity", 0.0), extremes((), parameters).sizes)
            self._check_step(state.detach(), float(table[:, 0].max()) + eddy)

    def _check_step(self, state: Tensor, viscosity: float) -> None:
        raise NotImplementedError

    def _crossing_rate(self, state: Tensor) -> float:
        """The most cells per unit time that the flow crosses along any one axis."""
        speeds = zip(self.grid.split(state), self.grid.spacing, strict=False)
        return max(float(speed.abs().max()) / spacing for speed, spacing in speeds)

    def _require_step_below(self, longest: float, cause: str) -> None:
        require(
            self.dt <= longest,
            f"the time step {self.dt:.3g} is unstable on the grid of {list(self.grid.cells)} cells {cause}; "
            f"use {0.7 * longest:.2g} or less (lower grid.cfl or grid.dt)",
        )


class FieldPlacer:
    """Moves field parameters from the cells' centres to where each acts."""

    def __init__(self, grid: StaggeredGrid, forces: Sequence[BodyForce], eddy: Signal) -> None:
        self._grid, self._forces, self._eddy = grid, forces, eddy
        self._beside = [indices_on_device(grid.faces.cells_beside(mode.entries)[0]) for mode in grid.faces.modes]

    def __call__(self, parameters: Parameters, state: Tensor) -> MemberFields | None:
        if self._eddy == 0 and not any(map(is_varying, parameters.values())):
            return None
        grid = self._grid

        def at_centres(signal: Signal) -> Tensor | None:
            value = value_of(signal, parameters) if isinstance(signal, str) else None
            if not (isinstance(value, Tensor) and is_varying(value)):
                return None
            require(
                value.shape[-1] == grid.sites.size,
                f"'{signal}' has {value.shape[-1]} values; give one, or one for each of {grid.sites.size} cells",
            )
            return moved(value, state).expand(*state.shape[:-1], -1).reshape(-1, grid.sites.size)

        forces = {
            number: grid.onto_faces(field, AXES.index(force.along))
            for number, force in enumerate(self._forces)
            if (field := at_centres(force.amplitude)) is not None
        }
        inflow = {
            number: field[:, cells.like(field)]
            for number, (mode, cells) in enumerate(zip(grid.faces.modes, self._beside, strict=True))
            if (field := at_centres(mode.speed)) is not None
        }
        if isinstance(self._eddy, str) and callable(given := parameters.get(self._eddy)):
            law = known_law(self._eddy, given, state).to(state).expand(*state.shape[:-1], -1)[None].flatten(0, -2)
            return MemberFields(forces, inflow, law.unflatten(0, (law.shape[0], *[1] * (grid.dimensions - 1))))
        eddy = at_centres(self._eddy)
        if eddy is None and self._eddy != 0:
            eddy = state.new_ones(1, grid.sites.size)
        eddy = None if eddy is None else padded(eddy.unflatten(1, grid.cells), 1, grid.periodic)
        return MemberFields(forces, inflow, eddy)


def _field_tensors(parameters: Parameters, columns: Columns) -> list[Any]:
    return [value for value in parameters.values() if is_varying(value)] if columns.fields else []


class NavierStokes(FlowModel):
    """Advances a flow on a `StaggeredGrid` by third-order Runge-Kutta steps of at most `dt`.

    `viscosity` is kinematic, `drag` is a linear one, and `smagorinsky` is that model's constant. Each may be a
    number or a parameter's name. So may an `eddy_viscosity`, which is added; it, a force's amplitude and an
    inflow's speed may also name a field, given at the cells' centres. With `eddy_viscosity="nu(strain)"` it is
    the law `nu` of the strain rate √(2 S:S), which runs on the torch path.

    `backend` is `torch` (any device, gradients), `fused` (CPU, threaded) or `auto`, which is `fused` on a CPU
    wherever no gradient is needed. `shorten`, and `dt` left out, are as for a `StencilModel`.
    """

    laws: Sequence[str]

    def __init__(
        self,
        grid: StaggeredGrid,
        dt: float | None = None,
        *,
        viscosity: Signal,
        drag: Signal = 0.0,
        smagorinsky: Signal = 0.0,
        eddy_viscosity: Signal = 0.0,
        forces: Sequence[BodyForce] = (),
        backend: str = "auto",
        shorten: bool = False,
    ) -> None:
        if isinstance(eddy_viscosity, str) and (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", eddy_viscosity)):
            require(call[2].strip() == "strain", f"the eddy_viscosity is {call[0]}; write {call[1]}(strain)")
            require(backend != "fused", "a law runs on the torch path; use backend=auto")
            eddy_viscosity, self.laws, backend = call[1], [call[1]], backend.replace("auto", "torch")
        own = {"viscosity": viscosity, "drag": drag, "smagorinsky": smagorinsky, "eddy_viscosity": eddy_viscosity}
        super().__init__(grid, dt, own, forces, shorten)
        self._placer, self._terms = FieldPlacer(grid, self.forces, eddy_viscosity), dict[str, Tensor]()
        require_choice("backend", backend, ("auto", "torch", "fused"))
        self.backend, self.own_threads = backend, backend != "torch"
        self._columns = self._columns_with()
        profiles = self._profiles
        # Shared with corrected copies, and built only for the path that runs.
        self._torch = stepper = functools.cache(lambda: TorchStepper(grid, profiles))
        self._loads = functools.cache(lambda: Loads(grid, stepper()))
        self._cpu = functools.cache(
            lambda: CpuStepper(grid.cpu_solver, [AXES.index(f.along) for f in forces], profiles)
        )

    def _columns_with(self, fields: MemberFields | None = None, varying: Collection[str] = ()) -> Columns:
        """The signals named in `varying` are 1, as the `fields` hold their values."""

        def plain(signal: Signal) -> Signal:
            return 1.0 if isinstance(signal, str) and signal in varying else signal

        coefficients: dict[str, Signal | Tensor] = {**self.coefficients, **self._terms}
        if "eddy_viscosity" in coefficients:
            coefficients["eddy_viscosity"] = plain(self.coefficients["eddy_viscosity"])
        forces = tuple(
            (AXES.index(force.along), force.profile is not None or plain(force.amplitude) is not force.amplitude)
            for force in self.forces
        )
        structure = Structure(self.grid.dimensions, tuple(coefficients), forces)
        speeds, amplitudes = (list(map(plain, each)) for each in (self._speeds, self._amplitudes))
        # An explicit step cannot take more than all of a face's velocity.
        return Columns(structure, self._slides, speeds, amplitudes, coefficients, 1 / self.dt, fields)

    def _columns_for(self, parameters: Parameters, state: Tensor) -> Columns:
        fields = self._placer(parameters, state)
        if fields is None:
            return self._columns
        varying = [name for name, value in parameters.items() if is_varying(value)]
        return self._columns_with(fields, [*varying, *self.laws])

    def _with_law_as_field(self, parameters: Parameters, state: Tensor) -> Parameters:
        """By its values over its range. A plain function has none, and is taken at the state's strain rates."""
        for name in self.laws:
            law = known_law(name, value_of(name, parameters), state)
            if law.form:
                low, high = law.form.ranges[0]
                rates = torch.linspace(low, high, _LAW_SAMPLES, dtype=state.dtype, device=state.device)
            else:
                velocity = state.reshape(-1, self.grid.size)[:, : self.grid.evolved].nan_to_num(0, 0, 0)
                rates = self._torch().strain_rate(velocity, self._columns).flatten(1)
            parameters = {**parameters, name: law(rates).detach()}
        return parameters

    def _limiting(self, state: Tensor, parameters: Parameters) -> tuple[Sequence[Tensor], Parameters]:
        return super()._limiting(state, self._with_law_as_field(parameters, state))

    def check(self, state: Tensor, parameters: Parameters) -> None:
        super().check(state, self._with_law_as_field(parameters, state))

    def _as_numbers(self, parameters: Parameters) -> Parameters:
        placed = [self.coefficients.get("eddy_viscosity"), *self._speeds, *self._amplitudes]
        return {
            name: value.amin(-1, keepdim=True) if isinstance(value, Tensor) and value.ndim and name in placed else value
            for name, value in parameters.items()
        }

    def with_terms(self, terms: Mapping[str, Tensor]) -> "NavierStokes":
        """This model with all of the scheme's adjustable terms, each a tensor that broadcasts like a parameter."""
        adjusted = copy.copy(self)
        adjusted._terms = dict(terms)
        adjusted._columns = adjusted._columns_with()
        return adjusted

    def _table(
        self, columns: Columns, state: Tensor, parameters: Parameters, start: Any, offsets: np.ndarray
    ) -> Tensor:
        table = signal_table(columns.signals, parameters, start, offsets, state)
        if "smagorinsky" in self.coefficients:
            table[..., columns.named["smagorinsky"]] *= math.prod(self.grid.spacing) ** (1 / self.grid.dimensions)
        return table

    def use_step(self, dt: float | None) -> None:
        super().use_step(dt)
        self._columns = self._columns_with()

    def halved(self, dt: float) -> Model | None:
        grid = self.grid.with_cells([count // 2 for count in self.grid.cells])
        own = self.coefficients | ({"eddy_viscosity": f"{self.laws[0]}(strain)"} if self.laws else {})
        return NavierStokes(grid, dt, forces=self.forces, backend=self.backend, shorten=True, **own)

    def _stepped(self, parameters: Parameters, state: Tensor, start: Any, duration: float, longest: float) -> Tensor:
        steps, dt = split_interval(duration, longest, start)
        require(state.element_size() >= 4, f"the state is {state.dtype}; give float32 or float64")
        if steps == 0:
            return state.clone()
        columns = self._columns_for(parameters, state)
        table = self._table(columns, state, parameters, start, np.arange(2 * steps + 1) * (dt / 2))
        velocity = state.reshape(-1, self.grid.size)[:, : self.grid.evolved]
        velocity = velocity if torch.is_grad_enabled() else velocity.detach()
        fused = self.backend != "torch" and native.usable(velocity, table, *_field_tensors(parameters, columns))
        require(fused or self.backend != "fused", "the fused path runs on a CPU, without gradients; use backend=auto")
        velocity = (self._cpu() if fused else self._torch()).advance(velocity, table, columns, steps, dt)
        return self._with_loads(columns, velocity, state, parameters, start + duration)

    def _with_loads(
        self, columns: Columns, velocity: Tensor, state: Tensor, parameters: Parameters, time: Any
    ) -> Tensor:
        if self.grid.evolved == self.grid.size:
            return velocity.reshape(state.shape)
        table = self._table(columns, state, parameters, time, np.array([0, -self.dt / 2]))
        loads = self._loads()(velocity, table[:, 0], (table[:, 0] - table[:, -1]) / (self.dt / 2), columns)
        return torch.cat([velocity, loads], 1).reshape(state.shape)

    def prepared(self, state: Tensor, parameters: Parameters, time: float) -> Tensor:
        flat, columns = state.reshape(-1, self.grid.size), self._columns_for(parameters, state)
        if self._speeds:
            values = self._table(columns, state, parameters, time, np.zeros(1))[:, 0]
            flat = self._torch().with_inflow(flat, values, columns)
        return self._with_loads(columns, self.grid.admissible(flat)[:, : self.grid.evolved], state, parameters, time)

    def _check_step(self, state: Tensor, viscosity: float) -> None:
        diffusion = 4 * viscosity * sum(step**-2 for step in self.grid.spacing)
        self._require_step_below(LARGEST_DIFFUSION_NUMBER / (diffusion or 1e-300), f"at viscosity {viscosity:.3g}")
        rate = self._crossing_rate(state)
        self._require_step_below(LARGEST_ADVECTION_NUMBER / (rate or 1e-300), "at the first state's speed")

"""Builds the models that a config describes."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from mgenkf_torch.config import physics_schema
from mgenkf_torch.config.flows import flow_grid, flow_model
from mgenkf_torch.config.grids import longest_step, outline
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.schema import Config, EquationConfig, FlowConfig, TextConfig
from mgenkf_torch.config.signals import signal
from mgenkf_torch.config.text_equations import text_model
from mgenkf_torch.equations.advection import advection
from mgenkf_torch.equations.advection_diffusion import advection_diffusion
from mgenkf_torch.equations.burgers import burgers
from mgenkf_torch.equations.diffusion import diffusion
from mgenkf_torch.equations.kuramoto_sivashinsky import SpectralKS, kuramoto_sivashinsky
from mgenkf_torch.equations.lorenz96 import Lorenz96
from mgenkf_torch.errors import InputError, require, require_choice
from mgenkf_torch.flows.spectral import STEP_BESIDE_DIFFERENCES
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Boundary, Fixed, Outlet
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, split_interval
from mgenkf_torch.numerics.scheme import Scheme

EQUATIONS: dict[str, Callable[..., Any]] = {
    "advection": advection,
    "advection-diffusion": advection_diffusion,
    "burgers": burgers,
    "diffusion": diffusion,
    "ks": SpectralKS,
    "ks-differences": kuramoto_sivashinsky,
    "lorenz96": Lorenz96,
}
_SUPPLIED = ("grid", "dt", "left", "right")


def _boundary(config: Config, side: str) -> Boundary:
    end = getattr(config.boundaries, side)
    require(end is not None, f"boundaries.{side} is missing; add it")
    require_choice(f"boundaries.{side}.type", end.type, ("fixed", "inlet", "series", "outlet"))
    if isinstance(end, physics_schema.FixedConfig):
        return Fixed(end.value)
    if isinstance(end, physics_schema.OutletConfig):
        return Outlet(end.points)
    return signal(config, end, f"boundaries.{side}")


def _scheme_or_model(config: Config, equation: EquationConfig, grid: Grid, dt: float) -> Any:
    """The named function's result. It is given the grid and time step if it takes them."""
    name = equation.name
    if ":" not in name:
        require_choice("equation.name", name, (*EQUATIONS, "text", *physics_schema.FLOWS, "module:function"))
    function = EQUATIONS.get(name) or imported(name, "equation.name")
    signature, given = inspect.signature(function), dict(equation.model_extra or {})
    if config.boundaries is not None:
        given |= {side: _boundary(config, side) for side in ("left", "right")}
    given |= {key: value for key, value in (("grid", grid), ("dt", dt)) if key in signature.parameters}
    try:
        signature.bind(**given)
    except TypeError as error:
        known = ", ".join(key for key in signature.parameters if key not in _SUPPLIED) or "none"
        raise InputError(f"equation {name}: {error}; its keys are {known}") from None
    for key, value in (equation.model_extra or {}).items() if name in EQUATIONS else ():
        require(type(value) in (int, float, str), f"equation.{key} is {value!r}; give a number or a name")
    return function(**given)


def build_model(
    config: Config, equation: EquationConfig | FlowConfig | TextConfig, grid: Grid, dt: float, finest: bool, loads: bool
) -> Model:
    if isinstance(equation, FlowConfig):
        return flow_model(config, equation, flow_grid(config, grid, loads), dt)
    is_text = isinstance(equation, TextConfig)
    sides = [f"boundaries.{name}" for name, side in config.boundaries or () if side and name not in ("left", "right")]
    for key in sides * (not is_text) + ["obstacles"] * bool(config.obstacles) + ["grid.loads"] * loads:
        raise InputError(f"{key} is for flows; drop it, or use equation.name=navier-stokes")
    if isinstance(equation, TextConfig):
        return text_model(config, equation, grid, dt)
    built = _scheme_or_model(config, equation, grid, dt)
    if config.implicit is not None and (finest or config.implicit.grids == "both"):
        require(isinstance(built, Scheme), f"{equation.name} is not a stencil scheme; set implicit=null")
        return ImplicitModel(built, grid, dt, **config.implicit.model_dump(exclude={"grids"}))
    if isinstance(built, Scheme):
        return StencilModel(built, grid, dt, backend=config.backend, shorten=config.grid.shorten)
    name = equation.name
    require(isinstance(built, Model), f"{name} returned a {type(built).__name__}; return a Scheme or a Model")
    if config.backend != "auto" and finest:
        warnings.warn(f"backend={config.backend} has no effect, because {name} is not a stencil scheme", stacklevel=2)
    return built


def _fitted(config: Config, interval: float, dt: float) -> float:
    """Zero stays: an equation in text needs no step."""
    return dt and split_interval(interval, dt, config.start_time)[1]


def _fine_step(config: Config, coarse: Grid, fine: Grid) -> float:
    return config.grid.fine_dt or longest_step(config, coarse) * fine.dx / coarse.dx


def build_models(config: Config, coarse: Grid, fine: Grid, interval: float, loads: bool) -> tuple[Model, Model]:
    """Each grid gets its own time step at the same CFL number, shortened to fit the usual `interval`."""
    dt = _fitted(config, interval, longest_step(config, coarse))
    coarse_model = build_model(config, config.equation, coarse, dt, fine is coarse, loads)
    if fine is coarse:
        require(config.grid.fine_dt is None, "there is no fine grid; drop grid.fine_dt, or set grid.fine_dx")
        return coarse_model, coarse_model
    dt = _fitted(config, interval, _fine_step(config, coarse, fine))
    return coarse_model, build_model(config, config.equation, fine, dt, True, loads)


def truth_outline(config: Config, fine: Grid) -> Grid:
    twin = config.twin
    return (twin and outline(config, twin.dx, twin.cells, "twin.")) or fine


def build_truth(config: Config, coarse: Grid, fine: Grid, interval: float, loads: bool) -> Model | None:
    """The twin's own model, if it names another equation, grid or time step than the fine one."""
    twin, grid = config.twin, truth_outline(config, fine)
    if twin is None or not (twin.equation or twin.dt or grid is not fine):
        return None
    require(not twin.exact, "twin.exact is a model of its own; drop it, or twin.equation, dx, cells and dt")
    equation, dt = config.true_equation, _fine_step(config, coarse, fine) * grid.dx / fine.dx
    if equation.name == "spectral-flow" != config.equation.name:
        dt *= STEP_BESIDE_DIFFERENCES
    return build_model(config, equation, grid, _fitted(config, interval, twin.dt or dt), True, loads)

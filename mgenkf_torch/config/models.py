"""Builds the grids, time steps and models that a config describes."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mgenkf_torch.config import schema
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.schema import Config
from mgenkf_torch.equations.advection import advection
from mgenkf_torch.equations.advection_diffusion import advection_diffusion
from mgenkf_torch.equations.burgers import burgers
from mgenkf_torch.equations.kuramoto_sivashinsky import SpectralKS, kuramoto_sivashinsky
from mgenkf_torch.equations.lorenz96 import Lorenz96
from mgenkf_torch.errors import InputError, require, require_choice
from mgenkf_torch.io.tables import read_field, read_series
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Boundary, Fixed, Inlet, Outlet, Sinusoid
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, flat_field, split_interval
from mgenkf_torch.numerics.scheme import Scheme

EQUATIONS: dict[str, Callable[..., Any]] = {
    "advection": advection,
    "advection-diffusion": advection_diffusion,
    "burgers": burgers,
    "ks": SpectralKS,
    "ks-differences": kuramoto_sivashinsky,
    "lorenz96": Lorenz96,
}
_SUPPLIED = ("grid", "dt", "left", "right")


def _grid(config: schema.GridConfig, key: str, dx: float) -> Grid:
    lengths = Grid(config.domain, 2).lengths
    cells = lengths / dx
    # Spacings such as 10/96 or π/4 can only be typed to a few digits.
    require(
        np.allclose(cells, cells.round(), rtol=1e-5, atol=0) and (cells.round() >= 2).all(),
        f"grid.{key}={dx:g} does not divide the domain into whole cells, so the grids cannot nest; "
        f"use for example {lengths[0] / max(2, round(cells[0])):.7g}",
    )
    return Grid(
        config.domain,
        cells.round().astype(int).tolist(),
        periodic=config.periodic,
        variables=config.variables,
    )


def build_grids(config: Config) -> tuple[Grid, Grid]:
    """Coarse and fine. With a single level they are the same object."""
    coarse = _grid(config.grid, "coarse_dx", config.grid.coarse_dx)
    if config.grid.fine_dx is None:
        require(
            config.filter == "enkf",
            f"filter={config.filter} needs a fine grid; set grid.fine_dx, or filter=enkf",
        )
        return coarse, coarse
    fine = _grid(config.grid, "fine_dx", config.grid.fine_dx)
    ratio = fine.cells[0] / coarse.cells[0]
    require(
        ratio == round(ratio),
        f"the grids do not nest: grid.coarse_dx={coarse.dx:g} is {ratio:.4g} times grid.fine_dx={fine.dx:g}; "
        f"make it a whole multiple, for example with grid.fine_dx={coarse.dx / math.ceil(ratio):.7g}",
    )
    return coarse, fine


def data_file(config: Config, section: schema.FileConfig, key: str) -> str:
    path = section.file or config.data
    if path is None:
        raise InputError(f"no file to read for {key}; set {key}.file or data")
    return path


def _boundary(config: Config, side: str) -> Boundary:
    end = getattr(config.boundaries, side)
    if isinstance(end, schema.FixedConfig):
        return Fixed(end.value)
    if isinstance(end, schema.InletConfig):
        return Inlet(end.mean, [Sinusoid(**wave.model_dump()) for wave in end.waves])
    if isinstance(end, schema.SeriesConfig):
        return read_series(data_file(config, end, f"boundaries.{side}"), end.column, **config.read | end.read)
    return Outlet(end.points)


def initial_field(config: Config, grid: Grid) -> np.ndarray:
    x = grid.coordinates[:, 0]
    field = np.full(grid.size, config.initial.value)
    initial = config.initial
    require(
        initial.file or not (initial.column or initial.read),
        "initial.column and initial.read need initial.file; set it",
    )
    if initial.file is not None:
        field += read_field(initial.file, grid, column=initial.column, **config.read | initial.read).ravel()
    if config.initial.function is not None:
        field += flat_field(imported(config.initial.function, "initial.function"), grid, "initial.function").numpy()
    for wave in config.initial.waves:
        field += wave.amplitude * np.sin(2 * np.pi * x / wave.wavelength + wave.phase)
    return field.reshape(grid.shape)


def _reference_speed(config: Config, grid: Grid) -> float:
    speed = config.grid.speed or getattr(config.equation, "speed", None)
    if isinstance(speed, str) and speed in config.parameters:
        speed = config.parameters[speed].mean
    if isinstance(speed, int | float) and speed:
        return abs(speed)
    return float(np.abs(initial_field(config, grid)).max()) or 1.0


def longest_step(config: Config, coarse: Grid) -> float:
    require(
        (config.grid.cfl is None) != (config.grid.dt is None),
        "set grid.cfl or grid.dt, and the other to null",
    )
    return config.grid.dt or (config.grid.cfl or 0) * min(coarse.spacing) / _reference_speed(config, coarse)


def _equation(config: Config) -> Callable[..., Any]:
    """The named function, waiting only for the grid and time step if it takes them."""
    name = config.equation.name
    if ":" not in name:
        require_choice("equation.name", name, (*EQUATIONS, "module:function"))
    function = EQUATIONS.get(name) or imported(name, "equation.name")
    signature, arguments = inspect.signature(function), dict(config.equation.model_extra or {})
    if config.boundaries is not None:
        arguments |= {side: _boundary(config, side) for side in ("left", "right")}

    def build(**level: Any) -> Any:
        given = arguments | {key: value for key, value in level.items() if key in signature.parameters}
        try:
            signature.bind(**given)
        except TypeError as error:
            known = ", ".join(key for key in signature.parameters if key not in _SUPPLIED) or "none"
            raise InputError(f"equation {name}: {error}; its keys are {known}") from None
        for key, value in (config.equation.model_extra or {}).items() if name in EQUATIONS else ():
            require(type(value) in (int, float, str), f"equation.{key} is {value!r}; give a number or a name")
        return function(**given)

    return build


def _model(config: Config, equation: Callable[..., Any], grid: Grid, dt: float, finest: bool) -> Model:
    built = equation(grid=grid, dt=dt)
    if config.implicit is not None and (finest or config.implicit.grids == "both"):
        require(isinstance(built, Scheme), f"{config.equation.name} is not a stencil scheme; set implicit=null")
        return ImplicitModel(built, grid, dt, **config.implicit.model_dump(exclude={"grids"}))
    if isinstance(built, Scheme):
        return StencilModel(built, grid, dt, backend=config.backend)
    name = config.equation.name
    require(isinstance(built, Model), f"{name} returned a {type(built).__name__}; return a Scheme or a Model")
    if config.backend != "auto" and finest:
        warnings.warn(f"backend={config.backend} has no effect, because {name} is not a stencil scheme", stacklevel=2)
    return built


def build_models(config: Config, coarse: Grid, fine: Grid, interval: float) -> tuple[Model, Model]:
    """Each grid gets its own time step at the same CFL number, shortened to fit the usual `interval`."""
    equation, dt = _equation(config), longest_step(config, coarse)
    coarse_model = _model(config, equation, coarse, split_interval(interval, dt)[1], finest=fine is coarse)
    if fine is coarse:
        require(config.grid.fine_dt is None, "there is no fine grid; drop grid.fine_dt, or set grid.fine_dx")
        return coarse_model, coarse_model
    fine_dt = config.grid.fine_dt or dt * fine.dx / coarse.dx
    return coarse_model, _model(config, equation, fine, split_interval(interval, fine_dt)[1], finest=True)

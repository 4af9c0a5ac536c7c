"""Builds the grids, time steps and models that a config describes."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mgenkf_torch.backends.stencil_model import StencilModel
from mgenkf_torch.config import schema
from mgenkf_torch.config.schema import Config
from mgenkf_torch.equations.advection import advection
from mgenkf_torch.equations.burgers import burgers
from mgenkf_torch.errors import InputError, require, require_choice
from mgenkf_torch.io.tables import read_series
from mgenkf_torch.numerics.boundaries import Boundary, Fixed, Inlet, Outlet, Sinusoid
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, split_interval

EQUATIONS: dict[str, Callable[..., Any]] = {"advection": advection, "burgers": burgers}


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
        return read_series(data_file(config, end, f"boundaries.{side}"), end.column, time_column=end.time_column)
    return Outlet(end.points)


def initial_field(config: Config, grid: Grid) -> np.ndarray:
    x = grid.coordinates[:, 0]
    field = np.full(grid.size, config.initial.value)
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


def build_models(config: Config, coarse: Grid, fine: Grid, interval: float) -> tuple[Model, Model]:
    """Each grid gets its own time step at the same CFL number, shortened to fit the usual `interval`."""
    require_choice("equation.name", config.equation.name, tuple(EQUATIONS))
    equation = EQUATIONS[config.equation.name]
    arguments = dict(config.equation.model_extra or {})
    if config.boundaries is not None:
        arguments |= {side: _boundary(config, side) for side in ("left", "right")}
    signature = inspect.signature(equation)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        known = [name for name in signature.parameters if name not in ("left", "right")]
        raise InputError(f"equation {config.equation.name}: {error}; its keys are {', '.join(known)}") from None
    try:
        scheme = equation(**arguments)
    except TypeError as error:
        raise InputError(f"equation {config.equation.name}: {error}; give each key a number or a name") from None

    def model(grid: Grid, longest: float) -> Model:
        return StencilModel(scheme, grid, split_interval(interval, longest)[1], backend=config.backend)

    dt = longest_step(config, coarse)
    coarse_model = model(coarse, dt)
    if fine is coarse:
        return coarse_model, coarse_model
    return coarse_model, model(fine, config.grid.fine_dt or dt * fine.dx / coarse.dx)

"""The size of each grid and its time step, known before anything large is built."""

import math

import numpy as np

from mgenkf_torch.config.flows import flow_speed
from mgenkf_torch.config.initial import initial_field
from mgenkf_torch.config.priors import centres_of
from mgenkf_torch.config.schema import Config, TextConfig
from mgenkf_torch.equations.text.model import with_variables
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.space import Variable


def outline(config: Config, dx: float | None, cells: int | list[int] | None, key: str) -> Grid | None:
    """A collocated grid from `{key}dx` or `{key}cells`. For a flow it only gives the box and its cells."""
    require(dx is None or cells is None, f"set {key}dx or {key}cells, and the other to null")
    section = config.grid
    if dx is not None:
        lengths = Grid(section.domain, 2).lengths
        counts = lengths / dx
        # Spacings such as 10/96 or π/4 can only be typed to a few digits.
        require(
            np.allclose(counts, counts.round(), rtol=1e-5, atol=0) and (counts.round() >= 2).all(),
            f"{key}dx={dx:g} does not divide the domain into whole cells, so the grids cannot nest; "
            f"use for example {lengths[0] / max(2, round(counts[0])):.7g}" + f", or {key}cells" * (len(counts) > 1),
        )
        cells = counts.round().astype(int).tolist()
    given = section.variables
    variables = given if isinstance(given, int) else [Variable(**each.model_dump(exclude_none=True)) for each in given]
    if cells is None:
        return None
    grid = Grid(section.domain, cells, periodic=section.periodic, variables=variables)
    return with_variables(grid, config.equation.text) if isinstance(config.equation, TextConfig) else grid


def build_grids(config: Config) -> tuple[Grid, Grid]:
    """Coarse and fine. With a single level they are the same object."""
    section = config.grid
    coarse = outline(config, section.coarse_dx, section.coarse_cells, "grid.coarse_")
    require(coarse, "grid.coarse_dx is missing; add it, or grid.coarse_cells")
    assert coarse is not None
    fine = outline(config, section.fine_dx, section.fine_cells, "grid.fine_")
    if fine is None:
        require(
            config.filter == "enkf" or config.fine,
            f"filter={config.filter} needs a fine grid; set grid.fine_dx, or filter=enkf",
        )
        return coarse, coarse
    ratio = fine.cells[0] / coarse.cells[0]
    require(
        ratio == round(ratio),
        f"the grids do not nest: grid.coarse_dx={coarse.dx:g} is {ratio:.4g} times grid.fine_dx={fine.dx:g}; "
        f"make it a whole multiple, for example with grid.fine_dx={coarse.dx / math.ceil(ratio):.7g}",
    )
    return coarse, fine


def _reference_speed(config: Config, grid: Grid) -> float:
    speed = config.grid.speed or (flow_speed(config) if config.is_flow else getattr(config.equation, "speed", None))
    if isinstance(speed, str) and speed in config.parameters:
        speed = centres_of(config)[speed]
    if isinstance(speed, int | float) and speed:
        return abs(speed)
    require(not config.initial.from_readings, "grid.cfl needs a speed; set grid.speed, or leave grid.cfl out")
    return float(np.abs(initial_field(config, grid)).max()) or 1.0


def longest_step(config: Config, coarse: Grid) -> float:
    """Zero while it is still to be chosen."""
    require(config.grid.cfl is None or config.grid.dt is None, "set grid.cfl or grid.dt, and the other to null")
    if config.grid.cfl is None:
        return config.grid.dt or 0.0
    return config.grid.cfl * min(coarse.spacing) / _reference_speed(config, coarse)

"""Builds the staggered grids and flow models that a config describes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from mgenkf_torch.config import physics_schema
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.priors import centres_of
from mgenkf_torch.config.schema import Config, FlowConfig
from mgenkf_torch.config.signals import measured_edge, signal
from mgenkf_torch.errors import InputError, require, require_choice
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.measured_edge import MeasuredEdge
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.flows.obstacles import Box, Circle, Mask, Obstacle
from mgenkf_torch.flows.sides import AXES, SIDE_NAMES, BodyForce, Inflow, Outflow, Side, SlipWall, Wall
from mgenkf_torch.flows.spectral import SpectralFlow
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model


def _profile(profile: Any, key: str) -> Any:
    return imported(profile, key) if isinstance(profile, str) and ":" in profile else profile


def _side(config: Config, name: str, side: Any) -> Side | MeasuredEdge:
    key = f"boundaries.{name}"
    if isinstance(side, physics_schema.BareSideConfig):
        return SlipWall() if side.type == "slip" else Outflow()
    if isinstance(side, physics_schema.MeasuredConfig):
        return measured_edge(config, side, key)
    require_choice(f"{key}.type of a flow", side.type, ("wall", "slip", "inflow", "outflow", "measured"))
    velocity = [signal(config, each, f"{key}.velocity") for each in side.velocity]
    if side.type == "wall":
        return Wall(velocity)
    if not isinstance(side.speed, list):
        return Inflow(signal(config, side.speed, f"{key}.speed"), _profile(side.profile, f"{key}.profile"), velocity)
    require(isinstance(side.profile, list), f"{key}.speed is a list; give {key}.profile as a list of the same length")
    speeds = [signal(config, each, f"{key}.speed") for each in side.speed]
    return Inflow(speeds, [_profile(each, f"{key}.profile") for each in side.profile], velocity)


def _read_mask(path: Path) -> np.ndarray:
    """An array is indexed by x, y and z. A picture is as one sees it, with solids dark."""
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
        with Image.open(path) as picture:
            seen = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
            return (np.asarray(seen.convert("L")) < 128)[::-1].T
    except (OSError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the mask {path} ({error}); give a .npy file or a picture") from None


def _obstacle(section: Any) -> Obstacle:
    if isinstance(section, physics_schema.CircleConfig):
        return Circle(section.centre, section.diameter)
    if isinstance(section, physics_schema.BoxConfig):
        return Box(section.region)
    return Mask(_read_mask(Path(section.file)))


def flow_grid(config: Config, outline: Grid, loads: bool) -> StaggeredGrid:
    require(config.grid.variables == 1, "a flow's variables are its velocities; drop grid.variables")
    given = {name: side for name, side in config.boundaries or () if side is not None}
    for names, wraps, axis in zip(SIDE_NAMES, outline.periodic, AXES, strict=False):
        require(
            wraps != any(name in given for name in names),
            f"the {axis} axis is {'periodic and has' if wraps else 'not periodic and lacks'} boundaries; "
            f"give either boundaries.{names[0]} and boundaries.{names[1]}, or true for it in grid.periodic",
        )
    return StaggeredGrid(
        outline.domain.tolist(),
        outline.cells,
        boundaries={name: _side(config, name, side) for name, side in given.items()},
        obstacles=[_obstacle(each) for each in config.obstacles],
        loads=loads,
    )


def _force(config: Config, force: physics_schema.ForceConfig, dimensions: int) -> BodyForce:
    require(
        (force.wavenumber is None) == (force.across is None) and not (force.across and force.profile),
        "a force has either a profile, or a wavenumber with the axis across which it varies; give one of them",
    )
    profile = _profile(force.profile, "a force's profile")
    require(profile is None or callable(profile), f"a force's profile is '{profile}'; write file.py:name")
    if force.across is not None:
        require_choice("a force's across", force.across, AXES[:dimensions])
        axis, wavenumber = AXES.index(force.across), force.wavenumber or 0.0

        def profile(*position: torch.Tensor) -> torch.Tensor:
            return torch.sin(wavenumber * position[axis])

    return BodyForce(signal(config, force.amplitude, "a force's amplitude"), force.along, profile)


def flow_model(config: Config, flow: FlowConfig, grid: StaggeredGrid, dt: float) -> Model:
    require(config.implicit is None, "the flow models are explicit; set implicit=null")
    require_choice("the backend of a flow", config.backend, ("auto", "torch", "fused"))
    options: dict[str, Any] = {name: signal(config, getattr(flow, name), name) for name in ("viscosity", "drag")}
    options["forces"] = [_force(config, force, grid.dimensions) for force in flow.forces]
    options["shorten"] = config.grid.shorten
    if flow.name == "navier-stokes":
        options |= flow.model_dump(include={"smagorinsky", "eddy_viscosity"})
        return NavierStokes(grid, dt, backend=config.backend, **options)
    require(
        flow.smagorinsky == flow.eddy_viscosity == 0,
        "the spectral model has no eddy viscosity; set its smagorinsky and eddy_viscosity to 0",
    )
    return SpectralFlow(grid, dt, **options)


def flow_speed(config: Config) -> float:
    """The fastest that the file mentions. Flows speed up past obstacles, which `grid.cfl` must allow for."""
    mentioned: list[Any] = list(config.initial.velocity or ())
    for _, side in config.boundaries or ():
        speed = getattr(side, "speed", 0.0)
        mentioned += [*getattr(side, "velocity", ()), *(speed if isinstance(speed, list) else [speed])]
    means = centres_of(config)
    speeds = [means.get(each, 0.0) if isinstance(each, str) else each for each in mentioned]
    fastest = max((abs(each) for each in speeds if isinstance(each, int | float)), default=0.0)
    require(
        0 < fastest < math.inf, "grid.cfl needs the flow's highest speed; set grid.speed, or grid.dt in place of both"
    )
    return fastest

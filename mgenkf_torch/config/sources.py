"""Builds the observations that a config describes: a twin experiment or a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mgenkf_torch.config import schema
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.models import data_file, initial_field, longest_step
from mgenkf_torch.config.schema import Config
from mgenkf_torch.equations.advection import ExactAdvection
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables import read_observations
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.twin import Twin


def per_experiment(values: Sequence[Any]) -> Any:
    """A lone experiment has no batch axis."""
    return values[0] if len(values) == 1 else list(values)


def placed_sensors(
    where: schema.TwinConfig | schema.SurrogateSensorsConfig, grid: Grid, key: str, transform: Any = None
) -> Sensors:
    """Sensors of every variable at the given positions, or at every `stride`-th node of a region."""
    if where.positions is not None:
        require(
            where.region is None and where.stride == 1,
            f"{key}.positions replaces region and stride; set {key}.region=null and leave the stride at 1",
        )
        points = Sensors(where.positions).positions
    else:
        region = grid.domain if where.region is None else np.atleast_2d(where.region)
        require(
            len(region) == grid.dimensions,
            f"{key}.region needs a [start, stop] for each of {grid.dimensions} axes",
        )
        Sensors(region.T).on(grid)
        axes = [
            axis[(axis >= low - 1e-6 * step) & (axis <= high + 1e-6 * step)][:: where.stride]
            for axis, (low, high), step in zip(grid.axes, region, grid.spacing, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, grid.dimensions)
        require(len(points), f"{key}.region holds no coarse node; widen it, or give positions")
    return Sensors(
        np.tile(points, (grid.variables, 1)),
        variable=np.repeat(np.arange(grid.variables), len(points)),
        transform=transform,
    )


def _transform(config: Config) -> Any:
    reference = config.observations.transform
    return None if reference is None else imported(reference, "observations.transform")


def measured_source(config: Config) -> Observations:
    section = config.observations
    path = data_file(config, section, "observations")
    errors: dict[str, Any] = {"std": section.std, "covariance": section.covariance}
    source = read_observations(
        path, columns=section.columns, transform=_transform(config), **errors, **config.read | section.read
    )
    source.true_parameters = dict(config.truth)
    return source.holding_out([str(name) for name in section.held_out]) if section.held_out else source


def twin_interval(config: Config, twin: schema.TwinConfig, coarse: Grid) -> float:
    dt = longest_step(config, coarse)
    return max(1, round(twin.interval / dt)) * dt if twin.whole_steps else twin.interval


def _true_model(config: Config, twin: schema.TwinConfig, fine: Model) -> Model:
    if not twin.exact:
        return fine
    inlet = fine.scheme.left if isinstance(fine, StencilModel) else None
    if (
        config.equation.name != "advection"
        or not isinstance(inlet, Prescribed)
        or config.boundaries is None
        or config.boundaries.left.type == "series"
    ):
        raise InputError("an exact truth exists only for advection from a sinusoidal inlet; set twin.exact=false")
    return ExactAdvection(fine.grid, inlet, getattr(config.equation, "speed", 1.0))


def twin_source(configs: Sequence[Config], coarse: Grid, fine: Model) -> Twin:
    config, twin = configs[0], configs[0].twin
    assert twin is not None
    for key in config.observations.model_dump(exclude={"std", "covariance", "transform"}, exclude_defaults=True):
        raise InputError(f"observations.{key} is for measured data; set twin=null to use a file, or drop the key")
    require(
        not isinstance(config.observations.std, dict), "a twin's sensors have no names; give observations.std as a list"
    )
    if config.end_time is None:
        raise InputError("end_time is missing; a twin experiment needs one")
    for name in config.parameters:
        require(name in config.truth, f"truth.{name} is missing; a twin needs the true value of each parameter")
    return Twin(
        _true_model(config, twin, fine),
        initial_field(config, fine.grid),
        sensors=placed_sensors(twin, coarse, "twin", _transform(config)),
        interval=twin_interval(config, twin, coarse),
        std=None
        if config.observations.std is None
        else per_experiment([np.reshape(np.array(each.observations.std), (1, -1)) for each in configs]),
        covariance=config.observations.covariance,
        truth={name: per_experiment([each.truth[name] for each in configs]) for name in config.truth},
        spin_up=twin.spin_up,
        initial_std=twin.initial_std,
        start_time=config.start_time,
        end_time=config.end_time,
        seed=per_experiment([each.seed for each in configs]),
    )

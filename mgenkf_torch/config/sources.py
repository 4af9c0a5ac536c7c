"""Builds the observations that a config describes: a twin experiment or a file."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mgenkf_torch.config import schema
from mgenkf_torch.config.grids import longest_step
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.priors import per_experiment, truth_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.signals import data_file
from mgenkf_torch.equations.advection import ExactAdvection
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.io.tables import read_observations
from mgenkf_torch.io.tables.names import matching
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.boundaries import Prescribed, Series
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import Space, lattice_points
from mgenkf_torch.observations.measured import Observations, plain_readings
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.twin import Twin
from mgenkf_torch.priors.fields import field_of_function
from mgenkf_torch.randomness import generator

_MOST_DRAWS = 100


def _random_points(region: np.ndarray, count: int, seed: int, grids: Sequence[Space]) -> np.ndarray:
    random, points = generator(seed, "sensor places"), np.zeros((0, len(region)))
    for _ in range(_MOST_DRAWS):
        drawn = random.uniform(region[:, 0], region[:, 1], (count, len(region)))
        points = np.concatenate([points, functools.reduce(_in_fluid, grids, drawn)])
        if len(points) >= count:
            break
    return points[:count]


def _in_fluid(points: np.ndarray, grid: Space) -> np.ndarray:
    return points[~grid.in_solid(points)] if isinstance(grid, StaggeredGrid | Mesh) else points


def _points(
    where: schema.TwinConfig | schema.SurrogateSensorsConfig, grid: Space, key: str, finer: Sequence[Space]
) -> np.ndarray:
    count = getattr(where, "random", None)
    if where.positions is not None:
        require(
            where.region is None and where.stride == 1 and count is None,
            f"{key}.positions replaces region and stride; set {key}.region=null and leave the stride at 1"
            + ", with no random" * bool(count),
        )
        return Sensors(where.positions).positions
    region = grid.domain if where.region is None else np.atleast_2d(where.region)
    require(len(region) == grid.dimensions, f"{key}.region needs a [start, stop] for each of {grid.dimensions} axes")
    Sensors(region.T).check_inside(grid)
    if isinstance(where, schema.TwinConfig) and count:
        require(where.stride == 1, f"{key}.random replaces the stride; leave that at 1")
        points = _random_points(region, count, where.sensor_seed, [grid, *finer])
    elif isinstance(grid, Mesh):
        points = grid.centres[((grid.centres >= region[:, 0]) & (grid.centres <= region[:, 1])).all(1)][:: where.stride]
    else:
        nodes = [axis for name, axis in grid.output_axes.items() if name != "variable"]
        axes = []
        for axis, (low, high) in zip(nodes, region, strict=True):
            slack = 1e-6 * (axis[1] - axis[0])
            axes.append(axis[(axis >= low - slack) & (axis <= high + slack)][:: where.stride])
        points = _in_fluid(lattice_points(axes), grid)
    require(len(points), f"{key}.region holds no coarse node; widen it, or give positions")
    return points


def placed_sensors(
    where: schema.TwinConfig | schema.SurrogateSensorsConfig,
    grid: Space,
    key: str,
    transform: Any = None,
    finer: Sequence[Space] = (),
) -> Sensors:
    """Sensors at the given positions, at random ones, or at every `stride`-th node of a region.

    They read every variable that the model evolves, or the twin's `variables`. A force is read once per body.
    Random ones also lie in the `finer` meshes, whose walls are not quite those of the coarse one.
    """
    points, wanted = _points(where, grid, key, finer), getattr(where, "variables", None)
    evolved = [number for number, variable in enumerate(grid.layout) if not variable.derived]
    numbers = grid.variable_numbers(np.array(wanted, dtype=str)).tolist() if wanted else evolved
    owns = [None if isinstance(grid, Mesh) else grid.layout[number].places for number in numbers]
    places = [points if own is None else own for own in owns]
    return Sensors(np.concatenate(places), variable=np.repeat(numbers, list(map(len, places))), transform=transform)


def _transform(config: Config) -> Any:
    reference = config.observations.transform
    return None if reference is None else imported(reference, "observations.transform")


def _averaging(config: Config) -> dict[str, Any]:
    return config.observations.model_dump(include={"extent", "integral", "window"})


def _listed_readings(config: Config) -> Observations:
    """Readings of one time, written in the experiment itself."""
    section = config.observations
    for key in section.model_dump(include={"file", "read", "columns"}, exclude_defaults=True):
        raise InputError(f"observations.values replaces observations.{key}; drop one")
    require(not isinstance(section.std, dict), "listed readings have no names; give observations.std as a list")
    if section.positions is None:
        require(config.is_function, "observations.values need their places; give observations.positions")
        return plain_readings(section.values, section.std, section.covariance)
    variables = np.array(section.variables or [0], dtype=str)
    sensors = Sensors(section.positions, variable=variables, transform=_transform(config))
    time = config.start_time if config.end_time is None else config.end_time
    return Observations([time], [section.values], sensors, std=section.std, covariance=section.covariance)


def measured_source(config: Config) -> Observations:
    section = config.observations
    if section.values is not None:
        source = _listed_readings(config)
    else:
        require(
            not (section.positions or section.variables),
            "a file's places are in it or in observations.columns; drop positions and variables",
        )
        path = data_file(config, section, "observations")
        errors: dict[str, Any] = {"std": section.std, "covariance": section.covariance}
        source = read_observations(
            path, columns=section.columns, transform=_transform(config), **errors, **config.read | section.read
        )
    source, truth = source.averaged(**_averaging(config)), truth_of([config])
    source.true_parameters = {name: value for name, value in truth.items() if not callable(value)}
    source.true_functions = {name: value for name, value in truth.items() if callable(value)}
    source.true_fields = {name: field_of_function(name, value) for name, value in source.true_functions.items()}
    names = source.names
    held = [names[found[0]] if len(found := matching(names, name)) == 1 else str(name) for name in section.held_out]
    return source.holding_out(held) if held else source


def twin_interval(config: Config, twin: schema.TwinConfig, coarse: Grid) -> float:
    # A step that was left out is fitted to the interval instead.
    dt = longest_step(config, coarse)
    return max(1, round(twin.interval / dt)) * dt if twin.whole_steps and dt else twin.interval


def _true_model(config: Config, twin: schema.TwinConfig, fine: Model) -> Model:
    if not twin.exact:
        return fine
    inlet = fine.scheme.left if isinstance(fine, StencilModel) else None
    if (
        config.equation.name != "advection"
        or not isinstance(inlet, Prescribed)
        or isinstance(inlet, Series)
        or not isinstance(fine.grid, Grid)
    ):
        raise InputError("an exact truth exists only for advection from a sinusoidal inlet; set twin.exact=false")
    speed: Any = getattr(config.equation, "speed", 1.0)
    require(float(config.truth.get(speed, speed)) > 0, "an exact truth needs a positive speed; set twin.exact=false")
    return ExactAdvection(fine.grid, inlet, speed)


def _by_sensor(std: Any, sensors: Sensors, grid: Space) -> Any:
    """A twin's sensors have no names of their own, so a mapping names variables."""
    if not isinstance(std, dict):
        return std
    given = dict(zip(grid.variable_numbers(np.array(list(std), dtype=str)).tolist(), std.values(), strict=True))
    read = sensors.variables.tolist()
    for number in sorted(set(read) ^ given.keys()):
        fault = "lacks" if number in read else "names the unread"
        raise InputError(f"observations.std {fault} {grid.names[number]}; give one for each of twin.variables")
    return [given[number] for number in read]


def twin_source(configs: Sequence[Config], coarse: Space, fine: Model, interval: float, first: FirstState) -> Twin:
    config, twin = configs[0], configs[0].twin
    assert twin is not None
    for_twins = {"std", "covariance", "transform", *_averaging(config)}
    for key in config.observations.model_dump(exclude=for_twins, exclude_defaults=True):
        raise InputError(f"observations.{key} is for measured data; set twin=null to use a file, or drop the key")
    if config.end_time is None:
        raise InputError("end_time is missing; a twin experiment needs one")
    truth = truth_of(configs)
    for name in config.parameters:
        require(name in truth, f"truth.{name} is missing; a twin needs the true value of each parameter")
    sensors = placed_sensors(twin, coarse, "twin", _transform(config), [fine.grid] * isinstance(fine.grid, Mesh))
    stds = [np.reshape(_by_sensor(each.observations.std, sensors, coarse), (1, -1)) for each in configs]
    return Twin(
        _true_model(config, twin, fine),
        first.on(fine.grid),
        sensors=sensors.averaged(**_averaging(config)),
        interval=interval,
        std=None if config.observations.std is None else per_experiment(stds),
        covariance=config.observations.covariance,
        truth=truth,
        spin_up=twin.spin_up,
        initial_std=twin.initial_std,
        initial_length=config.initial.length,
        start_time=config.start_time,
        end_time=config.end_time,
        seed=per_experiment([each.seed for each in configs]),
    )

"""A run's tables as one labelled xarray dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.space import Space, lattice_points
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Source
from mgenkf_torch.report.fields import field_variables
from mgenkf_torch.report.history import Table, force_names
from mgenkf_torch.report.misfit_map import reported_theta
from mgenkf_torch.report.scores import shown_sensors

_TIME_AXES = {
    "cycle": "cycle_time",
    "analysis": "analysis_time",
    "inner": "inner_time",
    "solver": "solver_time",
    "snapshot": "time",
    "smoothed": "smoothed_cycle_time",
    "smoothed_snapshot": "smoothed_time",
}
_LABELLED_AXES = {
    "parameter": "parameter",
    "psi": "coefficient",
    "rank": "rank",
    "held": "held_sensor",
    "force": "force",
    "shown": "shown_sensor",
    "score": "score",
}


def field_axes(grid: Space, level: str) -> dict[str, np.ndarray]:
    return {name if name == "variable" else f"{name}_{level}": axis for name, axis in grid.output_axes.items()}


def labelled_field(name: str, values: np.ndarray, grid: Space, level: str) -> tuple[list[str], np.ndarray]:
    axes = field_axes(grid, level)
    if name == "vorticity_spread":
        del axes["variable"]
    elif grid.constrained:
        values = np.stack([grid.for_output(torch.tensor(each)).numpy() for each in values])
        values = values.clip(min=0) if name.endswith("ensemble_spread") else values
    return list(axes), values.reshape(*values.shape[:-1], *map(len, axes.values()))


def _sensor_labels(sensors: Sensors, grid: Space) -> list[str]:
    names, several = np.array(grid.names)[sensors.numbers_on(grid)], len(grid.layout) > 1
    return [
        f"{names[column]} " * several + "at " + ", ".join(f"{each:.4g}" for each in sensors.positions[column])
        if sensors.located
        else f"sensor {column}"
        for column in shown_sensors(sensors)
    ]


def sensor_variables(source: Source, grid: Space) -> dict[str, Any]:
    """What each sensor is called, which variable or output it reads, and where: NaN if that was not given."""
    names = source.names if isinstance(source, Observations) else source.names_as_read
    variables: dict[str, Any] = {"sensor_name": ("sensor", np.array(names))}
    for stem, axis, part in (("sensor", "sensor", source), ("held", "held_sensor", source.held_out)):
        if part is not None:
            sensors = part.sensors
            read = np.where(sensors.outputs == "", np.array(grid.names)[sensors.numbers_on(grid)], sensors.outputs)
            places = sensors.positions if sensors.located else np.full((len(sensors), grid.dimensions), np.nan)
            variables |= {f"{stem}_variable": (axis, read), f"{stem}_position": ([axis, "dimension"], places)}
    return variables


def geometry(grid: Space, level: str) -> dict[str, Any]:
    """All that it takes to draw a field, or to sum it over the domain."""
    axes = [name for name in field_axes(grid, level) if name != "variable"]
    count = len(grid.output_axes.get("variable", ()))
    found: dict[str, Any] = {"variable_name": ("variable", grid.names[:count]) if count else ((), grid.names[0])}
    found[f"volume_{level}"] = axes, grid.site_volumes.reshape(grid.sites.shape)
    if isinstance(grid, StaggeredGrid) and grid.bodies:
        found["solid"] = axes, grid.in_solid(lattice_points(grid.centres)).reshape(grid.cells).astype(np.int8)
    if not grid.layout[0].axes:
        plane = {"plane": np.array(grid.plane)} if isinstance(grid, Mesh) and grid.plane else {}
        found[f"position_{level}"] = [*axes, "dimension"], grid.layout[0].points, plane
    if isinstance(grid, Mesh) and grid.outline:
        found[f"vertices_{level}"] = [f"vertex_{level}", "dimension"], grid.outline[0]
        found[f"corners_{level}"] = [*axes, f"corner_{level}"], grid.outline[1]
    return found


def dataset_of(variables: dict[str, Any], coordinates: dict[str, Any], attributes: dict[str, Any]) -> xr.Dataset:
    """Names are coordinates, so that one result can be subtracted from another."""
    dataset = xr.Dataset(variables, coordinates, attributes)
    if "variable_name" in dataset and not dataset["variable_name"].ndim:
        # As a coordinate it would cling to every array.
        dataset = dataset.drop_vars("variable_name").assign_attrs(variable_name=dataset["variable_name"].item())
    return dataset.set_coords([name for name, values in dataset.items() if values.dtype.kind in "UO"])


def build_dataset(tables: Mapping[str, Table], estimator: EnKF, source: Source) -> xr.Dataset:
    """In a batch, every variable starts with the axis `experiment`. A flow is given at the cells' centres."""
    batch = ["experiment"] if estimator.batch else []
    coarse = fine = estimator.model.grid, "coarse"
    space, theta = estimator.unknowns[0], reported_theta(estimator)
    coordinates: dict[str, Any] = {"parameter": np.array(space.names, dtype=str)}
    if forces := force_names(coarse[0]):
        coordinates["force"] = forces
    if isinstance(estimator, MGEnKF):
        fine = estimator.fine_model.grid, "fine"
        if estimator.correction and estimator.correction.coefficient_names():
            coordinates["coefficient"] = estimator.correction.coefficient_names()
    variables = geometry(*coarse) | geometry(*fine) | field_variables(space, theta, coarse[0], source.true_fields)
    for table_name, table in tables.items():
        time_axis = _TIME_AXES[table_name]
        coordinates[time_axis] = table["time"]
        for name, values in table.items():
            if name == "time":
                continue
            values = np.moveaxis(values, 0, len(batch))
            axes = [*batch, time_axis]
            if values.ndim > len(axes) and name.split("_")[0] in _LABELLED_AXES:
                axes.append(_LABELLED_AXES[name.split("_")[0]])
            elif values.ndim > len(axes):
                own, values = labelled_field(name, values, *(fine if name.endswith("_state") else coarse))
                axes += own
            variables[name] = (axes, values)
    if source.held_out is not None and "cycle" in tables:
        coordinates["held_sensor"] = source.held_out.names
        rows = np.searchsorted(source.held_out.times, tables["cycle"]["time"])
        variables["held_reading"] = ["cycle_time", "held_sensor"], source.held_out.values[rows]
        variables["held_std"] = ["cycle_time", "held_sensor"], source.held_out.std[rows]
    known = [name for name in space.names if name in source.true_parameters]
    if known:
        truth = [source.true_parameters.get(name, np.nan) for name in space.names]
        variables["parameter_truth"] = (
            [*batch, "parameter"],
            np.stack([np.broadcast_to(value, estimator.batch) for value in truth], -1),
        )
    if "shown_reading" in variables:
        coordinates["shown_sensor"] = _sensor_labels(source.sensors_as_read, coarse[0])
        variables["shown_name"] = "shown_sensor", np.array(source.names_as_read)[shown_sensors(source.sensors_as_read)]
    variables |= sensor_variables(source, coarse[0])
    attributes: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if source.time_origin:
        attributes["time_origin"] = source.time_origin
    if coarse[0].constrained:
        attributes["periodic"] = np.array(coarse[0].periodic, np.int8)
    return dataset_of(variables, coordinates | field_axes(*coarse) | field_axes(*fine), attributes)

"""A run's tables as one labelled xarray dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.observations.source import Source
from mgenkf_torch.report.held_out import held_out_variables
from mgenkf_torch.report.history import Table

_TIME_AXES = {
    "cycle": "cycle_time",
    "analysis": "analysis_time",
    "inner": "inner_time",
    "solver": "solver_time",
    "snapshot": "time",
}
_LABELLED_AXES = {"parameter": "parameter", "psi": "coefficient", "rank": "rank", "held": "held_sensor"}


def _field_axes(grid: Grid, level: str) -> dict[str, np.ndarray]:
    variables = {"variable": np.arange(grid.variables)} if grid.variables > 1 else {}
    return variables | {f"{letter}_{level}": axis for letter, axis in zip("xyzw", grid.axes, strict=False)}


def build_dataset(tables: Mapping[str, Table], estimator: EnKF, source: Source) -> xr.Dataset:
    """In a batch, every variable starts with the axis `experiment`."""
    batch = ["experiment"] if estimator.batch else []
    coarse = fine = _field_axes(estimator.model.grid, "coarse")
    coordinates: dict[str, Any] = {"parameter": np.array(list(estimator.parameters), dtype=str)}
    if isinstance(estimator, MGEnKF):
        fine = _field_axes(estimator.fine_model.grid, "fine")
        if estimator.correction and estimator.correction.coefficient_names():
            coordinates["coefficient"] = estimator.correction.coefficient_names()
    variables: dict[str, Any] = {}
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
                field = fine if name in ("fine_state", "true_state") else coarse
                values = values.reshape(*values.shape[:-1], *map(len, field.values()))
                axes += list(field)
            variables[name] = (axes, values)
    if source.held_out is not None and "cycle" in tables:
        coordinates["held_sensor"] = source.held_out.names
        variables |= held_out_variables(source.held_out, tables["cycle"]["time"])
    known = [name for name in estimator.parameters if name in source.true_parameters]
    if known:
        truth = [source.true_parameters.get(name, np.nan) for name in estimator.parameters]
        variables["parameter_truth"] = (
            [*batch, "parameter"],
            np.stack([np.broadcast_to(value, estimator.batch) for value in truth], -1),
        )
    variables["sensor_position"] = (["sensor", "dimension"], source.sensors.positions)
    return xr.Dataset(variables, coordinates | coarse | fine, attrs={"format_version": FORMAT_VERSION})

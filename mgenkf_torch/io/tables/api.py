"""The public readers. Their `options` are the fields of `TableOptions`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.io.tables.fields import field_on, is_record, profile_on
from mgenkf_torch.io.tables.names import matching, shown
from mgenkf_torch.io.tables.options import TableOptions, listed
from mgenkf_torch.io.tables.piv_frame import is_frame_with_units
from mgenkf_torch.io.tables.readings import Readings, placed, read_readings
from mgenkf_torch.io.tables.sources import open_table
from mgenkf_torch.io.tables.times import moment
from mgenkf_torch.numerics.boundaries import Series
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.observations.components import ComponentSensors, split_name
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Operator, Sensors


def read_observations(
    source: Any,
    *,
    columns: Mapping[Any, Any] | None = None,
    std: Any = None,
    covariance: Any = None,
    transform: Operator | None = None,
    **options: Any,
) -> Observations:
    """Readings from a file, a folder of PIV frames, a DataFrame, an xarray object, or an array with the time first.

    `columns` maps the sensors to use to their positions; `None`, for it or for a position, takes the
    file's. `std` is a number, one per sensor, or a mapping by name; without it the file's errors are used.

    A long table with columns such as `u` and `v` gives the sensors `NAME.u` and `NAME.v`. In `columns` and
    `std`, `NAME` stands for all of them; in `std`, `u` stands for that component of every sensor.
    """
    _check_columns(columns)
    table = open_table(source, TableOptions.of(options))
    readings = read_readings(table, None if columns is None else list(columns))
    positions = placed(table, readings, columns)
    if readings.components:
        sensors: Sensors = ComponentSensors(
            positions, readings.components, variable=readings.variables, transform=transform
        )
    else:
        sensors = Sensors(positions, variable=readings.variables, transform=transform)
    std = _std(table.label, readings, std, covariance)
    observations = Observations(
        readings.times,
        readings.values,
        sensors,
        std=std,
        covariance=covariance,
        names=readings.names,
        notes=table.notes,
    )
    if table.options.time_origin is not None:
        observations.time_origin = moment("time_origin", table.options.time_origin).isoformat()
    return observations


def _check_columns(columns: Any) -> None:
    require(
        columns is None or (isinstance(columns, Mapping) and columns),
        f"columns is {columns!r}; map each sensor's name to its position",
    )


def _std(label: str, readings: Readings, std: Any, covariance: Any) -> Any:
    names = readings.names
    if readings.errors is not None:
        require(
            std is None and covariance is None,
            f"{label} has its own errors; drop std and covariance, or set error_column=false",
        )
        # The error of a missing reading is never used, but must be positive.
        return np.where(np.isnan(readings.errors), np.nanmax(readings.errors), readings.errors)
    require(std is not None or covariance is not None, f"{label} has no error column; give std")
    if not isinstance(std, Mapping):
        require(
            readings.ordered or (covariance is None and len(listed(std)) == 1),
            f"the sensors of {label} have no clear order; give std by name ({shown(names)}), or order them in columns",
        )
        return std
    return _std_by_name(names, std, set(readings.variables))


def _std_by_name(names: list[str], std: Mapping[Any, Any], variables: set[Any]) -> list[Any]:
    """`probe.u` comes before `probe`, and that before `u`."""
    spellings = [names, *zip(*(split_name(name, variables) for name in names), strict=True)]
    given: list[dict[int, Any]] = [{} for _ in spellings]
    for name, value in std.items():
        rank = next((rank for rank, spelled in enumerate(spellings) if matching(spelled, name)), 0)
        found = matching(spellings[rank], name)
        require(
            len({spellings[rank][index] for index in found}) == 1 and found[0] not in given[rank],
            f"std names '{name}', which is repeated or not a sensor; choose from {shown(names)}",
        )
        given[rank] |= dict.fromkeys(found, value)
    by_sensor = given[2] | given[1] | given[0]
    lacking = [name for index, name in enumerate(names) if index not in by_sensor]
    require(not lacking, f"std has no entry for {shown(lacking)}; give one for each sensor")
    return [by_sensor[index] for index in range(len(names))]


def read_series(source: Any, column: str | float, **options: Any) -> Series:
    """One sensor's readings as a boundary value: a column, a probe, or a long table's sensor by name or position."""
    table = open_table(source, TableOptions.of(options), column)
    readings = read_readings(table, [column], with_errors=False)
    require(len(readings.names) == 1, f"{table.label}: '{column}' has components; choose from {shown(readings.names)}")
    try:
        return Series(readings.times, readings.values[:, 0])
    except InputError as error:
        raise InputError(f"{table.label}, '{column}': {error}") from None


def read_field(
    source: Any,
    grid: Grid | StaggeredGrid,
    *,
    column: str | Sequence[str] | None = None,
    columns: Mapping[Any, Any] | None = None,
    time: Any = None,
    default_time: float | None = None,
    **options: Any,
) -> np.ndarray:
    """A field of `grid.shape` from values at positions that cover the domain. `column` names one per variable.

    A table of sensors over time gives its profile at `time`, a number or a date, with `columns` as for
    `read_observations`. `default_time` stands in for `time`, and asks nothing of a table without times.
    For a flow's grid, the field is the velocity at the cells' centres, which a filter takes as `initial`.
    """
    require(column is None or options.get("value_column") is None, "give column or value_column, not both")
    _check_columns(columns)
    # On a plain grid a file keeps its own units, unless an option says that it is a PIV frame.
    is_frame = is_frame_with_units if isinstance(grid, StaggeredGrid) else None
    table = open_table(source, TableOptions.of(options), next(iter(listed(column)), None), is_frame)
    if isinstance(grid, StaggeredGrid):
        ends = [(axis[0], axis[-1]) for axis in grid.centres]
        grid = Grid(ends, [count - 1 for count in grid.cells], variables=grid.dimensions)
    if table.is_piv and table.column(table.find("time")).nunique() == 1:
        default_time = None
    elif time is None and columns is None and not is_record(table):
        return field_on(grid, table, column)
    if names := listed(column):
        table.options = replace(table.options, value_column=names if len(names) > 1 else names[0])
    return profile_on(grid, table, columns, default_time if time is None else time)

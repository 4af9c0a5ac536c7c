"""A table of positions and values, interpolated linearly to a grid."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import ERROR, SENSOR, TIME, bare, shown
from mgenkf_torch.io.tables.options import listed
from mgenkf_torch.io.tables.readings import placed, read_readings
from mgenkf_torch.io.tables.repeats import merged
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.tables.times import MOMENT, model_time
from mgenkf_torch.numerics.grid import Grid

# Positions are often written to six digits, or in single precision.
_SLACK = 1e-5


def is_record(table: Table) -> bool:
    """Whether the table holds sensors over time, and not one value for each place."""
    if not (columns := table.position_columns()):
        dated = table.column(0).dtype.kind in "mM" or any(map(MOMENT.fullmatch, map(str, table.cells.iloc[0])))
        return table.named and (dated or any(bare(name) in (*TIME, "t") for name in table.names))
    timed = any(bare(name) in TIME and table.column(index).nunique() > 1 for index, name in enumerate(table.names))
    return timed and bool(table.cells.iloc[:, columns].duplicated().any())


def profile_on(grid: Grid, table: Table, columns: Mapping[Any, Any] | None, time: Any) -> np.ndarray:
    """The sensors' readings at one time. Between two rows, they are interpolated linearly."""
    readings = read_readings(table, None if columns is None else list(columns), with_errors=False)
    points, times, variables = placed(table, readings, columns), readings.times, np.array(readings.variables)
    span = f"{table.label} has times from {times[0]:.15g} to {times[-1]:.15g}"
    require(time is not None or len(times) == 1, f"{span}; set time to that of the profile")
    time = times[0] if time is None else model_time("time", time, table.options.time_origin)
    row, slack = np.abs(times - time).argmin(), _SLACK * np.diff(times).min() if len(times) > 1 else 0
    values = readings.values[row]
    if abs(times[row] - time) > slack:
        require(times[0] < time < times[-1], f"{span}, and no profile at {time:.15g}; set start_time or time to one")
        row = np.searchsorted(times, time) - 1
        before, after = readings.values[row : row + 2]
        values = before + (after - before) * (time - times[row]) / (times[row + 1] - times[row])
    require(
        points.shape[1] == grid.dimensions and len(set(variables)) == grid.variables,
        f"{table.label} has {len(set(variables))} variables in {points.shape[1]} coordinates, and the grid "
        f"{grid.variables} in {grid.dimensions}; set axes, component or columns",
    )
    label, fields = f"{table.label}: the profile at {time:.15g}", []
    for own in (variables == variable for variable in dict.fromkeys(readings.variables)):
        require(len(np.unique(points[own], axis=0)) == own.sum(), f"{label} has a place twice; pick sensors in columns")
        fields.append(_interpolated(grid, points[own], values[own], label, table.is_piv))
    return np.reshape(fields, grid.shape)


def field_on(grid: Grid, table: Table, column: Any) -> np.ndarray:
    values = [table.find(name) for name in listed(table.options.value_column if column is None else column)]
    columns = [index for index in table.position_columns() if index not in values]
    columns = columns or ([] if table.named else list(range(min(grid.dimensions, len(table.names)))))
    require(columns, f"{table.label} has no positions; set position_columns to some of {shown(table.names)}")
    table.drop_totals(columns[0])
    points = table.on_axes(np.array([table.coordinates(index) for index in columns]).T, columns)
    require(
        points.shape[1] == grid.dimensions,
        f"{table.label} has {points.shape[1]} coordinates and the grid {grid.dimensions}; set axes or position_columns",
    )
    other_roles = ("", *TIME, *ERROR, *SENSOR)
    values = values or [i for i, name in enumerate(table.names) if i not in columns and bare(name) not in other_roles]
    require(
        len(values) == grid.variables,
        f"the grid has {grid.variables} variables per node; set column to as many of {shown(table.names)} "
        f"in {table.label}",
    )
    codes = np.zeros(len(points), dtype=np.int64)
    for axis in points.T:
        _, first, codes = np.unique(
            codes * len(points) + np.unique(axis, return_inverse=True)[1], return_index=True, return_inverse=True
        )
    names = [table.names[index] for index in values]
    _, data = merged(table, codes, np.array([table.readings(index) for index in values]).T, names, "position")
    fields = [_interpolated(grid, points[first], each, f"{table.label}: '{names[i]}'") for i, each in enumerate(data.T)]
    return np.reshape(fields, grid.shape)


def _wrapped(grid: Grid, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Close a periodic axis, where the gap across its ends is no wider than the others."""
    for axis in np.flatnonzero(grid.periodic):
        levels, length = np.unique(points[:, axis]), grid.lengths[axis]
        gap = length - (levels[-1] - levels[0])
        if len(levels) > 1 and _SLACK * length < gap <= np.diff(levels).max() + _SLACK * length:
            shift = length * (np.arange(grid.dimensions) == axis)
            points, values = np.concatenate([points - shift, points, points + shift]), np.tile(values, 3)
    return points, values


def _interpolated(grid: Grid, points: np.ndarray, values: np.ndarray, label: str, ragged: bool = False) -> np.ndarray:
    """A `ragged` window lacks values at its rim, where the nearest ones stand in."""
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
    from scipy.spatial import QhullError

    present = ~np.isnan(values)
    require(present.any(), f"{label} has no values; choose another column or time")
    window = points
    points, values = _wrapped(grid, points[present], values[present])
    window = np.concatenate([window, points]) if ragged else points
    lowest, highest = window.min(0), window.max(0)
    nodes = grid.points.clip(lowest, highest)
    require(
        (np.abs(nodes - grid.points) <= _SLACK * grid.lengths).all(),
        f"{label} spans {np.stack([lowest, highest], 1).squeeze().tolist()}, which does not cover the domain "
        f"{grid.domain.squeeze().tolist()}; extend the data or shrink the domain",
    )
    axes = [np.unique(axis) for axis in points.T]
    if math.prod(map(len, axes)) == len(points):
        block = values[np.lexsort(points.T[::-1])].reshape([len(axis) for axis in axes])
        return RegularGridInterpolator(axes, block)(nodes.clip(points.min(0), points.max(0)))
    try:
        field = LinearNDInterpolator(points, values, rescale=True)(nodes)
    except QhullError:
        raise InputError(f"{label} lies on a line or plane, and does not cover the domain; add points") from None
    if ragged:
        field = np.where(np.isnan(field), NearestNDInterpolator(points, values)(nodes), field)
    outside = grid.points[np.isnan(field).argmax()].tolist()
    require(not np.isnan(field).any(), f"{label} does not cover the node at {outside}; add points around it")
    return field

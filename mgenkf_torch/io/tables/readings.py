"""Wide and long tables as one array of (time, sensor)."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import ERROR, SENSOR, VALUE, bare, folded, matching, shown
from mgenkf_torch.io.tables.numbers import number_or_none
from mgenkf_torch.io.tables.options import listed
from mgenkf_torch.io.tables.repeats import first_rows, merged
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.tables.times import read_times, time_columns
from mgenkf_torch.io.tables.vectors import chosen_pairs, component_columns, component_of, error_columns, whole_sensors
from mgenkf_torch.observations.components import VELOCITIES

MOST_CELLS = 100_000_000
_USUAL_FILLS = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, 9999.0)


@dataclass
class Readings:
    times: np.ndarray
    values: np.ndarray
    names: list[str]
    positions: list[Any]
    """As the file gives them; `None` where it does not."""
    errors: np.ndarray | None
    variables: list[int] | list[str]
    ordered: bool = True
    """Whether the sensors have an order that a user's list could follow."""
    components: Sequence[str] = ()
    """What the numbered variables are called, where the columns say so."""
    requests: Sequence[int] = ()
    """For each sensor, the wanted name that it came from, where one name can bring several."""


def read_readings(table: Table, wanted: Sequence[Any] | None = None, *, with_errors: bool = True) -> Readings:
    """The `wanted` sensors in that order, or all."""
    time = [] if table.options.time_column is False else time_columns(table)
    table.drop_totals(time[0] if time else 0)
    times = read_times(table, time) if time else np.zeros(len(table.cells))
    long = _long_columns(table, time, wanted)
    if long is None:
        readings = _wide(table, times, time, wanted, with_errors)
    elif isinstance(long[0], dict):
        readings = _vectors(table, times, long[0], *long[1:], wanted, with_errors)
    else:
        error = table.role("error_column", ERROR) if with_errors else None
        readings = _long(table, times, [long[0]], listed(error), *long[1:], wanted)
        readings.components = listed(component_of(table.names[long[0]]))
    values = readings.values
    missing = int(np.isnan(values).sum())
    require(missing < values.size, f"{table.label} has no readings of {shown(readings.names)}; check the columns")
    table.notes.append(
        f"{len(readings.names):,} sensors at {len(values):,} times from {readings.times[0]:g} to "
        f"{readings.times[-1]:g}; {missing:,} of {values.size:,} readings are missing."
    )
    for extreme in {np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)}:
        if extreme in _USUAL_FILLS:
            table.notes.append(f"{extreme:g} is read as a value; if it marks a gap, list it in missing.")
    return readings


def _long_columns(
    table: Table, time: list[int], wanted: Sequence[Any] | None
) -> tuple[int | dict[str, int], list[int], int | None] | None:
    """The value column (or one for each component), the position and sensor columns. `None` for a wide table."""
    options = table.options
    declared = table.unrolled or any(
        option is not None for option in (options.value_column, options.position_columns, options.sensor_column)
    )
    # A wide table may call its sensors x and y.
    if not declared and wanted and all(matching(table.names, name) for name in wanted):
        keys = {bare(name) for name in table.names} - set(map(bare, wanted))
        if not (keys & {*SENSOR, "x", "position"} and set(map(bare, wanted)) & set(VALUE)):
            return None
    sensor = table.role("sensor_column", SENSOR)
    several, value = isinstance(options.value_column, list | tuple), table.value_column
    if several or value is None:
        value = None if several else table.role("value_column", VALUE)
    positions = [index for index in table.position_columns() if index != value]
    if not positions and sensor is None:
        require(not declared, f"{table.label} has no positions or sensor names; set position_columns or sensor_column")
        return None
    if value is None:
        taken = {*time, *positions, sensor, table.role("error_column", ERROR)}
        others = [i for i, name in enumerate(table.names) if name and i not in taken and bare(name) not in ERROR]
        if (several or len(others) > 1) and (components := component_columns(table, others)):
            return components, positions, sensor
        # A logger writes its own name into every row.
        if not (declared or positions) and len(others) > 1 and not (_stations(table, listed(sensor)[0]) > 0).any():
            table.unused |= set(listed(sensor))
            return None
        require(
            len(others) == 1,
            f"{table.label}: which column holds the readings? Set value_column to one of {shown(table.names)}, "
            "or give columns if each sensor has its own",
        )
        value = others[0]
    return value, positions, sensor


def _errors(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    errors, present = table.readings(column), ~np.isnan(values)
    table.refuse(present & ~(errors > 0), f"column '{table.names[column]}' has no positive error; give one")
    return np.where(present, errors, np.nan)


def _header_position(table: Table, index: int) -> list[float] | None:
    if index in table.positions:
        return table.positions[index]
    text = re.sub(r"^x ?= ?", "", bare(table.names[index]))
    position = number_or_none(text, "," if "," in text and "." not in text else ".") if table.named else None
    return None if position is None else [position]


def _is_remark(table: Table, index: int) -> bool:
    """A column without a position and without any number."""
    cells = table.column(index)
    if cells.dtype.kind in "fiu" or _header_position(table, index) is not None:
        return False
    return all(number_or_none(cell, table.decimal) is None for cell in cells.unique())


def _stations(table: Table, index: int) -> np.ndarray:
    """Each row's station, numbered from 0 in any letter case, and -1 where it has none."""
    codes, labels = pd.factorize(table.column(index))
    return np.append(pd.factorize(np.array(list(map(folded, labels)), dtype=object))[0], -1)[codes]


def _refuse_mixed_stations(table: Table, sensors: list[int], columns: list[np.ndarray]) -> None:
    for index, name in enumerate(table.names):
        if bare(name) in SENSOR and bare(name) != "name" and index not in sensors:
            # A column of numbers called gauge may be that gauge's readings.
            if bare(name) in ("sensor", "gauge", "probe") and not _is_remark(table, index):
                continue
            codes, labels = _stations(table, index), table.column(index).dropna().unique()
            for values in columns:
                heard = ~np.isnan(values) & (codes >= 0)
                table.refuse(
                    heard & (codes != codes[heard.argmax()]),
                    f"column '{name}' changes ({shown(list(map(str, labels)))}), so one column of readings mixes "
                    "several sensors; keep the rows of one, or set value_column",
                )


def _wide(
    table: Table, times: np.ndarray, time: list[int], wanted: Sequence[Any] | None, with_errors: bool
) -> Readings:
    shared = table.role("error_column", ERROR) if with_errors else None
    index_of = {bare(name): index for index, name in enumerate(table.names)}
    own = {
        index_of[name]: index
        for index, (name, _, suffix) in enumerate(bare(name).rpartition(" ") for name in table.names)
        if suffix in ERROR and name and name in index_of
    }
    if wanted is None:
        taken = {*time, shared, *own.values(), *table.unused}
        sensors = [i for i, name in enumerate(table.names) if name and i not in taken and bare(name) not in ERROR]
        sensors = [index for index in sensors if not _is_remark(table, index)]
    else:
        sensors = [table.find(name) for name in wanted]
    require(sensors, f"{table.label} has no column of readings; add one for each sensor")
    require(len({*sensors, *time}) == len(sensors) + len(time), f"{table.label}: a column is used twice; name it once")
    names = [table.names[index] for index in sensors]
    columns = [table.readings(index) for index in sensors]
    _refuse_mixed_stations(table, sensors, columns)
    own = own if table.options.error_column is None and with_errors else {}
    error_columns = [own.get(index, None if shared in sensors else shared) for index in sensors]
    table.notes.append(f"It is a wide table, of which these columns are read: {shown(names)}.")
    if any(column is not None for column in error_columns):
        for name, values, column in zip(names, columns[:], error_columns, strict=True):
            if column is None:
                raise InputError(
                    f"{table.label} has no column '{name}_std'; add it, or give std and error_column=false"
                )
            columns.append(_errors(table, column, values))
    times, values = merged(table, times, np.array(columns).T, names * 2, "time")
    errors = values[:, len(names) :] if len(columns) > len(names) else None
    positions = [_header_position(table, index) for index in sensors]
    if None not in positions:
        positions = table.on_axes(np.array(positions)).tolist()
    variables = [table.variables.get(index, 0) for index in sensors]
    return Readings(times, values[:, : len(names)], names, positions, errors, variables)


def _respelled(table: Table, codes: np.ndarray, names: list[str], rows: np.ndarray, wanted: list[str]) -> list[str]:
    """One spelling for names that differ only in letter case. `rows` holds each row's time and position.

    `t` and `T` stay two sensors if both are wanted, or they are in two places, or are mostly read together.
    """
    alike, names = defaultdict(list), list(names)
    for code, name in enumerate(names):
        alike[folded(name)].append(code)
    for group in (group for group in alike.values() if len(group) > 1):
        own, spellings = np.isin(codes, group), [names[code] for code in group]
        asked, times = [name for name in spellings if name in wanted], rows[own, 0]
        together = len(np.unique(np.c_[times, codes[own]], axis=0)) > 1.5 * len(np.unique(times))
        apart = len(asked) > 1 or together or np.ptp(rows[own, 1:], axis=0).any()
        table.notes.append(f"{shown(spellings)} are read as {'different sensors' if apart else 'one sensor'}.")
        for code in [] if apart else group:
            names[code] = (asked or spellings)[0]
    return names


def _sensors(
    table: Table, times: np.ndarray, columns: list[int], sensor: int | None, wanted: Sequence[Any] | None
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Each row's sensor, and the sensors' names and positions."""
    coordinates = [table.coordinates(index) for index in columns]
    if sensor is None:
        codes = pd.factorize(coordinates[0])[0]
        for axis in coordinates[1:]:
            codes = pd.factorize(codes * len(codes) + pd.factorize(axis)[0])[0]
    else:
        codes, labels = pd.factorize(table.column(sensor))
        table.refuse(codes < 0, f"column '{table.names[sensor]}' names no sensor; fill it in")
        spelled = [unicodedata.normalize("NFC", " ".join(str(label).split())) for label in labels]
        if len(set(map(folded, spelled))) < len(spelled):
            same, labels = pd.factorize(np.array(spelled, dtype=object))
            rows, asked = np.array([times, *coordinates]).T, list(map(str, wanted or ()))
            spelled = np.array(_respelled(table, same[codes], list(labels), rows, asked))[same].tolist()
        trimmed, labels = pd.factorize(np.array(spelled, dtype=object))
        codes = codes if len(labels) == len(spelled) else trimmed[codes]
    first = first_rows(codes)
    positions = np.array([axis[first] for axis in coordinates]).reshape(len(columns), len(first)).T
    if sensor is None:
        return codes, [" ".join(f"{value:.15g}" for value in point) for point in positions.tolist()], positions
    for axis in coordinates:
        table.refuse(
            axis != axis[first][codes], "this sensor had another position before; give each place its own name"
        )
    return codes, list(labels), positions


def _chosen(table: Table, names: list[str], positions: np.ndarray, wanted: Sequence[Any]) -> list[int]:
    chosen = []
    for name in wanted:
        found = matching(names, name, by_value=False)
        if not found and positions.shape[1] == 1 and (place := number_or_none(name)) is not None:
            found = np.flatnonzero(np.isclose(positions[:, 0], place, rtol=1e-7, atol=0)).tolist()
        found = found or matching(names, name)
        require(len(found) == 1, f"{table.label} has no single sensor '{name}'; choose from {shown(names)}")
        chosen.append(found[0])
    require(len(set(chosen)) == len(chosen), f"{table.label}: a sensor is used twice; name it once")
    return chosen


def _long(
    table: Table,
    times: np.ndarray,
    values: list[int],
    errors: list[int],
    columns: list[int],
    sensor: int | None,
    wanted: Sequence[Any] | None,
) -> Readings:
    """With several columns of `values`, each sensor has that many columns of readings side by side."""
    codes, names, positions = _sensors(table, times, columns, sensor, wanted)
    positions = table.on_axes(positions, columns) if columns else positions
    if wanted is not None:
        order = _chosen(table, names, positions, wanted)
    elif table.unrolled:
        order = list(range(len(names)))
    else:
        order = np.lexsort([np.array(names), *positions.T[::-1]]).tolist()
    data = [table.readings(value) for value in values]
    data += [_errors(table, error, readings) for error, readings in zip(errors, data, strict=False)]
    place = np.full(len(names), -1)
    place[order] = np.arange(len(order))
    rows = slice(None) if wanted is None else np.flatnonzero(place[codes] >= 0)
    distinct, cells = _distinct(times[rows])
    count = len(order) * len(values)
    require(
        len(distinct) * count <= MOST_CELLS,
        f"{table.label} has {len(distinct):,} times and {count:,} sensors, and the limit is {MOST_CELLS:,} pairs; "
        "round the times or positions so that readings share them, or use fewer",
    )
    cells *= len(order)
    cells += place[codes[rows]]
    labels = [table.names[index] for index in (*values, *errors)]
    cells, kept = merged(table, cells, np.array(data).T[rows], labels, "time and sensor", rows, ordered=False)
    dense = np.full((2 if errors else 1, len(distinct), count), np.nan)
    dense.reshape(len(dense), -1, len(values))[:, cells] = kept.reshape(len(kept), len(dense), -1).swapaxes(0, 1)
    roles = {"readings": values, "positions": columns, "names": listed(sensor), "errors": dict.fromkeys(errors)}
    used = [f"{role} in {table.shown(indices)}" for role, indices in roles.items() if indices]
    table.notes.append(f"It {'has' if table.unrolled else 'is a long table with'} {'; '.join(used)}.")
    return Readings(
        distinct,
        dense[0],
        [names[index] for index in order],
        positions[order].tolist() if columns else [None] * len(order),
        dense[1] if errors else None,
        [0] * len(order),
        ordered=wanted is not None or order == sorted(order),
    )


def _vectors(
    table: Table,
    times: np.ndarray,
    components: dict[str, int],
    columns: list[int],
    sensor: int | None,
    wanted: Sequence[Any] | None,
    with_errors: bool,
) -> Readings:
    """Each component of each sensor as a sensor of its own."""
    names, values = list(components), list(components.values())
    errors = error_columns(table, values) if with_errors else []
    chosen = None if wanted is None else whole_sensors(wanted, names)
    whole = _long(table, times, values, errors, columns, sensor, chosen)
    heard = ~np.isnan(whole.values).all(0).reshape(-1, len(names))
    require(heard.any(), f"{table.label} has no readings of {shown(names)}; check the columns")
    pairs, requests = chosen_pairs(table, heard, names, wanted)
    sensors, numbers = [pair // len(names) for pair in pairs], [pair % len(names) for pair in pairs]
    # Numbers also suit a grid whose variables have no names.
    numbered = tuple(names[: max(numbers) + 1]) == VELOCITIES[: max(numbers) + 1]
    return replace(
        whole,
        values=whole.values[:, pairs],
        names=[f"{whole.names[index]}.{names[number]}" for index, number in zip(sensors, numbers, strict=True)],
        positions=[whole.positions[index] for index in sensors],
        errors=None if whole.errors is None else whole.errors[:, pairs],
        variables=numbers if numbered else [names[number] for number in numbers],
        ordered=whole.ordered and values == sorted(values),
        components=names if numbered else (),
        requests=requests,
    )


def _distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (times[1:] >= times[:-1]).all():
        new = np.concatenate([[False], times[1:] > times[:-1]])
        return np.append(times[0], times[new]), np.cumsum(new)
    codes, distinct = pd.factorize(times, sort=True)
    return distinct, codes


def placed(table: Table, readings: Readings, columns: Mapping[Any, Any] | None) -> np.ndarray:
    """Positions `(sensor, dimension)`: those in `columns`, and the file's for the rest."""
    given = list(columns.values()) if columns else [None] * len(readings.names)
    given = [given[request] for request in readings.requests] or given
    points = [own if point is None else point for point, own in zip(given, readings.positions, strict=True)]
    unplaced = [name for name, point in zip(readings.names, points, strict=True) if point is None]
    require(not unplaced, f"{table.label} gives no position for {shown(unplaced)}; map each name to one in columns")
    require(
        table.options.axes is None or any(point is None for point in given),
        "axes picks from the file's coordinates, but columns gives every position; drop one of them",
    )
    try:
        return np.array([np.ravel(point) for point in points], dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("columns has unusable positions; give each one number, or equally long lists") from None

"""Long tables with a column for each component, such as `time,sensor,x,y,u,v`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mgenkf_torch.errors import require
from mgenkf_torch.io.tables.names import ERROR, bare, shown, without_unit
from mgenkf_torch.io.tables.options import listed
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.observations.components import COMPONENTS, split_name

_VALIDITY = ("flag", "flags", "mask", "valid", "isvalid", "is valid", "chc")


def component_of(column: str) -> str | None:
    name = bare(column).replace(" ", "_")
    return name if name in COMPONENTS else None


def _variable_of(column: str) -> str:
    return component_of(column) or without_unit(column)


def _own_errors(table: Table, value: int) -> list[int]:
    name = bare(table.names[value])
    spellings = {spelling for word in ERROR for spelling in (f"{name} {word}", f"{word} {name}")}
    return [index for index, column in enumerate(table.names) if bare(column) in spellings]


def component_columns(table: Table, candidates: Sequence[int]) -> dict[str, int]:
    """The columns that `value_column` lists, or else the `candidates` named as components. Empty if unclear.

    A listed column that is no component stands for the model's variable of its name.
    """
    asked = [table.find(name) for name in listed(table.options.value_column)]
    found = asked or [index for index in candidates if component_of(table.names[index])]
    by_name = {_variable_of(table.names[index]): index for index in found}
    require(
        len(by_name) == len(found) and set(found) <= set(candidates),
        f"{table.label}: {table.shown(found)} are not distinct components; "
        "list one column of readings for each in value_column",
    )
    used = {*found, *(error for value in found for error in _own_errors(table, value))}
    unread = [table.names[index] for index in candidates if index not in used]
    if not asked and unread and len(found) < 2:
        return {}
    for name in unread:
        require(
            asked or bare(name) not in _VALIDITY,
            f"{table.label}: column '{name}' may mark invalid vectors; "
            "empty their cells, then remove the column or list the components in value_column",
        )
    if unread:
        table.notes.append(f"These columns are not read: {shown(unread)}.")
    return {name: by_name[name] for name in COMPONENTS if name in by_name} | by_name


def error_columns(table: Table, values: Sequence[int]) -> list[int]:
    """For each component its own errors, or else the shared ones. Empty if the table has none."""
    shared, errors = table.role("error_column", ERROR), []
    own = [_own_errors(table, value) if table.options.error_column is None else [] for value in values]
    for value, found in zip(values, own, strict=True) if shared is not None or any(own) else ():
        found = found or listed(shared)
        require(
            len(found) == 1,
            f"{table.label} has no single column '{_variable_of(table.names[value])}_std'; "
            "give it one, or give std and error_column=false",
        )
        errors += found
    return errors


def whole_sensors(wanted: Sequence[Any], components: Sequence[str]) -> list[str]:
    """The sensors behind names with or without a component, each once."""
    return list(dict.fromkeys(split_name(name, components)[0] for name in wanted))


def chosen_pairs(
    table: Table, heard: np.ndarray, components: Sequence[str], wanted: Sequence[Any] | None
) -> tuple[list[int], list[int]]:
    """Which of the flattened `heard[sensor, component]` are read, and the entry of `wanted` that asks for each.

    A pair without readings is no sensor: a pressure tap reads no velocity, nor does a PIV point in a body.
    """
    if wanted is None:
        if not heard.all():
            table.notes.append(f"Components of a sensor left out because they have no readings: {(~heard).sum():,}.")
        return np.flatnonzero(heard).tolist(), []
    rows = {sensor: row for row, sensor in enumerate(whole_sensors(wanted, components))}
    pairs, requests = [], []
    for request, name in enumerate(wanted):
        sensor, component = split_name(name, components)
        found = [each for each in np.flatnonzero(heard[rows[sensor]]).tolist() if component in ("", components[each])]
        require(found, f"{table.label} has no readings of '{name}'; its components are {', '.join(components)}")
        pairs += [rows[sensor] * len(components) + each for each in found]
        requests += [request] * len(found)
    require(len(set(pairs)) == len(pairs), f"{table.label}: a sensor is used twice; name it once")
    return pairs, requests

"""One file of PIV vectors, in metres and seconds, with NaN for those that are invalid."""

import numpy as np
import pandas as pd

from mgenkf_torch.errors import require
from mgenkf_torch.io.tables.names import DATE, SENSOR, shown
from mgenkf_torch.io.tables.options import AXES, listed
from mgenkf_torch.io.tables.piv_headers import SECONDS, Header, meaning_and_unit, unit_size
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.tables.times import MOMENT
from mgenkf_torch.io.tables.vectors import error_columns
from mgenkf_torch.numerics.space import VELOCITIES

_FLAGS = ("flag", "flags", "mask")
_QUESTIONS = {
    "length_unit": "length_unit (such as mm, or the metres in one pixel)",
    "velocity_unit": "velocity_unit (such as m/s, or the m/s in one pixel of displacement)",
    "flip": "flip ([] if u and v point along growing x and y, or else the columns to negate, such as [v])",
    "frame_columns": "frame_columns (a name for each, such as [x, y, u, v, other]; 'invalid' drops the vectors "
    "where it is not 0, and 'valid' those where it is not positive)",
}


def looks_like_frame(table: Table) -> bool:
    """Whether a plain table holds vectors at places, and no times."""
    if not table.named:
        if len(table.names) < 4:
            return False
        x, y = table.column(0), table.column(1)
        is_lattice = 1 < x.nunique() < len(x) == x.nunique() * y.nunique()
        # A long table without a header looks the same, but comes with an option that says so.
        is_long = table.options.position_columns is not None or table.options.sensor_column is not None
        return is_lattice and not is_long and not table.cells.iloc[:, :2].duplicated().any()
    units = dict(map(meaning_and_unit, table.names))
    dated = any(MOMENT.fullmatch(str(cell)) for cell in table.cells.iloc[0])
    timed = dated or table.options.time_column is not None or {"time", *DATE, *SENSOR} & set(units)
    return not timed and set("xyuv") <= set(units)


def is_frame_with_units(table: Table) -> bool:
    return table.named and looks_like_frame(table) and bool(dict(map(meaning_and_unit, table.names))["x"])


def _columns(table: Table, header: Header) -> tuple[list[str], list[str]]:
    """Each column's meaning and unit. There are no meanings if they must be asked for."""
    width, given = len(table.names), listed(table.options.frame_columns)
    if len(header.names) == width:
        table.names, table.named = header.names, True
    require(
        table.named or header.program in ("", "DaVis"),
        f"{table.label} names {len(header.names)} columns and has {width}; check the delimiter and the decimal mark",
    )
    require(len(given) in (0, width), f"{table.label} has {width} columns; give as many names in frame_columns")
    stated = [meaning_and_unit(name) for name in table.names]
    meanings = [meaning_and_unit(name)[0] for name in given or (table.names if table.named else "xyuv" * (width == 4))]
    if header.program == "OpenPIV":
        meanings = ["invalid" if meaning in _FLAGS else meaning for meaning in meanings]
    # Programs differ on whether 1 marks a good vector or a bad one.
    return [] if set(_FLAGS) & set(meanings) else meanings, [unit for _, unit in stated]


def _scales(table: Table, meanings: list[str], units: list[str]) -> dict[str, float]:
    """The factor on each position and velocity. All that is unknown is asked for at once."""
    options, scales, unknown = table.options, {}, set() if meanings else {"frame_columns"}
    for meaning, unit in zip(meanings or "xyuv", units, strict=False):
        if meaning in (*AXES, *VELOCITIES):
            option = "length_unit" if meaning in AXES else "velocity_unit"
            size = unit_size(table.label, option, unit, getattr(options, option))
            scales[meaning] = (size or 0) * (-1 if meaning in listed(options.flip) else 1)
            unknown |= set() if size else {option}
            # In an image y often points down while v points up. A calibration gives both the same axes.
            if meaning == "y" and options.flip is None and not unit_size(table.label, option, unit, None):
                unknown.add("flip")
    asked = [question for option, question in _QUESTIONS.items() if option in unknown]
    require(not asked, f"{table.label} does not say all that a PIV frame needs; set {', and '.join(asked)}")
    require(
        all(meanings.count(name) == 1 for name in {*"xyuv", *scales, *listed(options.flip)}),
        f"{table.label} has the columns {shown(table.names)}, and a PIV frame needs one each of x, y, u, v and "
        f"what flip names; set {_QUESTIONS['frame_columns']}",
    )
    return scales


def frame_of(table: Table, header: Header) -> pd.DataFrame:
    """The columns x, y, u and v, and those of z, w, time and errors that the file has."""
    rows, expected = len(table.cells), sum(header.counts)
    require(expected in (0, rows), f"{table.label} has {rows:,} vectors and its header {expected:,}; export it again")
    meanings, units = _columns(table, header)
    scales = _scales(table, meanings, units)
    table.names = meanings
    parts = [name for name in VELOCITIES if name in scales]
    frame = {name: table.coordinates(meanings.index(name)) * scales[name] + 0.0 for name in AXES if name in scales}
    velocity = np.array([table.readings(meanings.index(name)) * scales[name] for name in parts])
    # DaVis writes an invalid vector as zero.
    valid = ~np.isnan(velocity).any(0) & (velocity.any(0) | (header.program != "DaVis"))
    for index, meaning in enumerate(meanings):
        if meaning in ("valid", "invalid"):
            valid &= table.readings(index) > 0 if meaning == "valid" else table.readings(index) == 0
        elif meaning == "time":
            require(units[index] in ("", *SECONDS), f"{table.label} has times in {units[index]}; give them in s or ms")
            frame["time"] = table.coordinates(index) * SECONDS.get(units[index], 1)
    if header.times:
        frame["time"] = np.repeat(header.times, header.counts)
    frame |= dict(zip(parts, np.where(valid, velocity + 0.0, np.nan), strict=True))
    errors = error_columns(table, [meanings.index(name) for name in parts])
    for name, index in zip(parts, errors, strict=False):
        size = unit_size(table.label, "velocity_unit", units[index], None) or abs(scales[name])
        frame[f"{name}_std"] = table.readings(index) * size
    used = {*scales, "valid", "invalid", "time", *(meanings[index] for index in errors)}
    if unread := [meaning for meaning in meanings if meaning not in used]:
        table.notes.append(f"These columns are not read: {shown(unread)}.")
    factors = ", ".join(f"{name} by {scale:g}" for name, scale in scales.items())
    table.notes.append(f"It is a PIV frame. To give metres and seconds, the columns are multiplied: {factors}.")
    return pd.DataFrame(frame)

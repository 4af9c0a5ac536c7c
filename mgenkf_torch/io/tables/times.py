"""The time column: numbers, clock times or date-times, as model time."""

import contextlib
import re
import warnings
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import DATE, TIME, bare, shown
from mgenkf_torch.io.tables.numbers import number_or_none
from mgenkf_torch.io.tables.repeats import first_rows
from mgenkf_torch.io.tables.table import Table

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d(?::?\d\d)?))?"
DAY, CLOCK = re.compile(_DAY, re.I), re.compile(_CLOCK, re.I)
MOMENT = re.compile(rf"{_DAY}(?:(?:t|,? +){_CLOCK})?|{_CLOCK}|\d{{8}}t\d{{4,6}}(?:\.\d+)?z?", re.I)
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})\b,?"
_SHORT_YEAR = rf"(?i)^(\d\d?)[-/. ](\d\d?|{_MONTH})[-/. ](\d\d)(?![\d:]),?(.*)"
_ZONE = r"(?i)[:t]\d+(?:\.\d+)?(?: ?[ap]m)? ?(?:z|utc|[-+]\d\d(?::?\d\d)?)$"
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def time_columns(table: Table) -> list[int]:
    """The time's column, after that of the date where they are apart."""
    names = table.names
    time = table.role("time_column", TIME)
    days = [index for index, name in enumerate(names) if bare(name) in DATE and index != time]
    if time is None:
        # A capital T further right is more likely a temperature.
        short = [i for i, name in enumerate(names) if bare(name) in ("t", "t s") and (i == 0 or name[0] == "t")]
        dated = [i for i in range(len(names)) if MOMENT.fullmatch(_first(table, i)) or _is_time_typed(table, i)]
        found = short or dated or days or ([] if table.named else [0])
        if len(found) == 2 and DAY.fullmatch(_first(table, found[0])) and CLOCK.fullmatch(_first(table, found[1])):
            return found
        require(
            len(found) == 1,
            f"{table.label}: which column is the time? Set time_column to one of {shown(names)}, "
            "or to false for steady readings",
        )
        time = found[0]
    return [days[0], time] if days and days[0] != time and CLOCK.fullmatch(_first(table, time)) else [time]


def _first(table: Table, index: int) -> str:
    return str(table.column(index).iloc[0]).strip()


def _is_time_typed(table: Table, index: int) -> bool:
    return table.column(index).dtype.kind in "mM"


def read_times(table: Table, columns: list[int]) -> np.ndarray:
    index, pattern = columns[-1], table.options.time_format
    cells, name = table.column(index), table.names[index]
    if not pattern and len(columns) == 1 and (moments := _clean_moments(cells)) is not None:
        return _since_origin(table, moments, name)
    for each in columns:
        empty = table.column(each).isna().to_numpy()
        table.refuse(empty, f"column '{table.names[each]}' has no time; fill it in, or delete the row")
    if cells.dtype.kind == "m":
        table.notes.append(f"Times are the durations in column '{name}', in seconds.")
        return cells.dt.total_seconds().to_numpy()
    if cells.dtype.kind == "M":
        return _since_origin(table, pd.DatetimeIndex(cells), name)
    if pattern == "number" or not (pattern or MOMENT.fullmatch(_first(table, index))):
        return _plain(table, index)
    require(
        isinstance(cells.iloc[0], str | date) or cells.dtype.kind in "fiu" or len(columns) == 2,
        f"{table.label}: column '{name}' holds {type(cells.iloc[0]).__name__} objects; convert them to seconds",
    )
    text = (cells.astype(np.int64) if cells.dtype.kind == "f" and not (cells % 1).any() else cells).astype(str)
    if len(columns) == 2:
        text = table.column(columns[0]).astype(str).str.strip() + " " + text.str.strip()
    codes, distinct = pd.factorize(text)
    text = pd.Series(distinct, index=first_rows(codes)).str.strip()
    if not pattern and CLOCK.fullmatch(text.iloc[0]):
        return _clock_seconds(table, text, name)[codes]
    return _since_origin(table, _moments(table, text), name)[codes]


def _zone_was_lent(text: pd.Series, moments: pd.DatetimeIndex) -> bool:
    """pandas 2 silently gives a time without a zone that of the time before it."""
    if moments.tz is None or not pd.__version__.startswith("2."):
        return False
    return text.dropna().astype(str).str.strip().str.contains(_ZONE).nunique() > 1


def _clean_moments(cells: pd.Series) -> pd.DatetimeIndex | None:
    """A column that is ISO 8601 throughout needs none of the slow repairs."""
    if not isinstance(cells.iloc[0], str) or not re.match(r"\d{4}-\d\d-\d\d", cells.iloc[0]):
        return None
    text = np.asarray(cells, dtype=object)
    try:
        # pandas would also accept "2024" and "now".
        if min(map(len, text)) < 10:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)
            moments = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", cache=False))
        return None if _zone_was_lent(cells, moments) else moments
    except (TypeError, ValueError, FutureWarning):
        return None


def _plain(table: Table, index: int) -> np.ndarray:
    times, name = table.coordinates(index), table.names[index]
    first = f"{times[0]:.0f}"
    pattern = _COMPACT.get(len(first)) if first[:2] in ("19", "20") and not table.options.time_format else None
    if pattern and not (times % 1).any():
        as_dates = pd.to_datetime([f"{time:.0f}" for time in times[:100]], format=pattern, errors="coerce")
        if as_dates.notna().all():
            raise table.error(0, f"the time {first} may be a date; set time_format to '{pattern}' or to 'number'")
    if table.options.time_origin is not None and not table.options.time_format:
        # They may be a spreadsheet's day numbers, or count from another moment.
        raise table.error(
            0, f"the time {times[0]:g} is no date; if it counts seconds from time_origin, set time_format to 'number'"
        )
    table.notes.append(f"Times are the numbers in column '{name}' as they stand.")
    return times


def _refuse(table: Table, text: pd.Series, wrong: Any, message: str) -> None:
    """`text` holds each distinct cell once, indexed by the first row that has it."""
    if np.any(wrong):
        place = int(np.argmax(wrong))
        raise table.error(text.index[place], f"the time {text.iloc[place][:40]!r} {message}")


def _clock_seconds(table: Table, text: pd.Series, name: str) -> np.ndarray:
    parts = text.str.replace(",", ".").str.extract(r"^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$").astype(float).to_numpy()
    _refuse(table, text, np.isnan(parts[:, 0]), "is not hours:minutes:seconds; write it so, or add the date")
    seconds = parts @ [3600.0, 60.0, 1.0]
    wraps = (np.diff(seconds, prepend=0) < -43200) & (seconds.max() < 86400)
    _refuse(table, text, wraps, "may be on the next day; add the date")
    if table.options.time_origin is not None:
        raise table.error(0, f"the time '{text.iloc[0]}' has no date to set against time_origin; add the date")
    table.notes.append(f"Times are the clock times in column '{name}', in seconds since 00:00:00.")
    return seconds


def _with_century(table: Table, text: pd.Series) -> pd.Series:
    """Two-digit years in full. `time_origin` settles the century, and which end of 21/03/12 is the year."""
    require(
        table.options.time_origin is not None,
        f"{table.label} holds dates such as '{text.iloc[0]}'; set time_origin to the moment of t = 0, year first",
    )
    origin, parts = moment("time_origin", table.options.time_origin), text.str.extract(_SHORT_YEAR)
    first, month, last = (pd.to_numeric(parts[place], errors="coerce") for place in range(3))
    years = [origin.year - 30 + (digits - origin.year + 30) % 100 for digits in (first, last)]
    could_lead = parts[0].str.len().min() == 2 and not (month > 12).any() and last.dropna().between(1, 31).all()
    leads = first.max() > 31
    if could_lead and not leads and table.options.day_first is None and (first - last).abs().max():
        away = [(year - origin.year + (month.fillna(origin.month) - origin.month) / 12).abs() for year in years]
        leads = away[0].max() < away[1].max()
        near, far = away if leads else away[::-1]
        unclear = near.min() > 1 or 2 * near.max() >= far.max()
        _refuse(table, text, unclear, "may have the year first or last; set day_first if last, or else time_format")
    year = years[not leads].astype("Int64").astype(str)
    table.notes.append(f"Two-digit years come {'first' if leads else 'last'}: {year.iloc[0]} in the first row.")
    ends = (year, parts[2]) if leads else (parts[0], year)
    return (ends[0] + "-" + parts[1] + "-" + ends[1] + parts[3]).fillna(text)


def _year_first(table: Table, text: pd.Series, original: pd.Series) -> pd.Series:
    parts = text.str.extract(_YEAR_LAST).astype(float)
    day_first = table.options.day_first
    if day_first is None:
        if not (parts[[0, 1]] > 12).any(axis=None):
            unclear = (parts[0] - parts[1]).abs() > 0
            _refuse(table, original, unclear, "may have the day or the month first; set day_first or time_format")
        day_first = not (parts[1] > 12).any()
    table.notes.append(f"Dates have the {'day' if day_first else 'month'} first.")
    _refuse(table, original, parts[int(day_first)] > 12, "has a month above 12; check day_first and the date")
    return text.str.replace(_YEAR_LAST, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)


def _moments(table: Table, original: pd.Series) -> pd.DatetimeIndex:
    text, pattern = original, table.options.time_format
    if not pattern and re.match(_SHORT_YEAR, text.iloc[0]):
        text = _with_century(table, text)
    if not pattern and re.match(_YEAR_LAST, text.iloc[0]):
        text = _year_first(table, text, original)
    if not pattern and "," in "".join(text.tolist()):
        text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    moments = _parse(table, text, pattern or "ISO8601")
    if not pattern and moments.hasnans:
        # The general parser guesses freely, so it sees only dates whose order is certain.
        certain = text.str.fullmatch(MOMENT) & text.str.contains(rf"(?i)^\d{{4}}|{_MONTH}.*\d{{4}}")
        moments = _parse(table, text.where(certain), "mixed")
    fix = f"does not fit time_format '{pattern}'; correct one" if pattern else "is not understood; set time_format"
    _refuse(table, original, moments.isna() | (not pattern and (text.str.len() < 8).to_numpy()), fix)
    return moments


def _parse(table: Table, text: pd.Series, pattern: str) -> pd.DatetimeIndex:
    with contextlib.suppress(ValueError, FutureWarning, re.error):
        with warnings.catch_warnings():
            # Differing offsets are a warning in pandas 2, and an error from 3 on.
            warnings.simplefilter("error", FutureWarning)
            moments = pd.DatetimeIndex(pd.to_datetime(text, format=pattern, errors="coerce"))
        if not _zone_was_lent(text.where(moments.notna()), moments):
            return moments
    zoned = text.str.contains(_ZONE, na=False).to_numpy()
    _refuse(table, text.dropna(), (zoned != zoned[0])[text.notna()], "and the first differ in having a zone; add it")
    try:
        return pd.DatetimeIndex(pd.to_datetime(text, format=pattern, errors="coerce", utc=True))
    except (ValueError, re.error):
        raise InputError(f"time_format is '{pattern}'; give a strptime pattern such as '%d/%m/%y %H:%M'") from None


def moment(name: str, given: Any, example: str = "such as '2024-03-01 12:00'") -> pd.Timestamp:
    """A date-time that was given as a setting."""
    with contextlib.suppress(ValueError, TypeError):
        if re.match(r"\d{4}-\d\d-\d\d", str(given)):
            return pd.Timestamp(given)
    raise InputError(f"{name} is {given!r}; give a date-time with the year first, {example}")


def model_time(name: str, given: Any, time_origin: Any) -> float:
    """A setting that is a number, or a date-time, which becomes seconds since `time_origin`."""
    if (number := number_or_none(given)) is not None:
        return number
    when = moment(name, given, "such as '2024-03-01 12:00', or a number")
    require(time_origin is not None, f"{name} is a date; set time_origin (under read) to the moment of t = 0")
    origin = moment("time_origin", time_origin)
    require((origin.tz is None) == (when.tz is None), f"only one of {name} and time_origin has a time zone; add it")
    return (when - origin) / pd.Timedelta(seconds=1)


def _since_origin(table: Table, moments: pd.DatetimeIndex, name: str) -> np.ndarray:
    given, example = table.options.time_origin, f"such as the earliest, '{moments.min().isoformat()}'"
    if given is None:
        raise table.error(0, f"column '{name}' holds date-times; set time_origin to the moment of t = 0, {example}")
    origin = moment("time_origin", given, example)
    require(
        (origin.tz is None) == (moments.tz is None),
        f"{table.label}: only one of time_origin and column '{name}' has a time zone; give an origin {example}",
    )
    table.notes.append(f"Times are the date-times in column '{name}', in seconds since {origin.isoformat()}.")
    return ((moments - origin) / pd.Timedelta(seconds=1)).to_numpy(dtype=np.float64)

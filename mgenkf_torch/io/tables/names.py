"""Column names: how they are compared, and the ones that are recognised."""

import re
import unicodedata
from collections.abc import Sequence

from mgenkf_torch.io.tables.numbers import number_or_none

TIME = ("time", "times", "timestamp", "datetime", "date time", "time s", "zeit", "temps", "tiempo", "tempo", "tijd")
DATE = ("date", "datum", "fecha")
POSITION = ("x", "position", "pos")
VALUE = ("value", "values", "reading", "measurement", "observation")
ERROR = ("error", "std", "sigma", "uncertainty", "err", "stddev")
SENSOR = ("sensor", "sensor id", "sensor name", "station", "station id", "station name", "gauge", "probe", "name")
_SUMMARY = (
    *("total", "totals", "grand total", "sum", "count", "mean", "average", "avg", "median", "std", "stdev", "std dev"),
    *("min", "max", "minimum", "maximum", "summe", "gesamt", "mittelwert", "somme", "moyenne", "totale", "totaal"),
)

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/\s*\w{1,3})$")


def folded(name: object) -> str:
    """Without letter case, padding, or the difference between a space, a hyphen and an underscore."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"(\s|_|(?<=[a-z])-(?=[a-z]))+", " ", text).strip()


def bare(name: object) -> str:
    """Also without a unit: `Time (s)` is `time`."""
    return _UNIT.sub("", folded(name))


def without_unit(name: object) -> str:
    """With its letter case: `T (K)` is `T`."""
    return _UNIT.sub("", str(name).strip())


def is_summary(cell: object) -> bool:
    return isinstance(cell, str) and bare(cell.strip(" :.")) in _SUMMARY


def matching(names: Sequence[str], wanted: object, *, by_value: bool = True) -> list[int]:
    """The closest kind of match wins, so that `t` and `T` can be different columns.

    The loosest is `by_value`: a name such as 52.91620 loses its last zero when it is typed as a number.
    """
    for form in (str, folded, bare):
        key = str(wanted).strip() if form is str else folded(wanted)
        if found := [index for index, name in enumerate(names) if form(name) == key]:
            return found
    value = number_or_none(wanted) if by_value else None
    return [] if value is None else [index for index, name in enumerate(names) if number_or_none(bare(name)) == value]


def shown(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(" ".join(name.split())[:40] for name in names[:most]) + ", ..." * (len(names) > most)

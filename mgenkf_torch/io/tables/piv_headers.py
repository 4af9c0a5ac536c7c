"""What a PIV frame says of itself: its program's header, and its columns' meanings and units."""

import math
import re
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from mgenkf_torch.errors import require
from mgenkf_torch.io.tables.names import TIME, folded
from mgenkf_torch.io.tables.numbers import number_or_none

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
UNITS = {
    "length_unit": _METRES,
    "velocity_unit": {f"{length}/{time}": _METRES[length] / SECONDS[time] for length in _METRES for time in SECONDS},
}
_BARE_UNITS = "|".join([*_METRES, *SECONDS, *UNITS["velocity_unit"], "pixels?", "px"])
_NAME = re.compile(rf"(.*?)(?: ?[\[(] ?(.*?) ?[\])]|[ /]({_BARE_UNITS}))?")
_MEANINGS = {
    **{name: part for axis, part in zip("xyz", "uvw", strict=True) for name in (f"v{axis}", f"velocity {part}")},
    **dict.fromkeys((*TIME, "t"), "time"),
    **dict.fromkeys(("chc", "isvalid", "is valid"), "valid"),
}
_START = 4096
_DAVIS = re.compile(r'\W*#\s*DaVis\b.*?-vector\W+\d+\W+(\d+)\W+(\d+)\W+?"(.*)', re.I)
_OPENPIV = re.compile(r"\W*#\s*x\W+y\W+u\W+v\b", re.I)
_TECPLOT = re.compile(r"\bVARIABLES\s*=(.*?)(?<![^\s,;\"])(?:ZONE|DATASETAUXDATA)\b", re.I | re.S)
_QUOTED = r'[^",;\t\n]*\w[^",;\t\n]*'
_WORDS_LINE = re.compile(r'^[ \t"]*[^\W\d].*', re.M)


def meaning_and_unit(column: object) -> tuple[str, str]:
    """`Vx [m/s]` is `u` in `m/s`."""
    parts = _NAME.fullmatch(folded(column))
    assert parts
    return _MEANINGS.get(parts[1], parts[1]), parts[2] or parts[3] or ""


def unit_size(label: str, option: str, stated: str, given: Any) -> float | None:
    """In metres and seconds. `None` if neither the file nor the option says."""
    known = UNITS[option]
    if given is None:
        return known.get(stated)
    size = float(given) if isinstance(given, Real) and not isinstance(given, bool) else known.get(folded(given), 0)
    base = next(iter(known))
    require(0 < size < math.inf, f"{option} is {given!r}; give a unit such as m{base}, or its size in {base}")
    # Exporters write pixels where they were told no unit.
    require(
        stated in ("", "pixel", "pixels", "px", *known) or isinstance(given, Real),
        f"{label} is in {stated}, and {option} is {given}; give that unit's size in {base}, as a number",
    )
    require(
        math.isclose(known.get(stated, size), size),
        f"{label} is in {stated}, and {option} is {given}; drop it, or correct the file",
    )
    return size


@dataclass
class Header:
    """Empty where the file has no more than a row of column names."""

    program: str = ""
    names: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    """The vectors of each frame in the file."""
    times: list[float] = field(default_factory=list)


def split_header(text: str, label: str, declared: bool) -> tuple[Header, str]:
    """The text that is left is a delimited table, with its rows on the lines where they were.

    Unless it is `declared` to be a frame, a Tecplot file without vectors is left as it is.
    """
    if davis := _DAVIS.match(text[:_START]):
        units = re.findall(_QUOTED, davis[3])[1::2] + [""] * 3
        names = [f"{name} [{unit}]" for name, unit in zip("xyuv", [*units[:3], units[2]], strict=True)]
        return Header("DaVis", names, [int(davis[1]) * int(davis[2])]), text[text.find("\n") :]
    variables = _TECPLOT.search(text[:_START])
    names = _names(variables[1]) if variables else []
    if names and (declared or set("xyuv") <= {meaning_and_unit(name)[0] for name in names}):
        body = _WORDS_LINE.sub("", text)
        # With decimal commas, only a comma before a space parts two cells.
        return _tecplot(text, names, label), body.replace(", ", " ") if re.search(r"\d,\d+, ", body[:_START]) else body
    return Header("OpenPIV" if _OPENPIV.match(text[:_START]) else ""), text


def _names(variables: str) -> list[str]:
    return [name.strip() for name in re.findall(_QUOTED if '"' in variables else r"[^\s,;]+", variables)]


def _tecplot(text: str, names: list[str], label: str) -> Header:
    header = Header("Tecplot", names)
    # A title may hold any word.
    words = re.sub(r'=\s*"+[^"\n]*"', "=,", "\n".join(_WORDS_LINE.findall(text)))
    for zone in re.split(r"(?i)\bZONE\b", words)[1:]:
        keys = dict(re.findall(r"(\w+)[ \t]*=[ \t]*([-+\w.]+(?:,\d[-+\w]*)?)", zone.upper()))
        require(
            keys.get("F", keys.get("DATAPACKING", "POINT")) == "POINT" and keys.get("I", "").isdecimal(),
            f"{label} has a zone that is not ordered (I=..., J=...) and in POINT format; export it in that form",
        )
        header.counts.append(math.prod(int(number_or_none(keys.get(axis, 1)) or 0) for axis in "IJK"))
        if (time := number_or_none(keys.get("SOLUTIONTIME", "").replace(",", "."))) is not None:
            header.times.append(time)
    require(
        len(header.counts) == 1 or len(set(header.times)) == len(header.counts),
        f"{label} has {len(header.counts)} zones; give each its own SOLUTIONTIME, or export a file per frame",
    )
    return header

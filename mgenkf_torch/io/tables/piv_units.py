"""A PIV column's meaning and unit, from its name or from the options."""

import math
import re
from numbers import Real
from typing import Any

from mgenkf_torch.errors import require
from mgenkf_torch.io.tables.names import TIME, folded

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

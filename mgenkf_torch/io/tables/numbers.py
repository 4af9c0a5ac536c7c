"""Numbers as they are typed: decimal commas, Fortran exponents, grouped digits."""

import math
import re
from collections.abc import Iterable
from numbers import Real

MISSING_WORDS = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "-", "--", "–", "—")

_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\u00a0\u202f]*(?<!,)|[.,]\d+)([eEdD][-+−]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = str.maketrans("−dD’\u00a0\u202f\u2009 ", "-ee'''''")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(['{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")}
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})$")


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether the one mark in it could be a decimal mark or group thousands, as in 1,234."""
    return bool(_EITHER.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in only one way."""
    for cell in cells:
        if looks_numeric(cell) and not is_ambiguous(cell):
            readable = [mark for mark in ".," if _parsed(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0]
    return None


def _parsed(cell: str, decimal: str) -> float | None:
    text = _BARE_EXPONENT.sub(r"\1e\2", cell.translate(_SPELLING))
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\d{decimal}]", "", text).replace(",", "."))
    return None


def number(cell: object, decimal: str | None = None, declared: bool = False) -> float:
    """NaN for a missing cell. The `ValueError` for any other gives the cause and the fix."""
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    text, decimal = str(cell).strip(), decimal or "."
    if text.lower() in MISSING_WORDS:
        return math.nan
    if not declared and decimal not in text and is_ambiguous(text):
        raise ValueError(f"'{text}' may be a decimal or grouped thousands; set decimal to ',' or '.'")
    value = _parsed(text, decimal)
    if value is not None:
        return value
    if _parsed(text, "," if decimal == "." else ".") is not None:
        raise ValueError(f"'{text}' does not have the decimal mark '{decimal}'; use one mark, or set decimal")
    raise ValueError(f"{text[:40]!r} is not a number; correct it, or list it in missing")


def number_or_none(cell: object, decimal: str | None = None) -> float | None:
    try:
        value = number(cell, decimal, declared=True)
    except ValueError:
        return None
    return value if math.isfinite(value) else None

"""The errors a user can act on. Each message names the cause and the fix."""

import math
from collections.abc import Callable
from typing import Any


class MGEnKFError(Exception):
    """Base of every error this library raises on purpose."""


class InputError(MGEnKFError, ValueError):
    """A set-up, an argument or a file that cannot be used."""


class DivergenceError(MGEnKFError, RuntimeError):
    """A run that has left the range of meaningful numbers."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def _finite(name: str, value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is {value!r:.60}; give one number") from None


def require_positive(name: str, value: float) -> None:
    require(_finite(name, value) and value > 0, f"{name} is {value:g}; give a positive number")


def require_non_negative(name: str, value: float) -> None:
    require(_finite(name, value) and value >= 0, f"{name} is {value:g}; give zero or a positive number")


def require_each(check: Callable[[str, float], None], name: str, values: Any) -> None:
    """For a setting that is one number, or one per variable or axis."""
    for value in values if getattr(values, "ndim", isinstance(values, list | tuple)) else [values]:
        check(name, value)


def require_count(name: str, value: int, least: int = 1) -> None:
    require(value == int(value) and value >= least, f"{name} is {value}; give a whole number from {least} up")


def require_kind(name: str, value: object, kind: type, example: str) -> None:
    """`None` passes."""
    require(value is None or isinstance(value, kind), f"{name} is {value!r:.60}; give, for example, {example}")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    require(value in choices, f"{name} is {value!r}; choose from {', '.join(choices)}")

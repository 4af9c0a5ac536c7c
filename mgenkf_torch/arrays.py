"""The one door for outside values. It keeps what they mean: masks, time units and dimension names."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import InputError, require

_PLAIN = {float, int, np.float64}


def as_array(values: Any, dims: Sequence[str] = ()) -> np.ndarray:
    """A float64 copy on the host, so that the caller's data is never shared or changed.

    Masked entries become NaN, and time deltas become seconds. `dims` names the last axes: an xarray
    object's axes of those names move there, and its other axes fill the places left, in their order.
    """
    try:
        array = _numbers(values)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{values!r:.60} is not an array of numbers; give numbers, in rows of equal length") from None
    names = dimension_names(values)
    if not set(names) & set(dims):
        return array
    lacking = max(0, len(dims) - len(names))
    names = [""] * lacking + names
    others = (axis for axis, name in enumerate(names) if name not in dims)
    places = [None] * (len(names) - len(dims)) + list(dims)
    order = [names.index(name) if name in names else next(others) for name in places]
    return array.reshape((1,) * lacking + array.shape).transpose(order).copy()


def as_tensor(values: Any, like: Tensor) -> Tensor:
    """A copy in the dtype and on the device of `like`. A tensor keeps its gradient."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.to(like, copy=True)
    return torch.from_numpy(as_array(values)).to(like)


def dimension_names(values: Any) -> list[str]:
    """In lower case, unless that would make two alike. Empty for anything but an xarray object."""
    names = [str(name) for name in getattr(values, "dims", ())]
    lowered = [name.lower() for name in names]
    return lowered if len(set(lowered)) == len(names) else names


def _numbers(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    elif isinstance(values, list | tuple):
        # NumPy would drop the masks of a list's rows.
        return np.array(values if set(map(type, values)) <= _PLAIN else list(map(_numbers, values)), dtype=np.float64)
    array = np.asanyarray(values)
    if isinstance(array, np.ma.MaskedArray):
        numbers, known = np.full(array.shape, np.nan), ~np.ma.getmaskarray(array)
        numbers[known] = _numbers(np.asarray(array)[known])
        return numbers
    kind = array.dtype.kind
    require(kind != "c", "the values are complex; give the real part, or the two parts as two variables")
    if kind == "M":
        raise _dates_error()
    if kind == "O":
        return np.array([_number(each) for each in array.flat], dtype=np.float64).reshape(array.shape)
    return np.array(array / np.timedelta64(1, "s") if kind == "m" else array, dtype=np.float64)


def _number(value: Any) -> float:
    # By name, as pandas takes long to import.
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if hasattr(value, "timetuple"):
        raise _dates_error()
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    return float(_numbers(value) if isinstance(value, np.generic | np.ndarray | complex) else value)


def _dates_error() -> InputError:
    return InputError(
        "dates have no origin here; subtract the date that is t = 0, or use read_observations with time_origin"
    )

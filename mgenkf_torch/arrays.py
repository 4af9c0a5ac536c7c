"""The one door for outside values. It keeps what they mean: masks, time units and dimension names."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import moved
from mgenkf_torch.errors import InputError, require

_NO_DATES = "dates have no origin here; subtract the date that is t = 0, or use read_observations with time_origin"
_PLAIN = {float, int, np.float64}
# What NetCDF leaves in entries that were never written, by stored type.
_UNWRITTEN = {
    **{f"i{size}": 1 + (size == 8) - 2 ** (8 * size - 1) for size in (1, 2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (1, 2, 4, 8)},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def as_array(values: Any, dims: Sequence[str] = ()) -> np.ndarray:
    """A float64 copy on the host, so that the caller's data is never shared or changed.

    Masked or invalid entries become NaN, and time deltas become seconds. `dims` names the last axes: an
    xarray object's axes of those names move there, and its other axes fill the places left, in their order.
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
        return moved(values, like).clone()
    return torch.from_numpy(as_array(values)).to(like)


def dimension_names(values: Any) -> list[str]:
    """In lower case, unless that would make two alike. Empty for anything but an xarray object."""
    names = [str(name) for name in getattr(values, "dims", ())]
    lowered = [name.lower() for name in names]
    return lowered if len(set(lowered)) == len(names) else names


def valid_values(variable: Any) -> np.ndarray:
    """An xarray object's values, with NaN where NetCDF's conventions call them missing. It may share memory.

    xarray applies `_FillValue` and the packing, but neither the valid range nor the default fill value.
    """
    if variable.dtype.kind not in "fiu":
        return variable.values
    import xarray as xr

    # The object may have been opened without decoding, and a stored time delta is a count of some unit.
    is_delta = str(variable.attrs.get("dtype")).startswith("timedelta")
    if is_delta or {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"} & set(variable.attrs):
        raw = xr.Variable(variable.dims, variable.values, variable.attrs)
        variable = xr.decode_cf(xr.Dataset({"": raw}), decode_times=False, decode_timedelta=is_delta)[""]
    values, attributes, encoding = variable.values, variable.attrs, variable.encoding
    if is_delta:
        return values
    stored, unsigned = np.dtype(encoding.get("dtype", values.dtype)), encoding.get("_Unsigned") == "true"
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)

    def unpacked(number: Any) -> np.ndarray:
        """Rounded as xarray rounds the data, so that the two can be compared exactly."""
        number = np.array(number).astype(stored).view(f"u{stored.itemsize}") if unsigned else number
        result = np.array(number, values.dtype if values.dtype.kind == "f" else np.float64)
        result *= scale
        result += offset
        return result

    invalid = np.zeros(values.shape, bool)
    if stored.kind == "f" or ("dtype" in encoding and encoding.get("_FillValue") is None and not unsigned):
        with np.errstate(over="ignore"):
            invalid |= values == unpacked(_UNWRITTEN.get(stored.str[1:], np.nan))
    for sign, limit in zip((-1, 1), _valid_range(attributes), strict=True):
        # The limits of packed integers are packed too, unless they are floating-point numbers.
        if limit is not None and stored.kind != "f" and np.asarray(limit).dtype.kind == "f":
            invalid |= sign * (values - np.float64(limit)) > abs(scale) / 2 * (values.dtype.kind == "f")
        elif limit is not None:
            invalid |= sign * np.sign(scale) * (values - unpacked(limit)) > 0
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _valid_range(attributes: Mapping[str, Any]) -> list[Any]:
    given = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    try:
        # Some programs write the limits as text.
        low, high = given.strip("[]").replace(",", " ").split() if isinstance(given, str) else given
        return [float(limit) if isinstance(limit, str) else limit for limit in (low, high)]
    except (TypeError, ValueError):
        raise InputError(f"a variable's valid range is {given!r}; give two numbers, or remove it") from None


def _numbers(values: Any) -> np.ndarray:
    if hasattr(values, "dims") and hasattr(values, "dtype") and hasattr(values, "encoding"):
        values = valid_values(values)
    elif isinstance(values, Tensor):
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
    require(kind != "M", _NO_DATES)
    if kind == "O":
        return np.array([_number(each) for each in array.flat], dtype=np.float64).reshape(array.shape)
    return np.array(array / np.timedelta64(1, "s") if kind == "m" else array, dtype=np.float64)


def _number(value: Any) -> float:
    # By name, as pandas takes long to import.
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    require(not hasattr(value, "timetuple"), _NO_DATES)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    return float(_numbers(value) if isinstance(value, np.generic | np.ndarray | complex) else value)


def at_points(function: Callable[..., Any], points: np.ndarray, name: str) -> np.ndarray:
    """A user's function of one tensor per axis."""
    try:
        values = np.broadcast_to(as_array(function(*torch.tensor(points.T))), len(points))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} failed ({error}); it must take one tensor of positions per axis") from error
    require(np.isfinite(values).all(), f"{name} gave NaN or infinity; make it finite")
    return values

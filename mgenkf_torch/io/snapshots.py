"""Labelled snapshots of fine runs: their times in seconds, and their axes in a grid's order."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mgenkf_torch.arrays import as_array, dimension_names
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.io.tables.times import moment
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.space import VELOCITIES, Space


def snapshot_times(times: xr.DataArray, time_origin: Any) -> xr.DataArray:
    """`times` as a file stores them. Counts since a date become seconds; other numbers stay."""
    unit, since, start = str(times.attrs.get("units", "")).partition(" since ")
    numbers = as_array(times)
    if since:
        origin = None if time_origin is None else moment("time_origin", time_origin).to_datetime64()
        try:
            numbers *= pd.Timedelta(1, unit.strip().lower().replace("secs", "s")) / pd.Timedelta(seconds=1)
            if origin is not None:
                first = xr.decode_cf(xr.Dataset({"first": ((), times.values[0], times.attrs)}))["first"].values
                numbers += (first - origin) / np.timedelta64(1, "s") - numbers[0]
        except (ValueError, TypeError, OverflowError, IndexError):
            raise InputError(
                f"the time is in '{unit} since {start}'; count seconds, hours or days, in the standard calendar"
            ) from None
    return xr.DataArray(numbers, dims=times.dims)


def in_snapshot_order(states: xr.DataArray, grid: Space, time_axis: Sequence[Hashable]) -> xr.DataArray:
    """`([run,] time, [variable,] x, ...)`. Axes of other names fill the places left, in their order."""
    names = [name.removesuffix("_fine").removesuffix("_coarse") for name in dimension_names(states)]
    own = dict(zip(names, states.dims, strict=True))
    if len(time_axis) == 1 and time_axis[0] in states.dims:
        own = {name: axis for name, axis in own.items() if axis != time_axis[0]} | {"time": time_axis[0]}
    is_flow = isinstance(grid, StaggeredGrid) and states.ndim > 3
    gridded, field = is_flow or isinstance(grid, Grid), ["variable", "cell"][-len(grid.shape) :]
    if gridded:
        # A plane may be called (x, z).
        space = sorted(set(own) & set("xyz"))
        field = ["variable"] * (is_flow or len(grid.shape) > grid.dimensions)
        field += space if len(space) == grid.dimensions else list("xyzw"[: grid.dimensions])
    require(
        states.ndim - len(field) in (1, 2),
        f"the snapshots have the axes {states.dims}; give ([run,] time, {', '.join(field)})",
    )
    places = ["run", "time", *field][-states.ndim :]
    others = (axis for axis in states.dims if axis not in [own.get(name) for name in places])
    states = states.transpose(*[own[name] if name in own else next(others) for name in places])
    if gridded and field[0] == "variable":
        states = _by_variable(states, states.dims[-len(field)], grid.dimensions if is_flow else None)
    for axis, name in enumerate(states.dims[-grid.dimensions :] if gridded else ()):
        if name in states.coords:
            states, (start, stop), count = states.sortby(name), grid.domain[axis], states.sizes[name]
            expected = np.linspace(start, stop, count, endpoint=not (is_flow or grid.periodic[axis]))
            spacing = (stop - start) / count
            require(
                np.allclose(as_array(states[name]), expected + is_flow * spacing / 2, 0, 1e-2 * spacing),
                f"'{name}' is not evenly spaced from {start:g} to {stop:g}; interpolate it",
            )
    return states


def _by_variable(states: xr.DataArray, axis: Hashable, velocities: int | None) -> xr.DataArray:
    """Labels `u`, `v`, `w` or 0, 1, ... give the order. A flow takes only its `velocities`."""
    labels = [label.lower() for label in states[axis].values.astype(str).tolist()]
    count = velocities or len(labels)
    for wanted in (VELOCITIES[:count], [str(number) for number in range(count)]):
        if len(wanted) == count and set(wanted) <= set(labels):
            return states.isel({axis: [labels.index(name) for name in wanted]})
    require(
        velocities is None or (len(labels) == count and not {"p", *VELOCITIES} & set(labels)),
        f"the snapshots hold {', '.join(labels)}; call the velocity's components {', '.join(VELOCITIES[:count])}",
    )
    return states

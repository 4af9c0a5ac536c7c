"""When and where a prediction is read, and which of the readings may score it."""

import collections
import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors

_MOST_TIMES = 10_000_000
# In stds. Two independent readings of one value differ by 1.4.
_SAME_READINGS = 0.25


def tenth_further(start: float, now: float, interval: float) -> float:
    return now + max(1, round(0.1 * (now - start) / interval)) * interval


def times_until(now: float, until: float, interval: float) -> np.ndarray:
    """One `interval` apart, but for the last."""
    require(math.isfinite(until) and until > now, f"the run has reached t = {now:g}; give a later --until")
    require(
        (until - now) / interval <= _MOST_TIMES,
        f"t = {until:g} is over {_MOST_TIMES:,} intervals away; give an earlier --until",
    )
    count = math.ceil((until - now - clock_rounding(until)) / interval - 1e-6)
    return np.append(now + interval * np.arange(1, count), until)


def usual_interval(dataset: xr.Dataset, start: float) -> float:
    gaps = np.diff(np.union1d(dataset["cycle_time"].values, [min(start, float(dataset["cycle_time"][0]))]))
    return float(np.median(gaps)) if len(gaps) else 1.0


def rows_at(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each `wanted` time among the sorted `times`, or -1."""
    if not (len(times) and len(wanted)):
        return np.full(len(wanted), -1)
    slack = 4 * clock_rounding(wanted) + 1e-9 * np.ptp(times)
    rows = np.searchsorted(times, wanted - slack).clip(max=len(times) - 1)
    return np.where(np.abs(times[rows] - wanted) <= slack, rows, -1)


def joined(times: np.ndarray, more: Any) -> np.ndarray:
    more = np.unique(as_array(more))
    require(np.isfinite(more).all(), f"the times hold {more[~np.isfinite(more)][:1]}; give finite ones")
    return np.sort(np.append(times, more[rows_at(times, more) < 0]))


def size_sensor() -> Observations:
    """Stands in where nothing is to be read, so that a steady state is still reached to a part in ten thousand."""

    def size(field: Tensor, grid: Any) -> Tensor:
        return field.flatten(-len(grid.shape)).norm(dim=-1, keepdim=True).clamp(min=torch.finfo(field.dtype).tiny).log()

    return Observations([0.0], [[np.nan]], Sensors(count=1, operator=size), std=2e-3)


def _blank(part: Observations, times: np.ndarray) -> Observations:
    blank, rows = copy.copy(part), rows_at(part.times, times)
    blank.times, blank.values = times, np.zeros((len(times), len(part.sensors)))
    blank.std = np.where(rows[:, None] < 0, np.median(part.std, 0), part.std[rows])
    blank.held_out = part.held_out and _blank(part.held_out, times)
    return blank


def record_at(readings: Observations, times: np.ndarray, like: Tensor, origin: float = -np.inf) -> Record:
    """It holds the sensors and their errors. Their values are kept from whatever runs the members."""
    return Record(_blank(readings, times), like, origin=origin)


def values_at(readings: Observations, times: np.ndarray) -> np.ndarray:
    """`(time, sensor)`, with the held-out sensors last."""
    values, rows = (
        np.hstack([each.values for each in (readings, readings.held_out) if each]),
        rows_at(readings.times, times),
    )
    return np.where(rows[:, None] < 0, np.nan, values[rows])


def _identities(positions: np.ndarray) -> Iterator[tuple[Any, int]]:
    """Sensors at one place are told apart by their order."""
    seen = collections.Counter[Any]()
    for place in (tuple(each) if np.isfinite(each).all() else () for each in positions.round(12)):
        seen[place] += 1
        yield place, seen[place]


def fitted(readings: Observations, times: np.ndarray, dataset: xr.Dataset) -> np.ndarray:
    """Which of the `values_at` these times the calibration behind the `dataset` has seen."""
    values = values_at(readings, times)
    if "reading" not in dataset:
        return np.zeros(values.shape, bool)
    parts = [each.sensors for each in (readings, readings.held_out) if each]
    places = np.concatenate([each.positions + (0 if each.located else np.nan) for each in parts])
    old = np.asarray(dataset.get("sensor_position", np.full((dataset.sizes["sensor"], 1), np.nan)))
    known = {identity: column for column, identity in enumerate(_identities(old))}
    columns = np.array([known.get(identity, -1) for identity in _identities(places)])
    rows = rows_at(dataset["cycle_time"].values, times)
    earlier, std = (dataset[name].values[np.ix_(rows, columns)] for name in ("reading", "reading_std"))
    shared = (rows[:, None] >= 0) & (columns >= 0) & np.isfinite(values + earlier)
    return shared & bool(shared.any() and np.mean(((values - earlier) / std)[shared] ** 2) < _SAME_READINGS**2)

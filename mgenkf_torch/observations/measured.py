"""Readings that were measured, held in memory."""

import copy
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.interpolation import through_points
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.components import split_name
from mgenkf_torch.observations.sensors import Sensors, as_sensors
from mgenkf_torch.observations.source import Reading, Source, checked_errors, correlation_root, weights_like

_NUMBERS_PER_COPY = 1 << 16


class Observations(Source):
    """`values[time, sensor]`, NaN or masked where one is missing, and their error: a `std` or a full `covariance`.

    `std` is one number, one per sensor or one per reading. `notes` say how a file was understood.
    Times may be time deltas, which become seconds. xarray axes called `time` or `sensor` may come in any order.
    """

    def __init__(
        self,
        times: Any,
        values: Any,
        sensors: Any,
        *,
        std: Any = None,
        covariance: Any = None,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.sensors = as_sensors(sensors)
        times, values = as_array(times), as_array(values, ("time", "sensor"))
        values = values[:, None] if values.ndim == 1 and len(self.sensors) == 1 else values
        require(
            times.ndim == 1 and values.shape == (len(times), len(self.sensors)),
            f"values have shape {values.shape}; give (time, sensor) = ({times.size}, {len(self.sensors)})",
        )
        require(len(times) and np.isfinite(times).all(), "give at least one observation time, all finite")
        require(not np.isinf(values).any(), "a reading is infinite; write NaN for a missing one")
        order = slice(None) if (np.diff(times) > 0).all() else np.argsort(times, kind="stable")
        self.times, self.values = times[order], values[order]
        require((np.diff(self.times) > 0).all(), "an observation time is repeated; give each time once")
        if std is not None:
            std = as_array(std, ("time", "sensor"))
            if std.shape == values.shape and np.isfinite(std).any():
                # A missing reading needs no error, and a file masks both alike.
                std[np.isnan(values) & np.isnan(std)] = np.nanmax(std)
        std, self.correlation = checked_errors(std, covariance, values.shape)
        self.std = np.broadcast_to(std[order] if std.shape[:-1] == times.shape else std, values.shape)
        self.names = [str(name) for name in (range(len(self.sensors)) if names is None else names)]
        require(len(self.names) == len(self.sensors), f"give one name for each of the {len(self.sensors)} sensors")
        self.notes = list(notes)
        self.end_time = float(self.times[-1])
        self.true_parameters = {}
        self.columns = np.arange(len(self.sensors))
        """Each sensor's place among those given."""

    def averaged(self, *, extent: Any = None, integral: bool = False, window: float | None = None) -> "Observations":
        """A copy whose readings are means over boxes or over time, as `Sensors` describes."""
        require(self.held_out is None, "sensors are already held out; say what the readings are means over first")
        changed = copy.copy(self)
        changed.sensors = self.sensors.averaged(extent, integral, window)
        return changed

    def _only(self, columns: np.ndarray) -> "Observations":
        chosen = copy.copy(self)
        chosen.sensors, chosen.names = self.sensors.subset(columns), [self.names[column] for column in columns]
        chosen.values, chosen.std, chosen.columns = self.values[:, columns], self.std[:, columns], self.columns[columns]
        chosen.correlation = None if self.correlation is None else self.correlation[np.ix_(columns, columns)]
        return chosen

    def holding_out(self, names: Sequence[str]) -> "Observations":
        """A copy in which these sensors are kept from the filter, and score the run instead.

        `probe` stands for all of its components, such as `probe.u` and `probe.v`.
        """
        require(self.held_out is None, "sensors are already held out; name them all at once")
        variables = self.sensors.wanted_names
        own, whole = np.array(self.names), np.array([split_name(name, variables)[0] for name in self.names])
        held = np.zeros(len(own), dtype=bool)
        for name in map(str, names):
            found = own == name if name in own else whole == name
            require(found.any(), f"there is no sensor '{name}' to hold out; choose from {', '.join(self.names[:20])}")
            held |= found
        require(held.any() and not held.all(), "hold out at least one sensor, and leave at least one to assimilate")
        kept = self._only(np.flatnonzero(~held))
        kept.held_out = self._only(np.flatnonzero(held))
        return kept

    def first_state(self, grid: Space, time: float | None = None) -> np.ndarray:
        """The readings of that `time`, by default the first, as a field: straight between the sensors, and level
        beyond them. A variable that none reads is zero."""
        sensors, at = self.sensors, float(self.times[0]) if time is None else time
        row = int(np.abs(self.times - at).argmin())
        require(
            abs(self.times[row] - at) <= 1e-9 * np.ptp(self.times) + clock_rounding(at),
            f"no reading is at t = {at:.15g} to give the first state; set start_time to {self.times[row]:.15g}",
        )
        require(
            sensors.direct and sensors.located, "a first state needs readings of the variables themselves, at places"
        )
        sensors.check_inside(grid)
        read = np.where(np.isnan(self.values[row]), -1, grid.variable_numbers(sensors.variables))
        require((read >= 0).any(), f"every reading at t = {at:.15g} is missing; start at another time")
        parts = [
            through_points(sensors.positions[own], self.values[row, own], each.points, grid.lengths, grid.periodic)
            if (own := read == number).any() and not each.derived
            else np.zeros(each.size)
            for number, each in enumerate(grid.layout)
        ]
        return np.concatenate(parts).reshape(grid.shape)

    def has_readings(self, start: float, stop: float) -> bool:
        return bool(((self.times >= start) & (self.times <= stop)).any())

    def interval(self, start_time: float) -> float:
        gaps = np.diff(self.times) if len(self.times) > 1 else np.abs(self.times - start_time)
        return float(np.median(gaps)) or 1.0

    def _variable_codes(self) -> np.ndarray:
        """A number for each sensor's variable that does not depend on the other sensors."""
        variables, outputs = self.sensors.variables, self.sensors.outputs
        if (outputs != "").any():
            variables = np.where(outputs != "", outputs, variables.astype(str))
        if variables.dtype.kind != "U":
            return variables
        return np.array([zlib.crc32(name.encode()) % 65536 for name in variables.tolist()])

    @property
    def columns_as_read(self) -> np.ndarray:
        """Sorted by place and without silent sensors, so that neither changes which noise a sensor draws."""
        order = np.lexsort([np.nansum(self.values, 0), self._variable_codes(), *self.sensors.positions.T])
        heard = ~np.isnan(self.values).all(0)
        return order[heard[order]] if heard.any() else order

    def _in_standard_order(self) -> "Observations":
        order = self.columns_as_read
        return self if np.array_equal(order, np.arange(len(self.sensors))) else self._only(order)

    @property
    def sensors_as_read(self) -> Sensors:
        return self._in_standard_order().sensors

    @property
    def names_as_read(self) -> list[str]:
        return self._in_standard_order().names

    def readings(self, after: float, like: Tensor) -> Iterator[tuple[Reading, None]]:
        return ((reading, None) for reading in self._in_standard_order().as_given(after, like))

    def as_given(self, after: float, like: Tensor) -> Iterator[Reading]:
        block = max(1, min(256, _NUMBERS_PER_COPY // len(self.sensors)))
        for first in range(int(np.searchsorted(self.times, after, "right")), len(self.times), block):
            rows = slice(first, first + block)
            present = ~np.isnan(self.values[rows])
            values = like.new_tensor(np.where(present, self.values[rows], 0.0)).split(1)
            weights = weights_like(np.where(present, self.std[rows], np.inf), like).split(1)
            for row, (time, heard) in enumerate(zip(self.times[rows].tolist(), present.any(1).tolist(), strict=True)):
                root = correlation_root(self.correlation, present[row], like)
                yield Reading(time, self.sensors, values[row], weights[row], not heard, root)

    def fingerprint(self, until: float) -> int:
        rows, columns = np.nonzero(~np.isnan(self.values[: np.searchsorted(self.times, until, "right")]))
        places = self.sensors.positions[columns].sum(1) + self._variable_codes()[columns]
        readings = np.stack([self.std[rows, columns], self.values[rows, columns], places, self.times[rows]])
        return zlib.crc32(np.ascontiguousarray(readings[:, np.lexsort(readings)]).tobytes())


def plain_readings(values: Any, std: Any, covariance: Any) -> Observations:
    """Readings without times or places."""
    values = as_array(values)
    if std is not None and np.ndim(std) > 1:
        std = as_array(std).ravel()
    sensors = Sensors(count=values.size, operator=lambda field, _: field)
    return Observations([0.0], values.reshape(1, -1), sensors, std=std, covariance=covariance)

"""Readings that were measured, held in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.devices import as_array
from mgenkf_torch.errors import require
from mgenkf_torch.observations.sensors import as_sensors
from mgenkf_torch.observations.source import Reading, Source, checked_errors, correlation_root, tensor_like

_NUMBERS_PER_COPY = 1 << 16


class Observations(Source):
    """`values[time, sensor]`, with NaN where a reading is missing, and their error: a `std` or a full `covariance`."""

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
        times, values = as_array(times), as_array(values)
        values = values[:, None] if values.ndim == 1 and len(self.sensors) == 1 else values
        require(
            times.ndim == 1 and values.shape == (len(times), len(self.sensors)),
            f"values have shape {values.shape}; give (time, sensor) = ({times.size}, {len(self.sensors)})",
        )
        require(len(times) and np.isfinite(times).all(), "give at least one observation time, all finite")
        require(not np.isinf(values).any(), "a reading is infinite; write NaN for a missing one")
        order = np.argsort(times, kind="stable")
        self.times, self.values = times[order], values[order]
        require((np.diff(self.times) > 0).all(), "an observation time is repeated; give each time once")
        std, self.correlation = checked_errors(std, covariance, values.shape)
        self.std = np.broadcast_to(std[order] if std.shape[:-1] == times.shape else std, values.shape)
        self.names = [str(name) for name in (range(len(self.sensors)) if names is None else names)]
        require(len(self.names) == len(self.sensors), f"give one name for each of the {len(self.sensors)} sensors")
        self.notes = list(notes)
        self.end_time = float(self.times[-1])
        self.true_parameters = {}

    def has_readings(self, start: float, stop: float) -> bool:
        return bool(((self.times >= start) & (self.times <= stop)).any())

    def readings(self, after: float, like: Tensor) -> Iterator[tuple[Reading, None]]:
        block = max(1, min(256, _NUMBERS_PER_COPY // len(self.sensors)))
        for first in range(int(np.searchsorted(self.times, after, "right")), len(self.times), block):
            rows = slice(first, first + block)
            present = ~np.isnan(self.values[rows])
            values = tensor_like(np.where(present, self.values[rows], 0.0), like).split(1)
            weights = tensor_like(np.where(present, 1 / self.std[rows], 0.0), like).split(1)
            for row, time in enumerate(self.times[rows].tolist()):
                root = correlation_root(self.correlation, present[row], like)
                yield Reading(time, self.sensors, values[row], weights[row], not present[row].any(), root), None

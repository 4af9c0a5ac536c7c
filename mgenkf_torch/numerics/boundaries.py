"""What happens at the two ends of a one-dimensional grid that is not periodic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.devices import constant
from mgenkf_torch.errors import InputError, require, require_count
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.interpolation import lagrange_weights
from mgenkf_torch.numerics.model import Coefficient, Parameters, value_of

GHOST_POINTS = 3


def ghost_weights(distance: int) -> list[float]:
    """Quadratic extrapolation to a node `distance` beyond the end; the end node's weight is first."""
    return lagrange_weights(-distance, GHOST_POINTS).tolist()


def _library(times: Any) -> Any:
    return torch if isinstance(times, Tensor) else np


@dataclass(frozen=True)
class Outlet:
    """The end node is extrapolated from the nearest `points` interior nodes after each step."""

    points: int = 4

    def __post_init__(self) -> None:
        require_count("the outlet's points", self.points)

    @property
    def weights(self) -> list[float]:
        return lagrange_weights(-1, self.points).tolist()


class Prescribed(ABC):
    """The end node takes a given value."""

    @abstractmethod
    def values(self, times: Any, parameters: Parameters) -> Any:
        """The value at each of the float64 `times` (last axis), broadcast with the parameters.

        Times and parameters are either all tensors or all NumPy arrays.
        """

    def check_span(self, start: float, stop: float) -> None:
        """Raise `InputError` unless the value is known from `start` to `stop`."""
        return None

    def largest(self, sizes: Mapping[str, float]) -> float:
        """A bound on its size at any time, given the same for the parameters."""
        return 0.0


def largest_of(signal: Coefficient | Prescribed, sizes: Mapping[str, float]) -> float:
    return signal.largest(sizes) if isinstance(signal, Prescribed) else abs(float(value_of(signal, sizes)))


@dataclass(frozen=True)
class Fixed(Prescribed):
    """A constant value."""

    value: Coefficient = 0.0

    def values(self, times: Any, parameters: Parameters) -> Any:
        return 0 * times + value_of(self.value, parameters)

    def largest(self, sizes: Mapping[str, float]) -> float:
        return largest_of(self.value, sizes)


@dataclass(frozen=True)
class Sinusoid:
    """`amplitude * sin(2π frequency t + phase)`."""

    amplitude: Coefficient
    frequency: Coefficient = 1.0
    phase: Coefficient = 0.0


@dataclass(frozen=True)
class Inlet(Prescribed):
    """A mean plus a sum of sinusoids."""

    mean: Coefficient
    waves: Sequence[Sinusoid]

    def __post_init__(self) -> None:
        require(len(self.waves), "an inlet needs at least one sinusoid; for a constant use a fixed value")

    def values(self, times: Any, parameters: Parameters) -> Any:
        total: Any = value_of(self.mean, parameters)
        for wave in self.waves:
            angle = times * (2 * math.pi * value_of(wave.frequency, parameters))
            if wave.phase:
                angle = angle + value_of(wave.phase, parameters)
            total = _library(times).sin(angle) * value_of(wave.amplitude, parameters) + total
        return total

    def largest(self, sizes: Mapping[str, float]) -> float:
        return sum(largest_of(each, sizes) for each in (self.mean, *(wave.amplitude for wave in self.waves)))


class Series(Prescribed):
    """A measured time series, joined by straight lines. Missing (NaN) samples are bridged."""

    def __init__(self, times: Any, values: Any) -> None:
        times, values = as_array(times), as_array(values)
        require(
            times.ndim == 1 and times.shape == values.shape,
            f"a series has {times.shape} times and {values.shape} values; give one value per time",
        )
        present = np.flatnonzero(~np.isnan(values))
        present = present[np.argsort(times[present], kind="stable")]
        times, values = times[present], values[present]
        require(
            len(times) >= 2 and np.isfinite([times, values]).all() and (np.diff(times) > 0).all(),
            "a series needs finite values at two or more times, each time once",
        )
        self.span = (float(times[0]), float(times[-1]))
        self.usual_gap = float(np.median(np.diff(times)))
        self._largest = float(np.abs(values).max())
        self.table = np.stack([times[:-1], values[:-1], np.diff(values) / np.diff(times)])
        """Each piece's first time, its value there, and its slope."""
        self._table = constant(self.table)

    def values(self, times: Any, parameters: Parameters) -> Any:
        knots, levels, slopes = self._table.like(times) if isinstance(times, Tensor) else self.table
        piece = _library(times).searchsorted(knots[1:], times, side="right")
        return levels[piece] + slopes[piece] * (times - knots[piece])

    def largest(self, sizes: Mapping[str, float]) -> float:
        return self._largest

    def check_span(self, start: float, stop: float) -> None:
        first, last = self.span
        slack = 1e-9 * (last - first) + clock_rounding(first, last - first)
        if start < first - slack or stop > last + slack:
            raise InputError(
                f"the boundary series covers t = {first:.15g} to {last:.15g}, not {start:.15g} to {stop:.15g}; "
                "keep the start and end times inside it, or extend the series"
            )


Boundary = Prescribed | Outlet

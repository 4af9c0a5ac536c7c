"""Analyses in which each node sees only the sensors near it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures
from mgenkf_torch.analysis.taper import nearby_sensors
from mgenkf_torch.analysis.update import Localiser, Update
from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.numerics.space import Space

_NUMBERS_AT_ONCE = 1 << 23


def columns_at_once(values: Tensor, numbers_on_cpu: int) -> int:
    """Elsewhere the limit is for each experiment, so that a larger batch makes larger calls and not more."""
    return numbers_on_cpu // math.prod(values.shape[:-1]) if values.is_cpu else _NUMBERS_AT_ONCE // values.shape[-2]


class Neighbourhoods:
    """For each of some points, the nearby sensors, whose error variance is divided by the taper."""

    def __init__(self, space: Space, points: np.ndarray, positions: np.ndarray, half_width: Any) -> None:
        nearby, taper = nearby_sensors(space, points, positions, half_width)
        self.count, self._most = nearby.shape
        self._nearby, self._root_taper = indices_on_device(nearby), constant(np.sqrt(taper)[..., None])

    def _gathered(self, values: Tensor | None, points: slice) -> Tensor | None:
        """`(..., row, sensor)` to `(..., point, row, nearby sensor)`."""
        if values is None:
            return None
        nearby = self._nearby.like(values)[points]
        by_sensor = values.mT.contiguous().index_select(-2, nearby.flatten()).unflatten(-2, nearby.shape)
        return by_sensor.mul_(self._root_taper.like(values)[points]).mT

    def in_batches(
        self, departures: Departures, extra: Tensor | None
    ) -> Iterator[tuple[slice, Departures, Tensor | None]]:
        """Some of the points, with their departures and `extra` innovation along one more batch axis."""
        at_once = max(1, columns_at_once(departures.anomalies, _NUMBERS_AT_ONCE) // self._most)
        for first in range(0, self.count, at_once):
            points = slice(first, first + at_once)
            anomalies, innovation, errors, own_extra = (
                self._gathered(values, points)
                for values in (departures.anomalies, departures.innovation, departures.perturbations, extra)
            )
            assert anomalies is not None and innovation is not None
            yield points, Departures(anomalies, innovation, errors), own_extra


class LocalDomains(Localiser):
    """One analysis for each node of a space whose variables share their nodes, or for each of some other `points`."""

    def __init__(self, space: Space, positions: np.ndarray, half_width: Any, points: np.ndarray | None = None) -> None:
        points = space.layout[0].points if points is None else points
        self._neighbourhoods = Neighbourhoods(space, points, positions, half_width)

    def update(
        self, analysis: Analysis, ensemble: Tensor, departures: Departures, extra: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """As `analysis.update`, with the nodes as one more batch axis."""
        local = ensemble.unflatten(-1, (-1, self._neighbourhoods.count)).movedim(-1, -3)
        batches = self._neighbourhoods.in_batches(departures, extra)
        parts = [analysis.update(local[..., nodes, :, :], *own) for nodes, *own in batches]  # type: ignore[arg-type]
        analysed, increments = zip(*parts, strict=True)
        return _flat(analysed), None if extra is None else _flat(increments)

    def solve(self, analysis: Analysis, departures: Departures, extra: Tensor | None) -> Update:
        return lambda values: self.update(analysis, values, departures, extra)


def _flat(parts: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(parts, -3).movedim(-3, -1).flatten(-2).contiguous()

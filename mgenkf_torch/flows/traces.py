"""Measured sides on one grid: a series in time for each of their faces."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require
from mgenkf_torch.flows.measured_edge import MeasuredEdge
from mgenkf_torch.flows.sides import SIDE_NAMES, Inflow, Outflow, Side
from mgenkf_torch.numerics.boundaries import Fixed, Prescribed, Series
from mgenkf_torch.numerics.grid import UniformSpace
from mgenkf_torch.numerics.model import Parameters

_LARGEST_QUIET_IMBALANCE = 0.5


class Traces:
    """Series with the same times, `(time, series)`. They are evaluated together, as a side has hundreds."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        sizes = np.abs(values).max(1)
        self.envelope: Prescribed = Series(times, sizes) if len(times) > 1 else Fixed(float(sizes[0]))
        slopes = np.diff(values, axis=0, append=values[-1:]) / np.diff(times, append=np.inf)[:, None]
        self._tables = [constant(each) for each in (times, values, slopes)]
        self.signals = [Trace(self, number) for number in range(values.shape[1])]

    def at(self, times: Tensor) -> Tensor:
        knots, levels, slopes = (table.like(times) for table in self._tables)
        piece = torch.searchsorted(knots[1:], times, right=True)
        return levels[piece] + slopes[piece] * (times - knots[piece])[..., None]


@dataclass(frozen=True)
class Trace(Prescribed):
    traces: Traces
    number: int

    def values(self, times: Any, parameters: Parameters) -> Any:
        return self.traces.at(times)[..., self.number]

    def check_span(self, start: float, stop: float) -> None:
        if self.number == 0:
            self.traces.envelope.check_span(start, stop)

    def largest(self, sizes: Mapping[str, float]) -> float:
        return self.traces.envelope.largest(sizes)


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedSide(Inflow):
    times: np.ndarray
    across: np.ndarray
    """`(time, face)`, along the axis and not yet balanced."""
    along: Traces
    """At the faces' ends."""


def traced(grid: UniformSpace, place: tuple[int, int], side: Side | MeasuredEdge) -> Side:
    if not isinstance(side, MeasuredEdge):
        return side
    # It takes long to import, and most flows have no use for it.
    from scipy.interpolate import make_interp_spline

    (axis, end), other = place, 1 - place[0]
    name = SIDE_NAMES[axis][end]
    require(grid.dimensions == 2, f"a measured side is for a flow in two dimensions; make {name} an inflow")
    places, velocity = side.along(name, axis, grid.domain[axis, end], grid.domain[other])
    across, along = (make_interp_spline(places, velocity[each], k=1, axis=1) for each in (axis, other))
    ends = grid.domain[other, 0] + grid.spacing[other] * np.arange(grid.cells[other] + 1)
    # Means over the faces give every grid the same flux.
    means = np.diff(across.antiderivative()(ends)) / grid.spacing[other]
    return TracedSide(times=side.times, across=means, along=Traces(side.times, along(ends)))


def face_speeds(
    grid: UniformSpace, sides: Mapping[tuple[int, int], Side], is_open: Sequence[np.ndarray]
) -> list[Trace]:
    """For the faces of all traced sides that `is_open` picks. Unless an outflow does, they balance the flux."""
    own = {place: side for place, side in sides.items() if isinstance(side, TracedSide)}
    times = next(iter(own.values())).times
    require(
        all(np.array_equal(side.times, times) for side in own.values()),
        "the measured sides have different times; give them the same frames",
    )
    speeds = np.concatenate([side.across[:, kept] for side, kept in zip(own.values(), is_open, strict=True)], 1)
    if speeds.size and not any(isinstance(side, Outflow) for side in sides.values()):
        outward = np.repeat([(2 * end - 1) / grid.spacing[axis] for axis, end in own], list(map(np.sum, is_open)))
        surplus, crossing = speeds @ outward, np.abs(speeds) @ np.abs(outward)
        if np.abs(surplus).sum() > _LARGEST_QUIET_IMBALANCE * crossing.sum():
            warnings.warn(
                f"{np.abs(surplus).sum() / crossing.sum():.0%} of the flow through the measured sides is unbalanced, "
                "and is taken from them; check the sign of v, or make the side where it leaves an outflow",
                stacklevel=1,
            )
        speeds = speeds - surplus[:, None] * np.sign(outward) / np.abs(outward).sum()
    return Traces(times, speeds).signals if speeds.size else []

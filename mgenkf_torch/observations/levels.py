"""A level runs a model and makes its readings: at an instant, as means over time, or from the model's own outputs."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import widest
from mgenkf_torch.errors import require
from mgenkf_torch.guesses import below
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.model import Model, split_interval
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.observations.sensors import Sensors

Named = Mapping[str, Tensor]

# Prime counts, so that a window of a round number of periods is not always sampled at one phase.
_STEPS_PER_SAMPLE, _FEWEST_SAMPLES, _MOST_SAMPLES = 4, 61, 1021


class Piece(NamedTuple):
    """The integral of each member's readings over a part of a window."""

    start: float
    stop: float
    integral: Tensor


class Forecast:
    """A state, with what was read of it. `pieces` are those that a later window may still need."""

    def __init__(self, state: Tensor, readings: Tensor | LinearMap | None, pieces: Sequence[Piece] = ()) -> None:
        """A function of the state is called only on demand, so that it never meets a member that blew up."""
        self.state, self._readings, self.pieces = state, readings, list(pieces)

    @functools.cached_property
    def readings(self) -> Tensor:
        assert self._readings is not None
        return self._readings(self.state) if callable(self._readings) else self._readings

    @property
    def complete(self) -> bool:
        """It has no readings if their window began before the run, or if the model has given no outputs yet."""
        return self._readings is not None

    @property
    def made(self) -> Tensor | None:
        """The readings, if the state alone does not give them."""
        return self._readings if isinstance(self._readings, Tensor) else None

    @property
    def carried(self) -> Tensor | None:
        """What was `made`, and then the pieces, side by side."""
        return None if self.made is None else torch.cat([self.made, *(piece.integral for piece in self.pieces)], -1)

    def carrying(self, state: Tensor, carried: Tensor | None) -> "Forecast":
        if carried is None:
            return Forecast(state, self._readings, self.pieces)
        readings, *integrals = carried.chunk(1 + len(self.pieces), -1)
        pieces = [piece._replace(integral=each) for piece, each in zip(self.pieces, integrals, strict=True)]
        return Forecast(state, readings, pieces)

    def mixed(self, members: LinearMap) -> "Forecast":
        readings = self._readings if self.made is None else members(self.made)
        pieces = [piece._replace(integral=members(piece.integral)) for piece in self.pieces]
        return Forecast(members(self.state), readings, pieces)

    def where(self, kept: Tensor, other: "Forecast") -> "Forecast":
        readings = self._readings if self.made is None else self.made.where(kept, other.readings)
        pairs = zip(self.pieces, other.pieces, strict=True)
        pieces = [own._replace(integral=own.integral.where(kept, theirs.integral)) for own, theirs in pairs]
        return Forecast(self.state.where(kept, other.state), readings, pieces)


def _slack(time: float, window: float) -> float:
    return 4 * clock_rounding(time) + 1e-9 * window


def can_read(start: float, stop: float, sensors: Sequence[Sensors], earlier: Sequence[Piece]) -> bool:
    """Whether a run from `start` to `stop` will be `complete`."""
    if window := sensors[0].window:
        return stop - window >= (earlier[0].start if earlier else start) - _slack(stop, window)
    return stop > start or all(each.instantaneous for each in sensors)


class Level:
    """`seen_as` gives another grid and the map to it, for a user's operator that does not know the model's own."""

    def __init__(self, model: Model, seen_as: tuple[Space, LinearMap] | None = None) -> None:
        self.model, self._seen_as = model, seen_as

    def check(self, sensors: Sequence[Sensors]) -> None:
        for each in sensors:
            if each.of_state:
                each.of_state.on(self.model.grid)
            for name in sorted(set(each.outputs.tolist()) - {"", *self.model.outputs}):
                known = ", ".join(self.model.outputs) or "none"
                require(False, f"a sensor reads the output '{name}', and the model's are: {known}; add it to them")

    def read(self, sensors: Sequence[Sensors], state: Tensor, outputs: Named | None = None) -> Tensor:
        """Those of each set of `sensors`, side by side."""
        parts = []
        for each in sensors:
            if self._seen_as is None or each.direct:
                parts.append(each.read(self.model.grid, state, outputs))
            else:
                parts.append(each.read(self._seen_as[0], self._seen_as[1](state), outputs))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def at(self, state: Tensor, sensors: Sequence[Sensors], like: Forecast) -> Forecast:
        """A `state` that has not been run here. What it does not give by itself is taken from `like`."""
        if all(each.instantaneous for each in sensors):
            return Forecast(state, functools.partial(self.read, sensors))
        return like.carrying(state, None)

    def run(
        self,
        state: Tensor,
        parameters: Named,
        start: float,
        stop: float,
        sensors: Sequence[Sensors],
        earlier: Sequence[Piece] = (),
        later_times: np.ndarray | None = None,
    ) -> Forecast:
        """Advance a flat `state`, and read it at `stop`.

        A window may reach back into the `earlier` pieces. It is exact if the `later_times` of reading were known when
        they were made; by default the readings are expected to keep their interval.
        """
        if window := sensors[0].window:
            if later_times is None:
                later_times = np.array([stop + (stop - start) * (window // (stop - start))] if stop > start else [])
            return self._averaged(state, parameters, start, stop, sensors, earlier, later_times - window)
        if all(each.instantaneous for each in sensors):
            state = self.model.advance_flat(state, parameters, start, stop) if stop > start else state
            return Forecast(state, functools.partial(self.read, sensors))
        if stop <= start:
            return Forecast(state, None)
        state, outputs = self.model.advance_flat_with_outputs(state, parameters, start, stop)
        readings = self.read(sensors, state, outputs)
        return Forecast(self._failing_with(state, readings, stop), readings)

    def _failing_with(self, state: Tensor, readings: Tensor, time: float) -> Tensor:
        """A run whose output is not finite has blown up, however sound its state."""
        if not self.model.outputs:
            return state
        failed = ~readings.isfinite().all(-1, keepdim=True) & state.isfinite().all(-1, keepdim=True)
        if below(failed.any().to(state.dtype), 1):
            return state
        warnings.warn(
            f"an output of the model is NaN or infinite at t = {time:g}, so that run has failed", stacklevel=2
        )
        return state.masked_fill(failed, torch.nan)

    def _averaged(
        self,
        state: Tensor,
        parameters: Named,
        start: float,
        stop: float,
        sensors: Sequence[Sensors],
        earlier: Sequence[Piece],
        later_openings: np.ndarray,
    ) -> Forecast:
        window = sensors[0].window or 0.0
        opening, slack, pieces = stop - window, _slack(stop, window), list(earlier)
        complete = can_read(start, stop, sensors, earlier)
        if opening > start + slack:
            state, start = self.model.advance_flat(state, parameters, start, opening), opening
        cuts = later_openings[(later_openings > start + slack) & (later_openings < stop - slack)].tolist()
        for first, last in itertools.pairwise([start, *cuts, stop] if stop > start else []):
            times = self._sample_times(first, last, window)
            state, integral = self._integrated(state, parameters, times, functools.partial(self.read, sensors))
            state = self._failing_with(state, integral, last)
            pieces.append(Piece(first, last, integral))
        pieces = [piece for piece in pieces if piece.stop > opening + slack]
        if not complete:
            return Forecast(state, None, pieces)
        first = pieces[0]
        outside = (opening - first.start) / (first.stop - first.start) if opening > first.start + slack else 0.0
        total = torch.stack([piece.integral for piece in pieces]).sum(0) - outside * first.integral
        return Forecast(state, total / window, pieces)

    def _sample_times(self, start: float, stop: float, window: float) -> list[float]:
        """A model with a time step is sampled at whole steps, so that being read does not change it."""
        if not self.model.dt:
            return np.linspace(start, stop, 1 + math.ceil(_FEWEST_SAMPLES * (stop - start) / window - 1e-6)).tolist()
        steps, whole = max(1, split_interval(stop - start, self.model.dt, start)[0]), window / self.model.dt
        stride = max(min(_STEPS_PER_SAMPLE, int(whole / _FEWEST_SAMPLES)), math.ceil(whole / _MOST_SAMPLES))
        return [*np.linspace(start, stop, steps + 1)[:-1:stride].tolist(), stop]

    def _integrated(
        self, state: Tensor, parameters: Named, times: list[float], read: Callable[[Tensor, Named], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """By the trapezoidal rule. The model's outputs are known only once it has run, and so reach back one sample."""
        total, before = state.new_zeros((), dtype=widest(state.device)), None
        for now, then in itertools.pairwise(times):
            advanced, outputs = self.model.advance_flat_with_outputs(state, parameters, now, then)
            before, after = read(state, outputs) if before is None else before, read(advanced, outputs)
            total, state, before = total + (before + after).to(total.dtype) * ((then - now) / 2), advanced, after
        return state, total.to(state.dtype)

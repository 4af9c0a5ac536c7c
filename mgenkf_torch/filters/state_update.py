"""The state's analysis with all that goes around it: localisation, inflation and bounds."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures
from mgenkf_torch.analysis.inflation import Inflation, adapted, excess_of, inflated, relaxed, rescued
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.taper import within_reach
from mgenkf_torch.analysis.update import Localiser, Update, solve
from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require
from mgenkf_torch.filters import choices
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Stream


class StateBounds:
    """Clamps a flat state to the filter's `bounds` and to each variable's own."""

    def __init__(self, space: Space, bounds: tuple[Any, Any] | None) -> None:
        given = (-math.inf, math.inf) if bounds is None else bounds
        lower, upper = (space.one_per_variable("a bound of the state", each) for each in given)
        require(
            not (lower >= upper).any(), f"the state's bounds are {given[0]} and {given[1]}; put the lower one first"
        )
        require(
            not (space.constrained and np.isfinite([lower, upper]).any()),
            "clipping a flow would break its zero divergence; drop the state's bounds (outer.lower, outer.upper)",
        )
        own = np.array([(each.lower, each.upper) for each in space.layout])
        limits = np.c_[np.fmax(lower, own[:, 0]), np.fmin(upper, own[:, 1])]
        self._limits = constant(np.repeat(limits.T, space.sizes, 1)) if np.isfinite(limits).any() else None

    def __call__(self, state: Tensor) -> Tensor:
        return state if self._limits is None else state.clamp(*self._limits.like(state))


class StateUpdater:
    def __init__(
        self,
        space: Space,
        analysis: Analysis,
        localisation: Localisation | None,
        inflation: Inflation | None,
        bounds: tuple[Any, Any] | None,
        stream: Stream,
        choose_for: tuple[int, bool] | None = None,
    ) -> None:
        """Settings left out are chosen if `choose_for` gives the members, and whether the model may be chaotic."""
        self.bounded = StateBounds(space, bounds)
        self._space, self._analysis, self._localisation, self._stream = space, analysis, localisation, stream
        self.inflation = inflation or Inflation()
        self._noise = FieldNoise(space, self.inflation.additive_length, self.inflation.additive, "additive")
        self.memory: dict[str, Tensor] = {}
        self._localised: tuple[Sensors, Localiser] | None = None
        self._choose_for, self._chooses = choose_for, (localisation is None, inflation is None)
        self._chosen_for: Sensors | None = None
        if not choose_for:
            self._require_localisation()

    def _choose(self, sensors: Sensors, correlated: bool, members: int, chaotic: bool) -> None:
        known, self._chosen_for = self._chosen_for, sensors
        if known is sensors or (known is not None and np.array_equal(known.positions, sensors.positions)):
            return
        if self._chooses[0]:
            width = choices.half_width(
                self._space, sensors, members, chaotic, correlated, self._analysis.needs_localisation
            )
            self._localisation = None if width is None else Localisation(width)
            self._require_localisation()
        if self._chooses[1]:
            self.inflation = choices.inflation(sensors, members)

    def localisation(self, reading: Reading) -> Localisation | None:
        self.localiser(reading.sensors, reading.correlation_root is not None)
        return self._localisation

    def _require_localisation(self) -> None:
        require(
            self._localisation or not self._analysis.needs_localisation,
            "the LETKF needs a localisation; give its half-width",
        )

    def localiser(self, sensors: Sensors, correlated: bool) -> Localiser | None:
        if self._choose_for:
            self._choose(sensors, correlated, *self._choose_for)
        if self._localisation is None:
            return None
        require(sensors.located, "localisation needs each sensor's position; give positions, or drop the localisation")
        require(not correlated, "localisation needs independent observation errors; give std, or drop the localisation")
        known = self._localised and (
            self._localised[0] is sensors or np.array_equal(self._localised[0].positions, sensors.positions)
        )
        if self._localised is None or not known:
            self._localised = sensors, self._localisation.localiser(self._space, sensors.positions)
        return self._localised[1]

    def inflated_reach(self, sensors: Sensors) -> np.ndarray | None:
        if self._localisation is None or not (self.inflation.factor > 1 or self.inflation.adaptive):
            return None
        return within_reach(self._space, sensors.positions, self._localisation.half_widths(self._space))

    def _factor(self, reading: Reading, departures: Departures) -> float | Tensor:
        inflation = self.inflation
        if not (inflation.adaptive or inflation.rescue):
            return inflation.factor
        sensors = reading.present.to(departures.innovation)
        excess, memory = excess_of(departures, sensors), dict(self.memory)
        factor = memory.get("factor", torch.full_like(excess, inflation.factor))
        if inflation.adaptive:
            factor = memory["factor"] = adapted(factor, excess)
        if inflation.rescue:
            memory["surprise"], boost = rescued(memory.get("surprise"), excess, sensors)
            factor = factor * boost
        self.memory = memory
        return factor

    def solved(self, reading: Reading, departures: Departures, extra: Tensor | None) -> Update:
        localiser = self.localiser(reading.sensors, reading.correlation_root is not None)
        return solve(self._analysis, departures, extra, localiser)

    def inflated(
        self, state: Tensor, forecast: Tensor, reading: Reading, departures: Departures, noise: Tensor | None
    ) -> Tensor:
        """The analysed `state`, ready for the next forecast."""
        inflation = self.inflation
        if inflation.relaxation:
            state = relaxed(state, forecast, inflation.relaxation)
        state = inflated(state, self._factor(reading, departures))
        if self._noise.active:
            state = state + self._noise(self._stream, state.shape[-2])
        if noise is not None:
            state = state + noise
        # A taper breaks the space's constraints, and so does noise.
        return self.bounded(self._space.admissible(state))

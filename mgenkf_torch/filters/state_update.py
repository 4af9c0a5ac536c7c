"""The state's analysis with all that goes around it: localisation, inflation and bounds."""

import math

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures
from mgenkf_torch.analysis.inflation import Inflation, adapted, excess_of, inflated, relaxed, rescued
from mgenkf_torch.analysis.localisation import LocalDomains, Localisation
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Stream


class StateUpdater:
    def __init__(
        self,
        grid: Grid,
        analysis: Analysis,
        localisation: Localisation | None,
        inflation: Inflation | None,
        bounds: tuple[float, float] | None,
        noise: Stream,
    ) -> None:
        require(localisation or not analysis.needs_localisation, "the LETKF needs a localisation; give its half-width")
        lower, upper = bounds or (-math.inf, math.inf)
        require(lower < upper, f"the state's bounds are {lower:g} and {upper:g}; put the lower one first")
        self._bounds = (lower, upper) if math.isfinite(lower) or math.isfinite(upper) else None
        self._grid, self._analysis, self._localisation, self._noise = grid, analysis, localisation, noise
        self.inflation = inflation or Inflation()
        self.memory: dict[str, Tensor] = {}
        self._domains: tuple[Sensors, LocalDomains] | None = None

    def bounded(self, state: Tensor) -> Tensor:
        return state if self._bounds is None else state.clamp(*self._bounds)

    def local_domains(self, sensors: Sensors, correlated: bool) -> LocalDomains | None:
        if self._localisation is None:
            return None
        require(sensors.located, "localisation needs each sensor's position; give positions, or drop the localisation")
        require(not correlated, "localisation needs independent observation errors; give std, or drop the localisation")
        known = self._domains and (
            self._domains[0] is sensors or np.array_equal(self._domains[0].positions, sensors.positions)
        )
        if self._domains is None or not known:
            self._domains = sensors, LocalDomains(self._grid, sensors.positions, self._localisation.half_width)
        return self._domains[1]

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

    def __call__(
        self, forecast: Tensor, reading: Reading, departures: Departures, extra: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The analysed ensemble, and the gain times the `extra` innovation."""
        domains = self.local_domains(reading.sensors, reading.correlation_root is not None)
        if domains is None:
            state, increment = self._analysis.update(forecast, departures, extra)
        else:
            state, increment = domains.update(self._analysis, forecast, departures, extra)
        inflation = self.inflation
        if inflation.relaxation:
            state = relaxed(state, forecast, inflation.relaxation)
        state = inflated(state, self._factor(reading, departures))
        if inflation.additive:
            state = torch.add(state, self._noise.normal(*state.shape[-2:]), alpha=inflation.additive)
        return self.bounded(state), increment

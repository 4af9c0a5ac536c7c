"""What a filter adjusts as it runs, in place of tuning."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.filters.cycle import Cycle
from mgenkf_torch.filters.fading import faded
from mgenkf_torch.filters.innovations import InnovationTracker
from mgenkf_torch.filters.model_noise import ModelNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.randomness import Stream


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """What a filter adjusts as it runs.

    `noise` adds as much model-error noise as it takes to leave successive innovations uncorrelated. `sensor_std`
    raises the stated std to the readings' own scatter. `fade` keeps the parameters' spread open. `error_bars`
    adds to the reported spread what the fine grid's own error and the estimate's drift call for.
    """

    noise: bool = True
    sensor_std: bool = True
    fade: bool = True
    error_bars: bool = True


class Adapter:
    """An `Adaptation` at work in one run."""

    def __init__(
        self, parts: Adaptation, space: Space, parameters: ParameterSpace, stream: Stream, like: Tensor, chaotic: bool
    ) -> None:
        self._parts, self._parameters = parts, parameters
        self.tracker = InnovationTracker(torch.zeros_like(like[..., :1, :1]), parts.sensor_std, chaotic)
        self._noise = ModelNoise(space, stream) if parts.noise else None
        self._spread_before = self._prior_std = parameters.numbers(parameters.prior_std)
        self._drift: dict[str, Tensor] = {}

    def weighed(self, reading: Reading) -> Reading:
        if not self._parts.sensor_std:
            return reading
        return replace(reading, weights=reading.weights / self.tracker.memory["std_factor"])

    def see(self, departures: Departures, innovation: Tensor, theta: Tensor, stated: Reading, used: Reading) -> None:
        """Call before each analysis, with the reading as it came and as it is weighed."""
        self.tracker.see(departures, innovation, (stated.weights / used.weights).where(used.weights > 0, 0))
        if self._parameters.names and self._parts.fade:
            self._spread_before = self._parameters.numbers(theta).detach().std(-2, keepdim=True)

    def noise(self, ensemble: Tensor, theta: Tensor, reading: Reading) -> Tensor | None:
        if self._noise is None:
            return None
        return self._noise(ensemble, self._parameters.numbers(theta), reading, self.tracker.memory["noise"])

    def finish(self, cycle: Cycle, state: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Amends the `cycle`'s reported spread, and returns the members."""
        memory = self.tracker.memory
        cycle.adapted = torch.cat([memory["noise"] * self._parts.noise, memory["std_factor"]], -1)
        if not self._parameters.names:
            return state, theta
        if self._parts.fade and cycle.departures is not None:
            # Without a surprise, fading undoes at most this analysis. A signal that has ended then stays known.
            ceiling = self._prior_std
            ceiling = ceiling.where(memory["surprise"] > 0, ceiling.minimum(self._spread_before))
            state, numbers = faded(state, self._parameters.numbers(theta), ceiling, memory["age"], memory["age"] + 1)
            theta = self._parameters.with_numbers(theta, numbers)
        if self._parts.error_bars:
            if cycle.departures is not None:
                self._follow(self._parameters.numbers(theta).detach())
            if self._drift:
                cycle.widen(None, self._drift["excess"].clamp(min=0))
        return state, theta

    def _follow(self, theta: Tensor) -> None:
        """An estimate that wanders by more than its own spread is known no better than that."""
        variance, mean = torch.var_mean(theta, -2, keepdim=True)
        old = self._drift or {"mean": mean, "excess": torch.zeros_like(mean)}
        weight = self.tracker.weight
        excess = (mean - old["mean"]).square() - variance
        self._drift = {"mean": old["mean"].lerp(mean, weight), "excess": old["excess"].lerp(excess, weight)}

    def state_dict(self) -> dict[str, Any]:
        return {"innovations": self.tracker.memory, "drift": self._drift}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.tracker.memory, self._drift = state["innovations"], state["drift"]

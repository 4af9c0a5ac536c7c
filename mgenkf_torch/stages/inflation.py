"""Ways to make up for the spread that a small ensemble or a wrong model loses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require, require_each, require_non_negative, require_positive
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(frozen=True, kw_only=True)
class Inflation:
    """Applied after each analysis, in this order.

    `relaxation` (0 to 1) takes each entry's spread that share of the way back to the forecast's.
    `factor` multiplies the state's anomalies; if `adaptive` it is only the starting value, and then
    follows the innovations. `rescue` inflates further, but only while the innovations are larger than
    chance allows. `additive` is the std of noise on the state (one, or one per variable), white or
    correlated over `additive_length`.
    `parameter_factor` multiplies the parameters' anomalies.
    """

    relaxation: float = 0.0
    factor: float = 1.0
    adaptive: bool = False
    rescue: bool = False
    additive: Any = 0.0
    additive_length: float | None = None
    parameter_factor: float = 1.0

    def __post_init__(self) -> None:
        require(0 <= self.relaxation <= 1, f"relaxation is {self.relaxation}; give a share from 0 to 1")
        require_positive("factor", self.factor)
        require_positive("parameter_factor", self.parameter_factor)
        require_each(require_non_negative, "additive", self.additive)

    def stages(self) -> list[Stage]:
        wanted: list[tuple[Any, Stage]] = [
            (self.relaxation, Relaxation(self.relaxation)),
            (self.factor != 1 or self.adaptive or self.rescue, Factor(self.factor, self.adaptive, self.rescue)),
            (np.any(as_array(self.additive)), AdditiveNoise(as_array(self.additive).tolist(), self.additive_length)),
            (self.parameter_factor != 1, ParameterFactor(self.parameter_factor)),
        ]
        return [stage for on, stage in wanted if on]


def inflated(ensemble: Tensor, factor: float | Tensor) -> Tensor:
    return torch.lerp(member_mean(ensemble), ensemble, factor)


def relaxed(analysed: Tensor, forecast: Tensor, share: float) -> Tensor:
    anomalies = analysed - member_mean(analysed)
    # Several times quicker than `var` along this axis.
    before, after = (each.square().sum(-2, keepdim=True) for each in (forecast - member_mean(forecast), anomalies))
    spread = (after > 0) & (before > 0)
    return analysed.addcmul(anomalies, (before.where(spread, 1) / after.where(spread, 1)).sqrt() - 1, value=share)


@dataclass
class Relaxation(Stage):
    """Relaxation to the prior spread (Whitaker and Hamill, 2012), of the state and of the fields in θ."""

    share: float

    def after_analysis(self, cycle: OpenCycle) -> None:
        cycle.ensemble = relaxed(cycle.ensemble, cycle.prior, self.share)
        if (space := self.setup.parameters).fields:
            fields = relaxed(cycle.theta, cycle.forecast_theta, self.share)
            cycle.theta = space.with_numbers(fields, space.numbers(cycle.theta))


@dataclass
class Factor(Stage):
    """Multiplies the state's anomalies. The factor may follow the innovations, slowly or to the rescue."""

    factor: float
    adaptive: bool
    rescue: bool
    recent: int = 10
    """The analyses in which the rescue acts. An `adaptive` factor takes as many of these spans."""
    threshold: float = 3.0
    """The standard deviations of surprise that call for the rescue."""
    largest: float = 2.0

    def after_analysis(self, cycle: OpenCycle) -> None:
        cycle.ensemble = inflated(cycle.ensemble, self._adapted(cycle) if self.adaptive or self.rescue else self.factor)

    def _adapted(self, cycle: OpenCycle) -> Tensor:
        assert cycle.departures is not None
        anomalies, innovation, memory = cycle.departures.anomalies, cycle.departures.innovation, self.memory
        sensors = cycle.reading.present.to(innovation)
        predicted = anomalies.square().sum((-2, -1), keepdim=True) / (anomalies.shape[-2] - 1)
        # By what share the squared innovation exceeds what spread and observation error predict.
        ratio = innovation.square().sum(-1, keepdim=True) / (sensors + predicted)
        excess = ratio.detach().nan_to_num(1).clamp(max=5) - 1
        factor = memory.get("factor", torch.full_like(excess, self.factor))
        if self.adaptive:
            factor = memory["factor"] = (factor * (1 + excess / self.recent**2)).clamp(1, self.largest)
        if not self.rescue:
            return factor
        # In a sound filter the excess has variance 2/p, which the running mean divides by about twice its memory.
        surprise = excess * (sensors * self.recent).sqrt()
        recent = memory.get("surprise", torch.zeros_like(surprise))
        recent = memory["surprise"] = torch.lerp(recent, surprise, 1 / self.recent)
        return factor * (1 + (recent - self.threshold) / self.recent).clamp(1, self.largest)


@dataclass
class AdditiveNoise(Stage):
    std: Any
    length: float | None

    def start(self) -> None:
        self._noise = FieldNoise(self.setup.space, self.length, self.std, "additive")

    def after_analysis(self, cycle: OpenCycle) -> None:
        cycle.ensemble = cycle.ensemble + self._noise(self.setup.stream("inflation"), cycle.ensemble.shape[-2])


@dataclass
class ParameterFactor(Stage):
    factor: float

    def after_analysis(self, cycle: OpenCycle) -> None:
        cycle.theta = self.setup.parameters.bounded(inflated(cycle.theta, self.factor))

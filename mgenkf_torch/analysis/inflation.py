"""Ways to make up for the spread that a small ensemble or a wrong model loses."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.errors import require, require_each, require_non_negative, require_positive

_ADAPTATION_RATE = 0.01
_LARGEST_FACTOR = 2.0
_RESCUE_MEMORY, _RESCUE_THRESHOLD, _RESCUE_SLOPE = 10, 3.0, 0.1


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


def inflated(ensemble: Tensor, factor: float | Tensor) -> Tensor:
    if not isinstance(factor, Tensor) and factor == 1:
        return ensemble
    return torch.lerp(member_mean(ensemble), ensemble, factor)


def relaxed(analysed: Tensor, forecast: Tensor, share: float) -> Tensor:
    """Relaxation to the prior spread (Whitaker and Hamill, 2012)."""
    anomalies = analysed - member_mean(analysed)
    # Several times quicker than `var` along this axis.
    before, after = (each.square().sum(-2, keepdim=True) for each in (forecast - member_mean(forecast), anomalies))
    spread = (after > 0) & (before > 0)
    return analysed.addcmul(anomalies, (before.where(spread, 1) / after.where(spread, 1)).sqrt() - 1, value=share)


def excess_of(departures: Departures, sensors: Tensor) -> Tensor:
    """By what share the squared innovation exceeds what spread and observation error predict."""
    predicted = departures.anomalies.square().sum((-2, -1), keepdim=True) / (departures.anomalies.shape[-2] - 1)
    ratio = departures.innovation.square().sum(-1, keepdim=True) / (sensors + predicted)
    return ratio.detach().nan_to_num(1).clamp(max=5) - 1


def adapted(factor: Tensor, excess: Tensor) -> Tensor:
    """Nudge the factor until the excess is zero on average."""
    return (factor * (1 + _ADAPTATION_RATE * excess)).clamp(1, _LARGEST_FACTOR)


def rescued(recent: Tensor | None, excess: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
    """The running mean of the excess in standard deviations, and the factor that it calls for."""
    # In a sound filter the excess has variance 2/p, which the running mean divides by about twice its memory.
    surprise = excess * (sensors * _RESCUE_MEMORY).sqrt()
    recent = torch.lerp(torch.zeros_like(surprise) if recent is None else recent, surprise, 1 / _RESCUE_MEMORY)
    return recent, (1 + _RESCUE_SLOPE * (recent - _RESCUE_THRESHOLD)).clamp(1, _LARGEST_FACTOR)

"""What the coarse ensemble still gets wrong, measured against the fine run."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.regression import sensitivity, solve_normal_equations
from mgenkf_torch.observations.source import Reading

# The discrepancy changes slowly, so it is sampled: in each of the first cycles and first analyses,
# then with prime strides, which a periodic flow does not lock on to.
_DENSE_CYCLES = 100
_DENSE_ANALYSES = 16
_EARLY_ANALYSES = 256
_EARLY_STRIDE, _STRIDE = 7, 37
_MEMORY = 16


def _blended(old: Tensor | None, new: Tensor, weight: float) -> Tensor:
    return new if old is None or old.shape != new.shape else torch.lerp(old, new, weight)


@dataclass
class Discrepancy:
    """Running means, each `(*batch, 1, ...)`."""

    state_variance: Tensor | None = None
    """Of the ensemble mean minus the fine run."""
    sensor_variance: Tensor | None = None
    """The same at the sensors."""
    information: Tensor | None = None
    pull: Tensor | None = None
    """The normal equations of the shift in the parameters that would explain it."""
    parameter_bias: Tensor | None = None
    samples: int = 0
    analyses: int = 0
    faded_at: int = 0

    def __post_init__(self) -> None:
        self._widened: tuple[Tensor, Tensor, Tensor] | None = None

    def due(self, cycle: int, analysed: bool) -> bool:
        """Call once per cycle."""
        self.analyses += analysed
        if not analysed:
            return cycle < _DENSE_CYCLES or cycle % _STRIDE == 0
        stride = _EARLY_STRIDE if self.analyses < _EARLY_ANALYSES else _STRIDE
        return cycle < _DENSE_CYCLES or self.analyses < _DENSE_ANALYSES or self.analyses % stride == 0

    def widened(self, reading: Reading, discount: bool) -> Reading:
        """The reading with the discrepancy added to its error, so that badly modelled sensors count less."""
        if self.sensor_variance is None or self.sensor_variance.shape[-1] != len(reading.sensors):
            return reading
        cached = self._widened
        if cached is None or cached[0] is not reading.weights or cached[1] is not self.sensor_variance:
            factor = 1 + self.sensor_variance * reading.weights.square()
            if discount:
                # Where the model is far worse than elsewhere its sensitivities are wrong too, so it counts twice.
                typical = factor.masked_fill(reading.weights == 0, torch.nan).nanmedian(-1, keepdim=True).values
                factor = factor * (factor / typical.nan_to_num(1)).clamp(min=1)
            weights = reading.weights * factor.rsqrt()
            self._widened = cached = reading.weights, self.sensor_variance, weights
        return Reading(
            reading.time, reading.sensors, reading.values, cached[2], reading.empty, reading.correlation_root
        )

    def measure(self, state_difference: Tensor, sensor_difference: Tensor) -> None:
        self.samples += 1
        weight = 1 / min(self.samples, _MEMORY)
        self.state_variance = _blended(self.state_variance, state_difference.detach().square(), weight)
        self.sensor_variance = _blended(self.sensor_variance, sensor_difference.detach().square(), weight)

    def measure_bias(
        self, parameters: Tensor, prior_std: Tensor, departures: Departures, fine_innovation: Tensor
    ) -> None:
        """A bias persists from cycle to cycle, so unlike noise it does not average out of the estimate."""
        slope = sensitivity(parameters - parameters.mean(-2, keepdim=True), departures.anomalies)
        weight = 1 / min(self.samples, 2 * _MEMORY)
        self.information = _blended(self.information, (slope @ slope.mT).detach(), weight)
        pull = slope @ (departures.innovation - fine_innovation).mT
        self.pull = _blended(self.pull, pull.detach(), weight)
        # The prior keeps the shift small while the sensors still say little.
        prior = torch.diag_embed(torch.where(prior_std > 0, prior_std**-2, 0).squeeze(-2)) / self.analyses
        self.parameter_bias = solve_normal_equations(self.information + prior, self.pull).mT

    def state_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

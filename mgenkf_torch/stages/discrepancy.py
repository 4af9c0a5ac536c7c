"""What the coarse ensemble still gets wrong, measured against the fine run."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.analysis.regression import sensitivity, solve_normal_equations
from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class Widening(Sampled):
    """Adds the mean square of the ensemble's mean minus the fine run to the readings' error and to the reported spread.

    With `biased`, the parameters follow the coarse model, and their spread gets the shift that would explain it.
    """

    biased: bool
    discount: bool
    slows_down = True

    def start(self) -> None:
        self._widened: tuple[Tensor, Tensor, Tensor] | None = None

    def before_analysis(self, cycle: OpenCycle) -> None:
        weights, variance = cycle.reading.weights, self.memory.get("sensor_variance")
        if variance is None or variance.shape[-1] != weights.shape[-1]:
            return
        if self._widened is None or self._widened[0] is not weights or self._widened[1] is not variance:
            factor = 1 + variance * weights.square()
            if self.discount:
                # Where the model is far worse than elsewhere its sensitivities are wrong too, so it counts twice.
                typical = factor.masked_fill(weights == 0, torch.nan).nanmedian(-1, keepdim=True).values
                factor = factor * (factor / typical.nan_to_num(1)).clamp(min=1)
            self._widened = weights, variance, weights * factor.rsqrt()
        cycle.reading = replace(cycle.reading, weights=self._widened[2])

    def after_cycle(self, cycle: OpenCycle) -> None:
        if self.due(cycle):
            samples = self.memory["samples"] = self.memory.get("samples", 0) + 1
            self._measure(cycle, 1 / min(samples, self.samples))
        cycle.state_variance, cycle.parameter_bias = self.memory.get("state_variance"), self.memory.get("bias")

    def _measure(self, cycle: OpenCycle, weight: float) -> None:
        assert self.setup.transfer is not None
        mean = member_mean(cycle.forecast)
        self.blend("state_variance", (mean - self.setup.transfer.restrict(cycle.fine_forecast)).square(), weight)
        if (sensors := cycle.reading.sensors).instantaneous:
            at_sensors = sensors.on(self.setup.space)(mean) - cycle.fine_predicted
            self.blend("sensor_variance", at_sensors.square(), weight)
        elif cycle.analysed:
            at_sensors = member_mean(cycle.predicted) + (0 if cycle.offset is None else cycle.offset)
            self.blend("sensor_variance", (at_sensors - cycle.fine_predicted).square(), weight)
        if self.biased and cycle.analysed and self.setup.parameters.names:
            self._measure_bias(cycle, weight)

    def _measure_bias(self, cycle: OpenCycle, weight: float) -> None:
        """A bias persists from cycle to cycle, so unlike noise it does not average out of the estimate."""
        assert cycle.departures is not None
        space, memory = self.setup.parameters, self.memory
        numbers, prior_std = space.numbers(cycle.forecast_theta), space.numbers(space.prior_std)
        slope = sensitivity(numbers - numbers.mean(-2, keepdim=True), cycle.departures.anomalies)
        self.blend("information", slope @ slope.mT, weight)
        self.blend("pull", slope @ (cycle.departures.innovation - cycle.fine_innovation).mT, weight)
        # The prior keeps the shift small while the sensors still say little.
        prior = torch.diag_embed(torch.where(prior_std > 0, prior_std**-2, 0).squeeze(-2)) / memory["analyses"]
        memory["bias"] = solve_normal_equations(memory["information"] + prior, memory["pull"]).mT

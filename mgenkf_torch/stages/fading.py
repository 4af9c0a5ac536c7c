"""Lets a filter outgrow what it concluded early on, with a coarse model that was then worse."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mgenkf_torch.analysis.regression import sensitivity
from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class Fading(Sampled):
    """Widens the parameters between analyses, and the part of the state that follows them.

    A filter trusts its ensemble's sensitivity to the parameters. Where that is too large by a factor 1/r, an early
    error decays like t^-r rather than 1/t, while the spread claims 1/√t. Letting the variance grow like t to the
    `power` keeps the decay fast down to r of about 1/3, and costs a correct model a third more error.
    """

    tracked: bool
    """Whether time is counted from the last surprise in the innovations."""
    power: float = 2.0
    head_start: int = 4

    def after_cycle(self, cycle: OpenCycle) -> None:
        space, due = self.setup.parameters, self.due(cycle)
        ceiling = space.numbers(space.prior_std)
        if cycle.analysed and self.tracked:
            # Without a surprise, fading undoes at most this analysis. A signal that has ended then stays known.
            before = space.numbers(cycle.forecast_theta).detach().std(-2, keepdim=True)
            ceiling = ceiling.where(cycle.tracked["surprise"] > 0, ceiling.minimum(before))
            self._fade(cycle, ceiling, cycle.tracked["age"], cycle.tracked["age"] + 1)
        elif cycle.analysed and due:
            self._fade(cycle, ceiling, self.memory.get("faded_at", 0), self.memory["analyses"])
            self.memory["faded_at"] = self.memory["analyses"]

    def _fade(self, cycle: OpenCycle, ceiling: Tensor, then: Any, now: Any) -> None:
        theta = self.setup.parameters.numbers(cycle.theta)
        anomalies = theta - theta.mean(-2, keepdim=True)
        std = (anomalies.square().sum(-2, keepdim=True) / (theta.shape[-2] - 1)).sqrt()
        growth = ((now + self.head_start) / (then + self.head_start)) ** (self.power / 2)
        # A parameter that the sensors cannot see must not grow without limit.
        shift = anomalies * ((ceiling / std).nan_to_num(1).clamp(min=1).clamp(max=growth) - 1)
        cycle.ensemble = cycle.ensemble + shift @ sensitivity(anomalies, cycle.ensemble)
        cycle.theta = self.setup.parameters.with_numbers(cycle.theta, theta + shift)

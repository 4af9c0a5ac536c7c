"""Lets a filter outgrow what it concluded early on, with a coarse model that was then worse."""

from dataclasses import dataclass

from mgenkf_torch.analysis.regression import sensitivity
from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class Fading(Sampled):
    """Widens the parameters between analyses, and the part of the state that follows them.

    A filter trusts its ensemble's sensitivity to the parameters. Where that is too large by a factor 1/r, an early
    error decays like t^-r rather than 1/t, while the spread claims 1/√t. Letting the variance grow like t to the
    `power` keeps the decay fast down to r of about 1/3, and costs a correct model a third more error.

    Where the innovations are watched, t is counted from their last surprise.
    """

    power: float = 2.0

    def after_cycle(self, cycle: OpenCycle) -> None:
        if not (analyses := self.due(cycle) * cycle.analysed):
            return
        space, memory = self.setup.parameters, self.memory
        theta, ceiling, age = space.numbers(cycle.theta), space.numbers(space.prior_std), cycle.age
        if age is not None and "std" in memory:
            # Without a surprise, fading undoes at most the latest analyses. A signal that has ended then stays known.
            ceiling = ceiling.where(age < memory["age"], ceiling.minimum(memory["std"]))
        # The head start keeps the first analysis from widening the spread by more than a quarter.
        time = (memory["analyses"] - (analyses + 1) / 2 if age is None else age) + 2 * self.power
        growth = (1 + 1 / time) ** (analyses * self.power / 2)
        anomalies = theta - theta.mean(-2, keepdim=True)
        std = (anomalies.square().sum(-2, keepdim=True) / (theta.shape[-2] - 1)).sqrt()
        # A parameter that the sensors cannot see must not grow without limit.
        factor = (ceiling / std).nan_to_num(1).clamp(min=1).clamp(max=growth)
        shift = anomalies * (factor - 1)
        cycle.ensemble = cycle.ensemble + shift @ sensitivity(anomalies, cycle.ensemble)
        if cycle.totals is not None:
            cycle.totals = cycle.totals + shift @ sensitivity(anomalies, cycle.totals)
        cycle.theta = space.with_numbers(cycle.theta, theta + shift)
        if age is not None:
            memory |= {"std": (std * factor).detach(), "age": age}

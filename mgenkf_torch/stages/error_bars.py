"""What the reported spread gets beyond the members' own."""

from dataclasses import dataclass

import torch

from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class GridError(Sampled):
    """The mean square of the fine grid's own error, which a second, coarser run shows."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        if cycles := self.due(cycle) or "state" not in self.memory:
            for name, error in zip(("state", "parameters"), cycle.grid_error(cycle.theta), strict=True):
                self.blend(name, error.square(), cycles, cycle.number)
        cycle.widen(self.memory["state"], self.memory["parameters"])


@dataclass(kw_only=True)
class Drift(Sampled):
    """An estimate that wanders by more than its own spread is known no better than that."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        memory = self.memory
        if analyses := self.due(cycle) * cycle.analysed:
            variance, mean = torch.var_mean(self.setup.parameters.numbers(cycle.theta).detach(), -2, keepdim=True)
            self.blend("excess", (mean - memory.get("mean", mean)).square() - variance, analyses, memory["analyses"])
            self.blend("mean", mean, analyses, memory["analyses"])
        if "excess" in memory:
            cycle.widen(None, memory["excess"].clamp(min=0))

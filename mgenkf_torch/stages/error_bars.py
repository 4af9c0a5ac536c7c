"""What the reported spread gets beyond the members' own."""

from dataclasses import dataclass

import torch

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass
class GridError(Stage):
    """The running mean square of the fine grid's own error, which a second, coarser run shows."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        for name, error in zip(("state", "parameters"), cycle.grid_error, strict=True):
            old = self.memory.get(name)
            self.memory[name] = error.square() if old is None else old.lerp(error.square(), cycle.tracked["weight"])
        cycle.widen(self.memory["state"], self.memory["parameters"])


@dataclass
class Drift(Stage):
    """An estimate that wanders by more than its own spread is known no better than that."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        if cycle.analysed:
            variance, mean = torch.var_mean(self.setup.parameters.numbers(cycle.theta).detach(), -2, keepdim=True)
            old, weight = self.memory or {"mean": mean, "excess": torch.zeros_like(mean)}, cycle.tracked["weight"]
            excess = (mean - old["mean"]).square() - variance
            self.memory = {"mean": old["mean"].lerp(mean, weight), "excess": old["excess"].lerp(excess, weight)}
        if self.memory:
            cycle.widen(None, self.memory["excess"].clamp(min=0))

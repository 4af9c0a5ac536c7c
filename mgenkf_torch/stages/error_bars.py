"""What the reported spread gets beyond the members' own."""

from dataclasses import dataclass

import torch

from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class ErrorBar(Sampled):
    recent: float = 1 / 6
    """The share of the run so far that a running mean remembers."""

    def _weight(self, latest: int, earlier: int) -> float:
        return latest / (latest + self.recent * earlier)


@dataclass(kw_only=True)
class GridError(ErrorBar):
    """The mean square of the fine grid's own error, which a second, coarser run shows."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        if cycles := self.due(cycle) or "state" not in self.memory:
            for name, error in zip(("state", "parameters"), cycle.grid_error(cycle.theta), strict=True):
                self.blend(name, error.square(), self._weight(cycles, cycle.number))
        cycle.widen(self.memory["state"], self.memory["parameters"])


@dataclass(kw_only=True)
class Drift(ErrorBar):
    """An estimate that wanders by more than its own spread is known no better than that."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        memory = self.memory
        if analyses := self.due(cycle) * cycle.analysed:
            weight = self._weight(analyses, memory["analyses"])
            variance, mean = torch.var_mean(self.setup.parameters.numbers(cycle.theta).detach(), -2, keepdim=True)
            self.blend("excess", (mean - memory.get("mean", mean)).square() - variance, weight)
            self.blend("mean", mean, weight)
        if "excess" in memory:
            cycle.widen(None, memory["excess"].clamp(min=0))

"""What the fine grid's own error adds to the reported spread."""

from dataclasses import dataclass

from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class GridError(Sampled):
    """The running mean square of the fine grid's own error, which a second, coarser run shows."""

    recent: float = 1 / 6
    """The share of the run so far that the mean remembers."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        if (cycles := self.due(cycle)) or "state" not in self.memory:
            weight = cycles / (cycles + self.recent * cycle.number or 1)
            for name, error in zip(("state", "parameters"), cycle.grid_error(cycle.theta), strict=True):
                self.memory[name] = self.memory.get(name, error.square()).lerp(error.square(), weight)
        cycle.widen(self.memory["state"], self.memory["parameters"])

"""When a stage acts whose subject changes slowly."""

from dataclasses import dataclass

from torch import Tensor

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(kw_only=True)
class Sampled(Stage):
    """Due once in a `stride`, but always in the first analyses, and until the run is that many strides long."""

    stride: int = 11
    """A prime, so that no period locks on to it."""

    def due(self, cycle: OpenCycle) -> int:
        """Call once per cycle. The number of cycles or analyses that this one stands for, which is mostly zero."""
        analyses = self.memory["analyses"] = self.memory.get("analyses", 0) + cycle.analysed
        if cycle.number < self.stride**2 or (cycle.analysed and analyses <= self.stride):
            return 1
        return 0 if (analyses if cycle.analysed else cycle.number) % self.stride else self.stride

    def blend(self, name: str, new: Tensor, weight: float) -> None:
        """Into a running mean."""
        old, new = self.memory.get(name), new.detach()
        self.memory[name] = new if old is None or old.shape != new.shape else old.lerp(new, weight)

"""When a stage acts whose subject changes slowly."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(kw_only=True)
class Sampled(Stage):
    """Due in each of the first cycles and first analyses, and then once in a stride."""

    dense_cycles: int = 100
    samples: int = 16
    """So many make a mean. The first analyses give one, and the short stride lasts for the square of this."""
    strides: tuple[int, int] = (7, 37)
    """Primes, so that no period locks on to them."""
    slows_down: ClassVar[bool] = False
    """Whether it goes on to the long stride."""

    def due(self, cycle: OpenCycle) -> int:
        """Call once per cycle. The number of cycles or analyses that this one stands for, which is mostly zero."""
        analyses = self.memory["analyses"] = self.memory.get("analyses", 0) + cycle.analysed
        if cycle.number < self.dense_cycles or (cycle.analysed and analyses < self.samples):
            return 1
        stride = self.strides[self.slows_down and (analyses >= self.samples**2 or not cycle.analysed)]
        return 0 if (analyses if cycle.analysed else cycle.number) % stride else stride

    def blend(self, name: str, new: Tensor, weight: float) -> None:
        """Into a running mean."""
        old, new = self.memory.get(name), new.detach()
        self.memory[name] = new if old is None or old.shape != new.shape else old.lerp(new, weight)

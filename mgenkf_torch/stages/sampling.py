"""When a stage acts whose subject changes slowly."""

from dataclasses import dataclass

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(kw_only=True)
class Sampled(Stage):
    """Due in each of the first cycles and first analyses, then with prime strides, which no period locks on to."""

    dense_cycles: int = 100
    dense_analyses: int = 16
    early_analyses: int = 256
    early_stride: int = 7
    stride: int = 37

    def due(self, cycle: OpenCycle) -> bool:
        """Call once per cycle."""
        analyses = self.memory["analyses"] = self.memory.get("analyses", 0) + cycle.analysed
        if not cycle.analysed:
            return cycle.number < self.dense_cycles or cycle.number % self.stride == 0
        stride = self.early_stride if analyses < self.early_analyses else self.stride
        return cycle.number < self.dense_cycles or analyses < self.dense_analyses or analyses % stride == 0

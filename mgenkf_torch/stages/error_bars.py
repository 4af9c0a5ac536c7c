"""What the fine grid's own error adds to the reported spread."""

from dataclasses import dataclass

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass
class GridError(Stage):
    """The running mean square of the fine grid's own error, which a second, coarser run shows."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        for name, error in zip(("state", "parameters"), cycle.grid_error, strict=True):
            old = self.memory.get(name)
            self.memory[name] = error.square() if old is None else old.lerp(error.square(), cycle.tracked["weight"])
        cycle.widen(self.memory["state"], self.memory["parameters"])

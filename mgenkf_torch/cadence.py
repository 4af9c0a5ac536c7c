"""When a loop acts."""

from dataclasses import dataclass

from mgenkf_torch.errors import require_count


@dataclass
class Cadence:
    """Due in every `every`-th cycle from time `start` on."""

    start: float | None
    every: int
    seen: int = 0

    def __post_init__(self) -> None:
        require_count("every", self.every)

    def begun(self, time: float) -> bool:
        return self.start is None or time >= self.start - 1e-9 * abs(self.start)

    def due(self, time: float) -> bool:
        """Call once per cycle."""
        if not self.begun(time):
            return False
        self.seen += 1
        return (self.seen - 1) % self.every == 0

"""When a loop acts."""

from dataclasses import dataclass

from mgenkf_torch.errors import require_count
from mgenkf_torch.numerics.clock import clock_rounding


@dataclass
class Cadence:
    """Due in every `every`-th cycle from time `start` on."""

    start: float | None
    every: int
    seen: int = 0
    origin: float | None = None
    """When the run began; by default, the first time seen. Rounding is allowed for in proportion to the wait."""

    def __post_init__(self) -> None:
        require_count("every", self.every)

    def begun(self, time: float) -> bool:
        if self.start is None or time >= self.start:
            return True
        if self.origin is None:
            self.origin = time
        return time >= self.start - 1e-9 * abs(self.start - self.origin) - clock_rounding(self.start)

    def due(self, time: float) -> bool:
        """Call once per cycle."""
        if not self.begun(time):
            return False
        self.seen += 1
        return (self.seen - 1) % self.every == 0

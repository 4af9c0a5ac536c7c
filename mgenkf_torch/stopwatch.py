"""Where a run's time goes."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from mgenkf_torch.native import compile_seconds

Answer = TypeVar("Answer")


def running_seconds() -> float:
    """A clock that stands still while kernels compile."""
    return time.perf_counter() - compile_seconds()


class Stopwatch:
    """Seconds on the host, by part of the work."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("truth", "fine", "ensemble", "training", "baseline"), 0.0)

    def timed(self, part: str, function: Callable[..., Answer], *arguments: Any) -> Answer:
        began = running_seconds()
        answer = function(*arguments)
        self.seconds[part] += running_seconds() - began
        return answer

"""How finely a clock can tell times apart."""

import math
from typing import Any


def clock_rounding(start: Any, duration: float = 0.0) -> float:
    """How far rounding can move a difference of two times in this interval: 0.5 µs in Unix time.

    `start` may be an array. Add this to any tolerance on times, so that the origin does not matter.
    """
    size = abs(start) if isinstance(start, float | int) else float(abs(start).max())
    return 2 * math.ulp(size + abs(duration))

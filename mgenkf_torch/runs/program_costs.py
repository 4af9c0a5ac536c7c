"""What `mgenkf check` says of external programs: it runs one member on each, and works out time and disk."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mgenkf_torch.models.programs import ProgramModel
from mgenkf_torch.report.console import print_table


class Load(NamedTuple):
    """A model runs `members` side by side, `rounds` times. `try_one` is one such member."""

    model: Any
    members: int
    rounds: int
    try_one: Callable[[], object]


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 120 else (60, "min") if seconds < 7200 else (3600, "h")
    return f"{seconds / size:,.{int(seconds / size < 10)}f} {unit}"


def print_costs(loads: list[Load], checkpoint_seconds: float, intervals: int = 1) -> None:
    """One member's run spans `intervals` calls of its program."""
    rows, round_seconds, total, disk = [], 0.0, 0.0, 0.0
    tried = []
    for model, members, rounds, try_one in (load for load in loads if isinstance(load.model, ProgramModel)):
        began = time.perf_counter()
        try_one()
        seconds, at_once = time.perf_counter() - began, min(members, model.workers or members)
        round_seconds += (own := seconds * math.ceil(members / at_once))
        total += rounds * own
        tried.append((model, members, rounds, at_once))
        rows.append([model.name, _duration(seconds), members * rounds, at_once, _duration(rounds * own)])
    for model, members, rounds, at_once in tried:
        template, result = model.sizes_on_disk()
        waiting = min(rounds, 2 + checkpoint_seconds / round_seconds) * intervals
        disk += template + result * (3 * at_once + members * waiting)
    print_table(["program", "one member", "runs", "at once", "in all"], rows)
    print(f"The programs need about {_duration(total)}, without waits in a queue, and {disk / 1e6:,.1f} MB of disk.")

"""Threads that work on one field together, unless the machine is too busy for that."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

_FIRST_STEPS, _MOST_STEPS = 2, 256
_LEAST_SHARE_OF_CORES = 0.7
_REST_PER_SECOND_LOST = 20
_RELEASED = 1 << 62


class Crowding:
    """A team meets ten times per stage, so a thread that has to queue for a core slows it down manyfold.

    A team therefore starts with a few steps. If its threads did not get their cores, one thread works alone
    for a while. The results are the same either way.
    """

    def __init__(self) -> None:
        self._steps, self._alone_until = _FIRST_STEPS, 0.0

    @property
    def steps_for_a_team(self) -> int:
        """Zero while it rests."""
        return self._steps if time.monotonic() >= self._alone_until else 0

    def record(self, seconds: float, processor_seconds: float, threads: int) -> None:
        if processor_seconds >= _LEAST_SHARE_OF_CORES * threads * seconds:
            self._steps = min(_MOST_STEPS, 4 * self._steps)
            return
        lost = max(0.0, seconds - processor_seconds / threads)
        self._steps, self._alone_until = _FIRST_STEPS, time.monotonic() + _REST_PER_SECOND_LOST * lost


crowding = Crowding()


def run_together(kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]]) -> None:
    """A call starts with its members and ends with its team. They wait for each other, so no pool may queue them."""
    if len(calls) == 1:
        kernel(*calls[0])
        return
    # Compile, or fail to, before any thread waits.
    kernel(calls[0][0][:0], *calls[0][1:])
    spent = [0.0] * len(calls)

    def work(number: int) -> None:
        began = time.thread_time()
        kernel(*calls[number])
        spent[number] = time.thread_time() - began

    others = [threading.Thread(target=work, args=(number,), daemon=True) for number in range(1, len(calls))]
    began = time.perf_counter()
    try:
        for thread in others:
            thread.start()
        work(0)
    except BaseException:
        # After Ctrl-C, or a thread that could not start, the rest would wait for ever.
        for *_, (counters, _, _) in calls:
            counters[0] = _RELEASED
        raise
    for thread in others:
        thread.join()
    if calls[0][-1][2] > 1:
        crowding.record(time.perf_counter() - began, sum(spent), len(calls))

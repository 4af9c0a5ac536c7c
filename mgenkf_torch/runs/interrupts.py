"""Turns Ctrl-C and SIGTERM into a request to stop at the end of the present cycle."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupted(KeyboardInterrupt):
    """Raised once the run has saved itself."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.exit_code = 128 + number


@contextlib.contextmanager
def deferred_signals(active: bool) -> Iterator[list[int]]:
    """Yields the list of signals received. A second one acts at once, as it would have."""
    received: list[int] = []
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(number: int, _: Any) -> None:
        received.append(number)
        restore()

    if active and threading.current_thread() is threading.main_thread():
        previous.update({number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)})
    try:
        yield received
    finally:
        restore()

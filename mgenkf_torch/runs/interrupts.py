"""Turns Ctrl-C and SIGTERM into a request to stop at the end of the present cycle."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


class Interrupted(KeyboardInterrupt):
    """Raised once the run has saved itself."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.exit_code = 128 + number


@contextlib.contextmanager
def _handling_once(handle: Callable[[int], None], active: bool = True) -> Iterator[None]:
    """A second signal acts at once, as it would have."""
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(number: int, _: Any) -> None:
        restore()
        handle(number)

    if active and threading.current_thread() is threading.main_thread():
        previous.update({number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)})
    try:
        yield
    finally:
        restore()


@contextlib.contextmanager
def deferred_signals(active: bool) -> Iterator[list[int]]:
    """Yields the list of signals received."""
    received: list[int] = []
    with _handling_once(received.append, active):
        yield received


def signals_as_interrupts(message: str) -> contextlib.AbstractContextManager[None]:
    """For work that is always saved, and whose steps are too long to wait for."""

    def stop(number: int) -> None:
        raise Interrupted(number, message)

    return _handling_once(stop)

"""Checks that nearly always pass, made without waiting for a device.

Each read of a device's tensor stalls the host until the device has caught up. Under a `Guesser`, work goes on as if
its checks had passed, and one read at the end settles them all. If one has failed, the work is undone and repeated
with a read at each check, so the results never depend on a guess.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


class _WrongGuess(BaseException):
    """No `Exception`, so that it passes through code that catches a model's errors."""


class Guesser:
    """It guesses only if the last work passed all its checks.

    After each wrong guess it pauses twice as long as before, so n pieces of work repeat about log n of them at most.
    """

    def __init__(self) -> None:
        self.ahead = self.passed = False
        self._pause, self._waiting = 1, 0
        self.open: list[tuple[Tensor, float]] = []

    def run(self, work: Callable[[], Result], undo: Callable[[], None]) -> Result:
        self.ahead, self.passed = self.passed and not self._waiting, True
        self._waiting = max(0, self._waiting - 1)
        outer = _current.set(self)
        try:
            try:
                result = work()
            except Exception:
                # It may be no more than the result of a wrong guess.
                confirm()
                raise
            confirm()
            return result
        except _WrongGuess:
            undo()
            self.ahead, self._waiting, self._pause = False, self._pause, 2 * self._pause
            return work()
        finally:
            _current.reset(outer)


_current: ContextVar[Guesser | None] = ContextVar("guesser", default=None)


def current_guesser() -> Guesser | None:
    return _current.get()


def below(value: Tensor, limit: float) -> bool:
    """Whether a single number is under the `limit`, which NaN is not."""
    guesser = _current.get()
    if guesser and guesser.ahead and not value.is_cpu:
        guesser.open.append((value, limit))
        return True
    passed = float(value) < limit
    if guesser and not passed:
        guesser.passed = False
    return passed


def confirm() -> None:
    """Settle the open checks. Call it before anything that must not meet a member that blew up."""
    if (guesser := _current.get()) and guesser.open:
        (values, limits), guesser.open = zip(*guesser.open, strict=True), []
        if not all(value < limit for value, limit in zip(torch.stack(values).tolist(), limits, strict=True)):
            raise _WrongGuess

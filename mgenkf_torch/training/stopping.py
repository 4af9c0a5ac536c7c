"""Stops a training between two steps on Ctrl-C or SIGTERM, in all of its processes together."""

import signal
import threading
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer


class Stopped(Exception):
    """Leaves the epoch unfinished, and so without a checkpoint: a resumed training repeats it exactly."""


class StopOnSignal(Callback):
    """The first epoch is always finished, since there is no correction before it."""

    def __init__(self, signals: list[int]) -> None:
        """`signals` come from `deferred_signals`. One that only another process received is added to them."""
        self._signals = signals

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has just put in its own handler, which exits with 0 and can deadlock several processes.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        own = torch.tensor([self._signals[0] if self._signals else 0], device=pl_module.device)
        number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if number and trainer.current_epoch > 0:
            self._signals.append(number)
            raise Stopped

"""Timing that a busy machine disturbs as little as possible."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from mgenkf_torch.devices import widest
from mgenkf_torch.runs.experiment import run

Lines = Iterator[tuple[str, float | str]]


@dataclass(frozen=True)
class Setting:
    device: str
    quick: bool

    @property
    def keys(self) -> dict[str, str]:
        """Of an experiment that runs on this device."""
        return {"device": self.device, "dtype": str(widest(torch.device(self.device))).removeprefix("torch.")}

    def seconds(self, preset: str, overrides: Mapping[str, Any], **options: Any) -> float:
        return run(preset, {**self.keys, **overrides}, **options).summary["seconds"]


def timed(function: Callable[[], object], calls: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(calls):
        function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    if torch.backends.mps.is_available():
        torch.mps.synchronize()
    return (time.perf_counter() - began) / calls


def fastest(rounds: int, *contenders: Callable[[], float]) -> list[float]:
    """Each contender's best time. They take turns, so that all see the same spells of load."""
    times = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]

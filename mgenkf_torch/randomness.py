"""Random numbers that a run owns: one stream per purpose and per experiment."""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import require
from mgenkf_torch.kernels.threads import run_rows
from mgenkf_torch.normals import fill_normal

Seed = int | Sequence[int]

_BLOCK_NUMBERS = 1 << 15
# A draw takes as long as this many of a stencil's node updates.
_UPDATES_PER_DRAW = 8


def batch_shape(seed: Seed) -> tuple[int, ...]:
    """A list of seeds is a batch of independent experiments."""
    seeds = np.asarray(seed)
    require(
        seeds.dtype.kind in "iu" and seeds.ndim <= 1 and (seeds >= 0).all(),
        f"seed is {seed!r}; give a whole number from 0 up, or a list of them for a batch",
    )
    return seeds.shape


def generator(seed: int, purpose: str, counter: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([int(seed), zlib.crc32(purpose.encode()), counter]))


class Stream:
    """Standard normal draws that are the same on every device, alone or in a batch.

    Draws are made a block at a time from (seed, purpose, block number), so two counters are the
    whole state, and a device receives one copy per block.
    """

    def __init__(
        self, seed: Seed, purpose: str, dtype: torch.dtype, device: torch.device, centred: bool = False
    ) -> None:
        self._batch = batch_shape(seed)
        self._seeds = np.atleast_1d(seed).tolist()
        self._purpose, self._dtype, self._device, self._centred = purpose, dtype, device, centred
        self._block_number = 0
        self._shape = (0, 0)
        self._draws: Sequence[Tensor] = ()
        self._used = 0

    def normal(self, rows: int, columns: int) -> Tensor:
        """The next draw, `(*batch, rows, columns)`; in a centred stream each column sums to zero."""
        if self._used == len(self._draws) or self._shape != (rows, columns):
            self._block_number += 1
            self._shape, self._used = (rows, columns), 0
            self._fill()
        self._used += 1
        return self._draws[self._used - 1]

    def _fill(self) -> None:
        count = min(256, max(1, _BLOCK_NUMBERS // max(1, math.prod(self._shape))))
        block = np.empty((len(self._seeds), count, *self._shape))
        states = [generator(seed, self._purpose, self._block_number).bit_generator.state for seed in self._seeds]
        arguments = np.array([each["state"]["state"] for each in states]), self._centred, block
        run_rows(fill_normal, len(block), 1, _UPDATES_PER_DRAW * block.size, arguments)
        drawn = torch.from_numpy(block.reshape(*self._batch, count, *self._shape))
        self._draws = drawn.to(self._device, self._dtype).unbind(-3)

    def state_dict(self) -> dict[str, Any]:
        return {"block": self._block_number, "shape": list(self._shape), "used": self._used}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._block_number, self._shape, self._used = state["block"], tuple(state["shape"]), state["used"]
        self._draws = ()
        if self._block_number:
            self._fill()


class Streams:
    """A filter's streams, by purpose. The draws for the members are centred, so that they leave the mean alone."""

    def __init__(self, seed: Seed, dtype: torch.dtype, device: torch.device) -> None:
        self._seed, self._dtype, self._device, self._streams = seed, dtype, device, dict[str, Stream]()

    def __call__(self, purpose: str) -> Stream:
        if purpose not in self._streams:
            self._streams[purpose] = Stream(self._seed, purpose, self._dtype, self._device, purpose != "rotation")
        return self._streams[purpose]

    def state_dict(self) -> dict[str, Any]:
        return {purpose: stream.state_dict() for purpose, stream in self._streams.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._streams = {}
        for purpose, saved in state.items():
            self(purpose).load_state_dict(saved)

"""The conv1d back end under `torch.compile`, with CUDA graphs on a GPU."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from mgenkf_torch.backends.conv1d import Conv1dStepper
from mgenkf_torch.devices import ieee_float32

# Compiling takes about a second per unrolled step.
_UNROLLED = 5


def _unrolled(stepper: Conv1dStepper, state: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    for step in range(_UNROLLED):
        ends = (None if end is None else end[..., step : step + 1] for end in (left, right))
        state = stepper.with_ends(state[..., stepper.updated] + stepper.increment(state), *ends)
    return state


@functools.cache
def _compiled(on_gpu: bool) -> Callable[..., Tensor]:
    return torch.compile(_unrolled, dynamic=False, mode="reduce-overhead" if on_gpu else "default")


class CompiledStepper(Conv1dStepper):
    """Whole groups of steps are compiled; the remainder, and anything with a gradient, runs eagerly."""

    def __call__(self, state: Tensor, steps: int, left: Tensor | None, right: Tensor | None) -> Tensor:
        ends = [None if end is None else end.expand(*state.shape[:-1], steps) for end in (left, right)]
        done, state = steps - steps % _UNROLLED, state.contiguous()
        with ieee_float32():
            for first in range(0, done, _UNROLLED):
                own = (None if end is None else end[..., first : first + _UNROLLED].clone() for end in ends)
                torch.compiler.cudagraph_mark_step_begin()
                # A CUDA graph reuses its output's memory on the next call.
                state = _compiled(state.is_cuda)(self, state, *own).clone()
        if done == steps:
            return state
        return super().__call__(state, steps - done, *(None if end is None else end[..., done:] for end in ends))

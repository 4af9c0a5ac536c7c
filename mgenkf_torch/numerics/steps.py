"""Time steps that nobody gave: by trial for any model, and shortened as a run needs it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, InputError
from mgenkf_torch.numerics.model import Model, split_interval

_TRIAL_INTERVALS, _MOST_HALVINGS = 4, 16
_TOLERANCE = 1e-3
# A member this far beyond the median has blown up, and must not slow the others down.
_BEYOND_HELP = 8


def step_by_trial(
    with_step: Callable[[float], Model], state: Tensor, parameters: dict[str, Tensor], start: float, interval: float
) -> float:
    """Halves the step until that no longer changes a short run from the flat `state`."""

    def outcome(dt: float) -> Tensor:
        try:
            return with_step(dt).advance_flat(state, parameters, start, start + _TRIAL_INTERVALS * interval)
        except DivergenceError:
            return torch.full_like(state, torch.nan)

    space, before = with_step(interval).grid, outcome(interval)
    for halvings in range(1, _MOST_HALVINGS):
        after = outcome(dt := interval / 2**halvings)
        change, lowest, highest = (
            space.per_variable(field, lambda part: part.amax()) for field in ((after - before).abs(), -after, after)
        )
        if (change <= _TOLERANCE * space.extents(-lowest, highest)).all() and after.isfinite().all():
            return dt
        before = after
    raise InputError(f"no time step down to {dt:.3g} gives a settled result; set grid.dt, or narrow the priors")


def largest_value(field: Tensor) -> float:
    """Over the members of `(..., entry)` that have not blown up."""
    sizes = field.detach().abs().amax(-1).numpy(force=True).ravel()
    sizes = np.sort(sizes[np.isfinite(sizes)])
    largest, typical = (float(sizes[-1]), float(sizes[len(sizes) // 2])) if len(sizes) else (0.0, 0.0)
    return min(largest, _BEYOND_HELP * typical) if typical else largest


def in_safe_steps(
    advance: Callable[[Tensor, Any, float, float], Tensor],
    safe_step: Callable[[Tensor], float],
    state: Tensor,
    start: Any,
    duration: float,
    longest_piece: float,
) -> Tensor:
    """`advance(state, start, duration, dt)` in pieces, each with the step that its first state allows."""
    pieces = max(1, split_interval(duration, longest_piece, start)[0])
    for piece in range(pieces):
        state = advance(state, start + piece * duration / pieces, duration / pieces, safe_step(state))
    return state


def rounded_outward(value: float, upward: bool) -> float:
    """To a power of ⁴√2, so that a verdict on stability serves many cycles."""
    if value == 0 or not math.isfinite(value):
        return 0.0
    rounded = (math.ceil if upward == (value > 0) else math.floor)(4 * math.log2(abs(value)))
    return math.copysign(2 ** (rounded / 4), value)

"""Time steps that nobody gave: by trial for any model, and shortened as a run needs it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.model import Model, split_interval
from mgenkf_torch.randomness import generator

_TRIAL_INTERVALS, _MOST_HALVINGS, _STABLE_STEPS = 4, 14, 100
_TOLERANCE, _ROUGHNESS = 1e-3, 1e-3
# A member this far beyond the median has blown up, and must not slow the others down.
_BEYOND_HELP = 8


def step_by_trial(
    with_step: Callable[[float], Model], state: Tensor, parameters: dict[str, Tensor], start: float, interval: float
) -> float:
    """Halves the step until twice that is stable, and gives nearly the same short run from the flat `state`."""
    cause = ""

    def outcome(dt: float, first: Tensor, span: float, count: int) -> Tensor:
        """The same span over and over, as boundary data may end soon after it."""
        nonlocal cause
        try:
            model = with_step(dt)
            for _ in range(count):
                first = model.advance_flat(first, parameters, start, start + span)
        except Exception as error:
            # A model may refuse a step that is too long.
            cause = f" (it raised {error!r})"
            return torch.full_like(first, torch.nan)
        return first

    before = outcome(interval, state, interval, _TRIAL_INTERVALS)
    for halvings in range(1, _MOST_HALVINGS):
        after = outcome(dt := interval / 2**halvings, state, interval, _TRIAL_INTERVALS)
        if after.isfinite().all() and before.isfinite().all():
            largest = functools.partial((space := with_step(dt).grid).per_variable, reduce=torch.amax)
            sizes = space.extents(-largest(-after), largest(after))
            if (largest((after - before).abs()) <= _TOLERANCE * sizes).all():
                # A smooth field would leave an unstable short wave unexcited.
                noise = state.new_tensor(generator(0, "trial").standard_normal(space.size) * space.perturbable())
                rough = space.admissible(state + _ROUGHNESS * space.per_entry(sizes.where(sizes > 0, 1)) * noise)
                shaken, calm = (largest(outcome(2 * dt, each, 2 * dt, _STABLE_STEPS).abs()) for each in (rough, state))
                if ((shaken <= 3 * torch.maximum(calm, largest(rough.abs()))) & shaken.isfinite()).all():
                    return dt
        before = after
    raise InputError(
        f"no time step down to {dt:.3g} gives a settled result{cause}; bound the priors where the model makes "
        "sense, or set grid.dt, as a model with noise of its own needs"
    )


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

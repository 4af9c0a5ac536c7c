"""Runs a model until what its sensors read is steady."""

from collections.abc import Callable

import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.model import Model, unflattened
from mgenkf_torch.observations.levels import Named

_FIRST_STEPS, _GROWTH, _MOST_PIECES, _PATIENCE = 64, 1.25, 70, 8
# Of the readings' error, and of the whole way that the state has come.
_SETTLED_READINGS, _SETTLED_STATE = 0.05, 0.01
_SLOWING, _CALM_PIECES = 0.9, 2

Read = Callable[[Tensor, Named, float], Tensor]


def steady_state(
    model: Model, state: Tensor, parameters: Named, start: float, interval: float, whitened: Read
) -> tuple[Tensor, float]:
    """Marches in ever longer pieces until each member rests. One that keeps moving comes back as NaN.

    `whitened` gives the readings of a state at a time, in units of their error. `interval` is the first piece of a
    model without `dt`. Also returns the time that the last member reached.
    """
    if (solved := model.steady(*unflattened(model.grid, state, parameters))) is not None:
        return solved.reshape(state.shape), start
    first, evolved = state, model.grid.evolved
    elapsed, piece = 0.0, _FIRST_STEPS * model.dt if model.dt else interval
    result, active = torch.full_like(state, torch.nan), torch.arange(len(state), device=state.device)
    # For each member: the furthest it has come, its least and last change, and the pieces without progress or calm.
    furthest, least, last, idle, calm = state.new_zeros(5, len(state))
    for _ in range(_MOST_PIECES):
        own = {name: value.expand(len(first), -1)[active] for name, value in parameters.items()}
        origin = first[active]
        before, state = state, model.advance_flat(state, own, start + elapsed, start + elapsed + piece)
        elapsed, piece = elapsed + piece, max(piece, (_GROWTH - 1) * (elapsed + piece))
        change, way, before_way = (
            (end - other)[:, :evolved].norm(dim=-1)
            for end, other in ((state, before), (state, origin), (before, origin))
        )
        moved = whitened(state, own, start + elapsed) - whitened(before, own, start + elapsed)
        advancing = way > 1.05 * furthest
        # A drift of unchanged speed may take long to add to the way.
        drifting = (change > _SLOWING * _GROWTH * last) & (change < _GROWTH * last / _SLOWING) & (way >= before_way)
        progress = advancing | drifting | (change < 0.8 * least)
        furthest, least = way.where(advancing, furthest), change.where(progress, least)
        idle, slowing, last = (idle + 1) * ~progress, change <= _SLOWING * last, change
        # Rounding error can keep up a little change for ever.
        quiet = moved.norm(dim=-1) <= _SETTLED_READINGS * (1 + (idle >= _PATIENCE) * moved.shape[-1] ** 0.5)
        rounding = change <= 16 * torch.finfo(state.dtype).eps * state[:, :evolved].norm(dim=-1)
        near = quiet & (change <= _SETTLED_STATE * way)
        # A slow drift shows only once the fast change is gone, so one calm piece is not enough.
        calm = (calm + 1) * (near & slowing)
        settled = (calm >= _CALM_PIECES) | ((idle >= _PATIENCE) & (near | rounding))
        result[active[settled]] = state[settled]
        going = ~settled & (idle < _PATIENCE) & change.isfinite()
        if not going.any():
            break
        active, state, furthest, least, last, idle, calm = (
            each[going] for each in (active, state, furthest, least, last, idle, calm)
        )
    if result.isnan().all() and change.isfinite().any():
        raise DivergenceError(
            f"the model is still changing after a time of {elapsed:.3g}; if it has no steady state, "
            "calibrate on means over a window of time"
        )
    return result, start + elapsed

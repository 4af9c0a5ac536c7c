"""What sensors read of a whole run: at instants, as means over time, or once it is steady."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import widest
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.model import Model, unflattened
from mgenkf_torch.numerics.space import LinearMap

Named = dict[str, Tensor]

# Prime counts, so that a window of a round number of periods is not always sampled at one phase.
_STEPS_PER_SAMPLE, _FEWEST_SAMPLES, _MOST_SAMPLES = 4, 61, 1021
_FIRST_STEPS, _GROWTH, _MOST_PIECES, _PATIENCE = 64, 1.25, 70, 8
# Of the readings' error, and of the whole way that the state has come.
_SETTLED_READINGS, _SETTLED_STATE = 0.05, 0.01
_SLOWING, _CALM_PIECES = 0.9, 2


def read_in_time(
    model: Model, state: Tensor, parameters: Named, start: float, times: np.ndarray, observe: LinearMap, window: float
) -> tuple[Tensor, Tensor]:
    """The readings `(member, time, sensor)`, each a mean over the `window` before it, and the last state."""
    stops = np.unique(np.r_[times, times - window].clip(min=start))
    stops = stops[np.diff(stops, append=np.inf) > 4 * clock_rounding(stops) + 1e-9 * window]
    samples = window / (_STEPS_PER_SAMPLE * model.dt) if model.dt else 0
    spacing = window / min(max(samples, _FEWEST_SAMPLES), _MOST_SAMPLES)
    now, values = start, observe(state)
    total, kept = torch.zeros_like(values, dtype=widest(values.device)), []
    for stop in stops.tolist():
        averaged = ((times - window < (now + stop) / 2) & (times > (now + stop) / 2)).any()
        for end in np.linspace(now, stop, 1 + (math.ceil((stop - now) / spacing - 1e-6) or 1 if averaged else 1))[
            1:
        ].tolist():
            state = model.advance_flat(state, parameters, now, end) if end > now else state
            before, values = values, observe(state)
            total, now = total + (before + values) * ((end - now) / 2 * averaged), end
        kept.append(total if window else values)

    def at(wanted: np.ndarray) -> Tensor:
        return torch.stack([kept[row] for row in np.searchsorted(stops, wanted).tolist()], -2)

    return (at(times) - at(times - window)) / window if window else at(times), state


def steady_state(
    model: Model, state: Tensor, parameters: Named, start: float, interval: float, whitened: Callable[[Tensor], Tensor]
) -> Tensor:
    """Marches in ever longer pieces until each member rests. One that keeps moving comes back as NaN.

    `whitened` gives a state's readings in units of their error. `interval` is the first piece of a model without `dt`.
    """
    if (solved := model.steady(*unflattened(model.grid, state, parameters))) is not None:
        return solved.reshape(state.shape)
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
        moved = whitened(state) - whitened(before)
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
    return result

"""Time steps that nobody gave: by trial for any model, and shortened as a run needs it."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.devices import on_host
from mgenkf_torch.errors import InputError, require_positive
from mgenkf_torch.guesses import below, confirm, current_guesser
from mgenkf_torch.numerics.grid import UniformSpace
from mgenkf_torch.numerics.model import Model, Parameters, Value, split_interval
from mgenkf_torch.randomness import generator

_TRIAL_INTERVALS, _MOST_HALVINGS, _STABLE_STEPS = 4, 14, 100
_TOLERANCE, _ROUGHNESS = 1e-3, 1e-3
# A member this far beyond the median has blown up, and must not slow the others down.
_BEYOND_HELP = 8
# They decide how seldom stability is worked out, and change no step.
_WIDENINGS = (2, 1.25, 1.1)

Ranges = dict[str, tuple[float, float]]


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


class Extremes(NamedTuple):
    """All that stability depends on: the largest value of some fields, and the range of some parameters."""

    speeds: list[float]
    ranges: Ranges

    @property
    def sizes(self) -> dict[str, float]:
        return {name: max(-low, high) for name, (low, high) in self.ranges.items()}

    def widened(self, factor: float) -> "Extremes":
        ranges = {
            name: (min(low / factor, low * factor), max(high / factor, high * factor))
            for name, (low, high) in self.ranges.items()
        }
        return Extremes([speed * factor for speed in self.speeds], ranges)

    def contain(self, fields: Sequence[Tensor], parameters: Parameters) -> bool:
        return (
            self.ranges.keys() == parameters.keys()
            and all(_within(field, -speed, speed) for field, speed in zip(fields, self.speeds, strict=True))
            and all(_within(parameters[name], *ends) for name, ends in self.ranges.items())
        )


@native.jit_without_allocation
def _all_between(values: np.ndarray, low: float, high: float) -> bool:
    inside = True
    for index in range(len(values)):
        inside &= (low <= values[index]) & (values[index] <= high)
    return inside


def _within(values: Value, low: float, high: float) -> bool:
    if not isinstance(values, Tensor):
        return bool(np.all((low <= values) & (values <= high)))
    if values.is_cpu:
        return _all_between(values.numpy(force=True).ravel(), low, high)
    least, most = values.detach().aminmax()
    return below(most, math.nextafter(high, math.inf)) and below(-least, math.nextafter(-low, math.inf))


def extremes(fields: Sequence[Tensor], parameters: Parameters) -> Extremes:
    """Each field is `(..., entry)`. A device is read once for all."""
    confirm()
    sizes = [each.detach().abs().amax(-1) for each in fields]
    values = on_host([*sizes, *parameters.values()])
    arrays = map(np.asarray, values[len(fields) :])
    ranges = {name: (float(each.min()), float(each.max())) for name, each in zip(parameters, arrays, strict=True)}
    return Extremes([_largest_sound(each.flatten()) for each in values[: len(fields)]], ranges)


def _largest_sound(sizes: np.ndarray) -> float:
    """Over the members that have not blown up."""
    sizes.sort()
    finite = sizes.searchsorted(np.inf)
    largest, typical = (float(sizes[finite - 1]), float(sizes[finite // 2])) if finite else (0.0, 0.0)
    return min(largest, _BEYOND_HELP * typical) if typical else largest


def rounded_outward(value: float, upward: bool) -> float:
    """To a power of ⁴√2, so that a verdict on stability serves many cycles."""
    if value == 0 or not math.isfinite(value):
        return 0.0
    rounded = (math.ceil if upward == (value > 0) else math.floor)(4 * math.log2(abs(value)))
    return math.copysign(2 ** (rounded / 4), value)


class SteppedModel(Model):
    """Takes steps of at most `dt`. With `shorten`, or without `dt`, they shrink wherever they would be unstable."""

    grid: UniformSpace
    dt: float
    accepts_many_starts = True
    steps_between_checks: int

    def __init__(self, dt: float | None, shorten: bool) -> None:
        self.awaits_step, self.shorten, self.dt = dt is None, shorten or dt is None, 1.0 if dt is None else dt
        require_positive("dt", self.dt)
        self._calm: dict[float, Extremes | None] = {}
        """For a step, the extremes within which it needs no shortening. Corrected copies share them."""

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self.check_span(start, stop)
        return self.advance_by(state, parameters, start, stop - start)

    def _check_state(self, state: Tensor) -> None:
        if state.shape[-1:] != self.grid.shape or not state.is_floating_point():
            raise InputError(
                f"the state is {state.dtype} of shape {tuple(state.shape)}; give floats of shape "
                f"(..., {self.grid.size}), one per node or face"
            )

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        self._check_state(state)
        if self.awaits_step:
            self.settle_step(state, parameters, self.grid.dx)
        if not self.shorten:
            return self._stepped(parameters, state, start, duration, self.dt)
        pieces = max(1, split_interval(duration, self.steps_between_checks * self.dt, start)[0])
        for piece in range(pieces):
            longest = self._longest_step(state, parameters, duration)
            state = self._stepped(parameters, state, start + piece * duration / pieces, duration / pieces, longest)
        return state

    def _longest_step(self, state: Tensor, parameters: Parameters, duration: float) -> float:
        fields, parameters = self._limiting(state, parameters)
        guesser, calm = current_guesser(), self._calm.get(self.dt)
        if calm and (state.is_cpu or (guesser and guesser.ahead)) and calm.contain(fields, parameters):
            return self.dt
        found = extremes(fields, parameters)
        if state.is_cpu or guesser:
            self._calm[self.dt] = next(filter(self._allows_full_step, map(found.widened, _WIDENINGS)), None)
        return self.dt if self._allows_full_step(found) else self._shortened_step(found, duration)

    @abstractmethod
    def _stepped(self, parameters: Parameters, state: Tensor, start: Any, duration: float, longest: float) -> Tensor:
        """In equal steps no longer than `longest`."""

    @abstractmethod
    def _limiting(self, state: Tensor, parameters: Parameters) -> tuple[Sequence[Tensor], Parameters]:
        """The fields and the parameters that stability depends on."""

    @abstractmethod
    def _allows_full_step(self, found: Extremes) -> bool: ...

    @abstractmethod
    def _shortened_step(self, found: Extremes, duration: float) -> float: ...

"""A twin experiment: noisy readings of a run whose parameters are known."""

import copy
import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.devices import moved
from mgenkf_torch.errors import (
    DivergenceError,
    InputError,
    require,
    require_non_negative,
    require_positive,
)
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.laws import known_law
from mgenkf_torch.numerics.model import FieldSource, Model, check_laws, first_field, prepared_flat, require_model
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.steps import SteppedModel
from mgenkf_torch.observations.levels import Forecast, Level, Piece
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import as_sensors
from mgenkf_torch.observations.source import Reading, Source, checked_errors, correlation_root, weights_like
from mgenkf_torch.priors.fields import known_field
from mgenkf_torch.randomness import Seed, Stream, batch_shape

_NUMBERS_PER_BLOCK = 1 << 16


class Twin(Source):
    """Runs `model` with the `truth` parameters and reads `sensors` every `interval`, with noise `std`.

    The truth starts from `initial` (plus noise `initial_std`, white or correlated over `initial_length`) at
    `start_time - spin_up`, so it can be fully developed when the filter starts. It is computed as it is needed
    and not kept. The `model` may be another than the filter's, on another grid. The truth of a field is a function
    of position, an array, or a `RandomField` to draw it from. That of a law is a function of its inputs.
    """

    def __init__(
        self,
        model: Model,
        initial: FieldSource = None,
        *,
        sensors: Any,
        interval: float,
        end_time: float,
        std: Any = None,
        covariance: Any = None,
        truth: Mapping[str, Any] | None = None,
        spin_up: float = 0.0,
        initial_std: Any = 0.0,
        initial_length: float | None = None,
        start_time: float = 0.0,
        seed: Seed = 0,
    ) -> None:
        require_model("model", model)
        require_positive("interval", interval)
        require_non_negative("spin_up", spin_up)
        require(
            math.isfinite(end_time) and end_time + clock_rounding(end_time) >= start_time + interval * (1 - 1e-9),
            f"end_time is {end_time:g}, before the first observation at {start_time + interval:g}; raise it",
        )
        self.sensors = as_sensors(sensors)
        self.truth_grid, self.batch = model.grid, batch_shape(seed)
        fields = {name: known_field(name, value, model.grid, seed) for name, value in (truth or {}).items()}
        self.true_fields = {name: field for name, field in fields.items() if field}
        self.true_parameters = {name: as_array(value) for name, value in (truth or {}).items() if not fields[name]}
        self._model, self._interval, self._start_time, self._seed = model, interval, start_time, seed
        self.true_functions = {name: each for name, each in (truth or {}).items() if callable(each)}
        self.take_as_laws(model.laws or ())
        self._spin_up = spin_up
        self._noise = FieldNoise(model.grid, initial_length, initial_std, "initial_std")
        self._initial = first_field(initial, model)
        self._level = Level(model)
        self._level.check([self.sensors])
        self._std, self.correlation = checked_errors(std, covariance, (*batch_shape(seed), 1, len(self.sensors)))
        self._count = math.floor((end_time - start_time + clock_rounding(end_time)) / interval + 1e-9)
        self.end_time = self._time(self._count)
        self._block_start: dict[str, Any] = {}
        self._resume_from: dict[str, Any] = {}
        first = self._initial.expand(*batch_shape(seed), 1, -1)
        model.check_span(start_time - spin_up, self.end_time)
        try:
            # A step that was left out is for the filter to choose, which knows the priors.
            # And only its priors tell whether a function is a field or a law, where the model cannot.
            if not (model.awaits_step or (model.laws is None and self.true_functions)):
                check_laws(model, self.true_laws, [*self.true_parameters, *self.true_fields])
                prepared_flat(model, first, self._parameters(first), start_time - spin_up)
        except InputError as error:
            raise InputError(f"the twin's truth: {error}") from None

    def _time(self, index: int) -> float:
        return self._start_time + index * self._interval

    def has_readings(self, start: float, stop: float) -> bool:
        return start < self.end_time and stop >= self._time(1)

    def interval(self, start_time: float) -> float:
        return self._interval

    def _parameters(self, like: Tensor) -> dict[str, Tensor]:
        batch = batch_shape(self._seed)
        named = {
            name: like.new_tensor(value).expand(batch).reshape(*batch, 1, 1)
            for name, value in self.true_parameters.items()
        } | {name: field(self._model.grid).to(like).expand(*batch, 1, -1) for name, field in self.true_fields.items()}
        return named | {
            name: known_law(name, law, like.new_zeros(*batch, 1, 1)) for name, law in self.true_laws.items()
        }

    def take_as_laws(self, names: Collection[str]) -> None:
        super().take_as_laws([name for name in names if self._model.laws is None or name in self._model.laws])

    def beginning(self, like: Tensor) -> tuple[float, Model, Tensor, dict[str, Tensor]]:
        """When the truth starts, with its model, first state and parameters."""
        noise = self._noise(Stream(self._seed, "true initial state", like.dtype, like.device), 1)
        state, parameters = moved(self._initial, like) + noise, self._parameters(like)
        if self._noise.active:
            bounded = StateBounds(self._model.grid, None)
            state = bounded(state, bounded.totals(state - noise))
        origin = self._start_time - self._spin_up
        return origin, self._model, prepared_flat(self._model, state, parameters, origin), parameters

    def experiment(self, index: int) -> "Twin":
        """The twin of one seed of a batch. Without a batch, this one."""
        if not self.batch:
            return self

        def own_row(values: Tensor) -> Tensor:
            return values.expand(*self.batch, 1, -1)[index]

        own = copy.copy(self)
        own._seed, own.batch, own._initial = np.asarray(self._seed)[index].item(), (), own_row(self._initial)
        own._std = np.broadcast_to(self._std, (*self.batch, 1, len(self.sensors)))[index]
        own.true_parameters = {
            name: np.broadcast_to(each, self.batch)[index] for name, each in self.true_parameters.items()
        }
        own.true_fields = {
            name: functools.partial(lambda field, grid: own_row(field(grid)), each)
            for name, each in self.true_fields.items()
        }
        return own

    def as_observations(self, exact: Any = 0.0) -> Observations:
        """The `exact` readings `(time, sensor)` with the noise that `readings` would add."""
        like, shape = torch.zeros(0, dtype=torch.float64), (self._count, len(self.sensors))
        noise = Stream(self._seed, "observation noise", like.dtype, like.device)
        errors = torch.cat([noise.normal(self._block, shape[1]) for _ in range(0, self._count, self._block)])
        root = correlation_root(self.correlation, np.ones(shape[1], bool), like)
        errors = (errors if root is None else errors @ root.mT).numpy()[: self._count] * self._std
        times = self._start_time + self._interval * np.arange(1, self._count + 1)
        observations = Observations(times, exact + errors, self.sensors, std=np.broadcast_to(self._std, shape))
        observations.correlation = self.correlation
        return observations

    @property
    def _block(self) -> int:
        """Working a block of times at once keeps the cost per reading close to the model's own."""
        if self._model.runs_programs:
            return 1
        return min(64, max(1, _NUMBERS_PER_BLOCK // max(self._model.grid.size, len(self.sensors))))

    @functools.cached_property
    def _shared(self) -> bool:
        """Whether a batch has one truth. A user's model may have noise of its own."""
        alike = not any(np.ptp(each) for each in self.true_parameters.values()) and not self.true_fields
        alike = alike and self._initial.numel() == self._model.grid.size and not self._noise.active
        return bool(self.batch) and alike and isinstance(self._model, SteppedModel)

    def _advanced(self, state: Tensor, parameters: dict[str, Tensor], start: float, stop: float) -> Tensor:
        if not self._shared:
            return self._model.advance_flat(state, parameters, start, stop)
        first = {name: values[0] for name, values in parameters.items()}
        return self._model.advance_flat(state[0], first, start, stop).expand_as(state)

    def _next(self, now: Forecast, parameters: dict[str, Tensor], index: int) -> Forecast:
        span = self._time(index), self._time(index + 1)
        if self.sensors.instantaneous:
            return Forecast(self._advanced(now.state, parameters, *span), None)
        return self._level.run(now.state, parameters, *span, [self.sensors], now.pieces)

    def _exact(self, run: list[Forecast], unread: Tensor) -> Tensor:
        if self.sensors.instantaneous:
            return self._level.read([self.sensors], torch.cat([each.state for each in run], -2))
        return torch.cat([each.readings if each.complete else unread for each in run], -2)

    def _developed(self, like: Tensor) -> Tensor:
        _, _, state, parameters = self.beginning(like)
        pieces = math.ceil(self._spin_up / self._interval - 1e-9)
        for index in range(-pieces, 0):
            start = max(self._time(index), self._start_time - self._spin_up)
            state = self._advanced(state, parameters, start, self._time(index + 1))
        return state

    def readings(self, after: float, like: Tensor) -> Iterator[tuple[Reading, Tensor]]:
        noise = Stream(self._seed, "observation noise", like.dtype, like.device)
        saved, self._resume_from = self._resume_from, {}
        if saved:
            noise.load_state_dict(saved["noise"])
        first, state = (saved["index"], saved["state"].to(like)) if saved else (0, self._developed(like))
        now = Forecast(state, None, [Piece(*each) for each in saved.get("pieces", ())])
        parameters, std = self._parameters(like), like.new_tensor(self._std)
        weights = weights_like(self._std, like).expand(*batch_shape(self._seed), 1, len(self.sensors))
        root = correlation_root(self.correlation, np.ones(len(self.sensors), bool), like)
        block, unread = self._block, torch.zeros_like(weights)
        for first in range(first, self._count, block):  # noqa: B020
            self._block_start = {"index": first, "state": now.state, "pieces": now.pieces, "noise": noise.state_dict()}
            with torch.no_grad():
                run = [now := self._next(now, parameters, index) for index in range(first, self._count)[:block]]
            if not now.state.isfinite().all():
                run = self._without_lost(run, self._time(first + len(run)))
                now = run[-1]
            errors = noise.normal(block, len(self.sensors))[..., : len(run), :]
            errors = (errors if root is None else errors @ root.mT) * std
            values = (self._exact(run, unread) + errors).split(1, -2)
            for index, (value, truth) in enumerate(zip(values, run, strict=True), first + 1):
                # A window that opens before the start has no reading.
                empty = not (self.sensors.instantaneous or truth.complete)
                if (time := self._time(index)) > after:
                    yield Reading(time, self.sensors, value, unread if empty else weights, empty, root), truth.state

    def _without_lost(self, run: list[Forecast], time: float) -> list[Forecast]:
        """In a batch, an experiment whose truth blew up is noted and zeroed, and the others go on."""
        message = f"the true run blew up before t = {time:g}; lower the time step or check the truth"
        lost = ~run[-1].state.isfinite().all(-1, keepdim=True)
        self.failures = dict.fromkeys(lost.flatten().nonzero().flatten().tolist(), message) | dict(self.failures)
        if len(self.failures) == lost.numel():
            raise DivergenceError(message)
        return [each.mixed(lambda values: values.masked_fill(lost, 0)) for each in run]

    def state_dict(self) -> dict[str, Any]:
        return self._block_start

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._block_start = self._resume_from = state

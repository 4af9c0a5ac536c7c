"""The ensemble Kalman filter on one grid, with joint or dual parameter estimation."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures, departures_from
from mgenkf_torch.analysis.inflation import Inflation, inflated
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.rotation import mean_preserving_rotation
from mgenkf_torch.analysis.screening import screened
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import InputError, require, require_count, require_kind, require_non_negative, require_positive
from mgenkf_torch.filters.cycle import Cycle
from mgenkf_torch.filters.health import Health, Repair
from mgenkf_torch.filters.parameters import Parameter, ParameterSpace
from mgenkf_torch.filters.state_update import StateUpdater
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field, named_columns, unflattened
from mgenkf_torch.observations.source import Reading, Source
from mgenkf_torch.randomness import Seed, Stream, batch_shape


class OuterStep(NamedTuple):
    forecast: Tensor
    """The first one, before any parameter update."""
    reading: Reading
    """Without any rejected values."""
    departures: Departures | None = None
    fine_innovation: Tensor | None = None
    fine_increment: Tensor | None = None
    """On the coarse grid."""


class EnKF:
    """Estimates the state, and any `parameters` jointly with it.

    Members start from `initial` plus white noise `initial_std`; `initial` may also be a whole
    ensemble. Readings are assimilated from time `start` on, every `every`-th of them; one that is
    more than `gross_error` standard deviations from the forecast is rejected. `bounds` keeps the
    analysed state between two values. `localisation` acts on the state; parameters see every sensor.

    A list of seeds runs a batch of independent experiments. `dtype` and `device` default to those
    of `initial` if it is a tensor, else to float64 on a GPU where there is one.
    """

    def __init__(
        self,
        model: Model,
        initial: FieldSource,
        *,
        members: int = 100,
        parameters: Mapping[str, Parameter] | None = None,
        initial_std: float = 0.0,
        analysis: Analysis | None = None,
        localisation: Localisation | None = None,
        inflation: Inflation | None = None,
        bounds: tuple[float, float] | None = None,
        gross_error: float | None = None,
        start: float | None = None,
        every: int = 1,
        start_time: float = 0.0,
        seed: Seed = 0,
        dtype: torch.dtype | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        require_kind("model", model, Model, "TorchModel(function, grid)")
        require_kind("analysis", analysis, Analysis, "ETKF()")
        require_kind("localisation", localisation, Localisation, "Localisation(half_width)")
        require_kind("inflation", inflation, Inflation, "Inflation(factor=1.05)")
        require_count("members", members, least=2)
        require_non_negative("initial_std", initial_std)
        given = isinstance(initial, Tensor) and initial.is_floating_point()
        dtype = dtype or (initial.dtype if given else torch.float64)
        device = checked_device(device or (initial.device if given else "auto"), dtype)
        self.model, self.members, self.seed, self.time = model, members, seed, float(start_time)
        self.batch = batch_shape(seed)
        self.cycles = 0
        self.health = Health(seed)
        self._cadence = Cadence(start, every)
        if gross_error is not None:
            require_positive("gross_error", gross_error)
        self._gross_error = gross_error
        self.counts = dict.fromkeys(
            ("rejected_readings", "ensemble_restarts"), torch.zeros(self.batch, dtype=torch.int64, device=device)
        )
        self._reforecast = False
        self._parameters_follow_fine = False
        self._forecaster = model
        self._streams = {
            purpose: Stream(seed, purpose, dtype, device, centred=purpose != "rotation")
            for purpose in ("initial state", "prior", "walk", "perturbations", "inflation", "rotation")
        }
        self._analysis = analysis or Stochastic()
        self._updater = StateUpdater(
            model.grid, self._analysis, localisation, inflation, bounds, self._streams["inflation"]
        )
        self._state = self._updater.bounded(self._first_ensemble(initial, initial_std, dtype, device))
        self._space = ParameterSpace(parameters or {}, self.batch, self._state)
        self._theta = self._space.draw(self._streams["prior"], members)
        if not self._state.is_meta:
            model.check(*unflattened(model.grid, self._state.detach(), self._named(self._theta)))

    def _first_ensemble(self, initial: FieldSource, std: float, dtype: torch.dtype, device: torch.device) -> Tensor:
        field = flat_field(initial, self.model.grid).to(device, dtype)
        shape = (*self.batch, self.members, self.model.grid.size)
        require(
            field.shape == shape[-field.ndim :],
            f"initial has leading axes {tuple(field.shape[:-1])}; give one field, or one per member ({self.members})",
        )
        if std:
            field = field + std * self._streams["initial state"].normal(*shape[-2:])
        return field.expand(shape).contiguous()

    @property
    def ensemble(self) -> Tensor:
        """The members, `(*batch, member, *grid.shape)`."""
        return self._state.unflatten(-1, self.model.grid.shape)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each parameter's members, `(*batch, member)`."""
        return {name: column.squeeze(-1) for name, column in self._named(self._theta).items()}

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        return named_columns(self._space.names, theta)

    def step(self, reading: Reading) -> Cycle:
        """Forecast to the reading's time and assimilate it."""
        self._check_time(reading)
        _, reading, departures, _, _ = self._step_ensemble(reading, None)
        self._rotate(departures)
        return self._finish(Cycle(reading.time, self._state, self._theta, reading, departures))

    def assimilating(self, observations: Source) -> Iterator[Cycle]:
        """Step through the observations that lie ahead. Gradients flow, unless the caller turns them off."""
        self.check_source(observations)
        for reading, _ in observations.readings(self.next_after, self._state):
            yield self.step(reading)

    @property
    def next_after(self) -> float:
        """A reading at the very start is still to come; later ones at the present time have been seen."""
        return self.time if self.cycles else math.nextafter(self.time, -math.inf)

    def check_source(self, source: Source) -> None:
        """Raise now what the first analysis would."""
        require(
            source.batch in ((), self.batch),
            "the twin and the filter have different numbers of seeds; give both the same",
        )
        self._updater.local_domains(source.sensors, source.correlation is not None)

    def _rotate(self, departures: Departures | None) -> None:
        if self._analysis.rotate and departures is not None:
            rotation = mean_preserving_rotation(self._streams["rotation"].normal(self.members, self.members))
            self._replace_members(rotation.matmul)

    def _check_time(self, reading: Reading) -> None:
        if reading.time < self.time:
            raise InputError(f"a reading at t = {reading.time:g} precedes the filter's time {self.time:g}; sort them")

    def _finish(self, cycle: Cycle) -> Cycle:
        self.time = cycle.time
        self.cycles += 1
        return cycle

    def _step_ensemble(self, reading: Reading, fine_predicted: Tensor | None) -> OuterStep:
        if reading.empty or not self._cadence.due(reading.time):
            self._state = self._forecast(reading)
            return OuterStep(self._state, reading)
        observe = reading.sensors.on(self.model.grid)
        perturbations = None
        if self._analysis.perturbs_observations:
            perturbations = self._streams["perturbations"].normal(self.members, len(reading.sensors))
        self._theta = self._space.walked(self._theta, self._streams["walk"])
        first = forecast = self._forecast(reading)
        predicted = observe(forecast)
        if self._gross_error is not None:
            offered, reading = reading.present, screened(reading, predicted, self._gross_error)
            rejected = self.counts["rejected_readings"] + (offered - reading.present)[..., 0, 0]
            self.counts = self.counts | {"rejected_readings": rejected}
        fine_innovation = None if fine_predicted is None else reading.whiten(reading.values - fine_predicted)
        first_departures = departures = departures_from(reading, predicted, perturbations)
        if self._space.names:
            for_parameters = departures
            if self._parameters_follow_fine and fine_innovation is not None:
                for_parameters = Departures(departures.anomalies, fine_innovation, perturbations)
            self._theta = self._space.bounded(self._analysis.update(self._theta, for_parameters)[0])
            if self._reforecast:
                forecast = self._forecast(reading)
                departures = departures_from(reading, observe(forecast), perturbations)
            if self._updater.inflation.parameter_factor != 1:
                self._theta = self._space.bounded(inflated(self._theta, self._updater.inflation.parameter_factor))
        self._state, fine_increment = self._updater(forecast, reading, departures, fine_innovation)
        return OuterStep(first, reading, first_departures, fine_innovation, fine_increment)

    def _forecast(self, reading: Reading) -> Tensor:
        if reading.time == self.time:
            return self._state
        forecast = self._forecaster.advance_flat(self._state, self._named(self._theta), self.time, reading.time)
        repair = self.health.repair(forecast, self._state, reading)
        if repair is None:
            return forecast
        self._replace_members(repair)
        return repair(forecast)

    def _replace_members(self, repair: Repair) -> None:
        self._state, self._theta = self._updater.bounded(repair(self._state)), self._space.bounded(repair(self._theta))

    def state_dict(self) -> dict[str, Any]:
        """Everything that changes as the filter runs: tensors, numbers, lists and dicts."""
        return {
            "time": self.time,
            "cycles": self.cycles,
            "seen": self._cadence.seen,
            "ensemble": self._state,
            "parameters": self._theta,
            "inflation": self._updater.memory,
            "counts": self.counts,
            "health": self.health.state_dict(),
            "streams": {name: stream.state_dict() for name, stream in self._streams.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.time, self.cycles, self._cadence.seen = state["time"], state["cycles"], state["seen"]
        self._state, self._theta = state["ensemble"].to(self._state), state["parameters"].to(self._state)
        self._updater.memory = state["inflation"]
        self.counts = state["counts"]
        self.health.load_state_dict(state["health"])
        for name, saved in state["streams"].items():
            self._streams[name].load_state_dict(saved)


class DualEnKF(EnKF):
    """Updates the parameters first, forecasts again with them, then updates the state.

    Without the `reforecast` both updates use the first forecast. Other arguments as for `EnKF`.
    """

    def __init__(self, model: Model, initial: FieldSource, *, reforecast: bool = True, **options: Any) -> None:
        super().__init__(model, initial, **options)
        self._reforecast = reforecast

"""The ensemble Kalman filter on one grid, with joint or dual parameter estimation."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures, departures_from
from mgenkf_torch.analysis.inflation import Inflation, inflated, relaxed
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.analysis.rotation import mean_preserving_rotation
from mgenkf_torch.analysis.screening import screened
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.devices import WORKING_COPIES, checked_device, require_memory
from mgenkf_torch.errors import InputError, require, require_count, require_kind, require_non_negative, require_positive
from mgenkf_torch.filters import choices
from mgenkf_torch.filters.adaptation import Adaptation, Adapter
from mgenkf_torch.filters.cycle import Cycle, OuterStep
from mgenkf_torch.filters.health import Health, Repair
from mgenkf_torch.filters.smoother import PastState, Smoother
from mgenkf_torch.filters.state_update import StateUpdater
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field, unflattened
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.preparation import prepared_flat
from mgenkf_torch.observations.sensors import Operator, Sensors
from mgenkf_torch.observations.source import Reading, Source
from mgenkf_torch.priors.parameters import Parameter, ParameterSpace, Priors, as_gaussian
from mgenkf_torch.randomness import Seed, Stream, batch_shape
from mgenkf_torch.stopwatch import Stopwatch


def _centred_on(fine_predicted: Tensor, observe: Operator, predicted: Tensor) -> tuple[Operator, Tensor]:
    """The sensors and their predictions, shifted so that the members' mean reads what the fine run does."""
    bias = predicted.mean(-2, keepdim=True) - fine_predicted
    return lambda field: observe(field) - bias, predicted - bias


class EnKF:
    """Estimates the state, and any `parameters` jointly with it.

    Members start from `initial` plus noise `initial_std`, white or correlated over `initial_length`;
    `initial` may also be a whole ensemble. With `spin_up` they start that much earlier and run freely, which
    turns noise into states that the model can reach, such as a wake in every phase.

    Readings are assimilated from time `start` on, every `every`-th of them; one that is
    more than `gross_error` standard deviations from the forecast is rejected. `bounds` keeps the
    analysed state between two values. `localisation` acts on the state and on fields; other parameters see every
    sensor. `initial_std` and each of the `bounds` may hold one value per variable.
    With a `lag`, each analysis also revises that many earlier states, which a cycle gives as `past`.

    With `auto` the filter chooses the analysis, localisation and inflation that were left out, and its `adaptation`
    follows the innovations. Without it, this is the textbook filter.

    A list of seeds runs a batch of independent experiments. `dtype` and `device` default to those
    of `initial` if it is a tensor, else to float64 on a GPU where there is one.
    """

    reforecast = False
    _corrects, _fades = False, True

    def __init__(
        self,
        model: Model,
        initial: FieldSource,
        *,
        members: int | None = None,
        parameters: Priors | None = None,
        initial_std: Any = 0.0,
        initial_length: float | None = None,
        spin_up: float = 0.0,
        analysis: Analysis | None = None,
        localisation: Localisation | None = None,
        inflation: Inflation | None = None,
        bounds: tuple[Any, Any] | None = None,
        gross_error: float | None = None,
        start: float | None = None,
        every: int = 1,
        lag: int = 0,
        start_time: float = 0.0,
        auto: bool = False,
        adaptation: Adaptation | None = None,
        seed: Seed = 0,
        dtype: torch.dtype | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        require_kind("model", model, Model, "TorchModel(function, grid)")
        require_kind("analysis", analysis, Analysis, "ETKF()")
        require_kind("localisation", localisation, Localisation, "Localisation(half_width)")
        require_kind("inflation", inflation, Inflation, "Inflation(factor=1.05)")
        require_kind("adaptation", adaptation, Adaptation, "Adaptation()")
        require_kind("auto", auto, bool, "True")
        if members is None:
            members = choices.member_count(model.grid.dimensions, auto and model.grid.constrained)
        require_count("members", members, least=2)
        chaotic = (auto or adaptation is not None) and choices.may_be_chaotic(model, parameters)
        if auto:
            analysis, adaptation = (
                analysis or choices.analysis(model.grid, chaotic),
                adaptation or choices.adaptation(inflation is not None),
            )
        require_non_negative("spin_up", spin_up)
        require_count("lag", lag, least=0)
        given = isinstance(initial, Tensor) and initial.is_floating_point()
        dtype = dtype or (initial.dtype if given else torch.float64)
        device = checked_device(device or (initial.device if given else "auto"), dtype)
        if device.type == "cpu":
            numbers = (WORKING_COPIES + 2 * lag) * math.prod(batch_shape(seed)) * members * model.grid.size
            require_memory(numbers * dtype.itemsize, "use fewer members or a coarser grid")
        self.model, self.members, self.seed, self.time = model, members, seed, float(start_time)
        self.batch = batch_shape(seed)
        self.cycles = 0
        self.health = Health(seed)
        self._cadence = Cadence(start, every, origin=self.time)
        if gross_error is not None:
            require_positive("gross_error", gross_error)
        self._gross_error = gross_error
        self.counts = dict.fromkeys(
            ("rejected_readings", "ensemble_restarts"), torch.zeros(self.batch, dtype=torch.int64, device=device)
        )
        self.spin_up, self.stopwatch = spin_up, Stopwatch()
        self._streams = {
            purpose: Stream(seed, purpose, dtype, device, centred=purpose != "rotation")
            for purpose in ("initial state", "prior", "walk", "perturbations", "inflation", "rotation", "model noise")
        }
        self._analysis = analysis or Stochastic()
        self._updater = StateUpdater(
            model.grid,
            self._analysis,
            localisation,
            inflation,
            bounds,
            self._streams["inflation"],
            (members, chaotic) if auto else None,
        )
        self._state = self._updater.bounded(self._first_ensemble(initial, initial_std, initial_length, dtype, device))
        self._space = ParameterSpace(parameters or {}, self.batch, self._state, model.non_negative, model.grid)
        self._parameter_updater: ParameterUpdater | None = None
        self.lag = lag
        self._smoother = Smoother(lag, model.grid.admissible, self._updater.bounded) if lag else None
        self._theta = self._space.draw(self._streams["prior"], members)
        model.settle_step(
            *unflattened(model.grid, self._state, self._named(self._theta)), model.grid.cell_size, self._corrects
        )
        self._state = self._prepared(model, self._state, self._theta)
        if adaptation and not self._fades:
            adaptation = replace(adaptation, fade=False)
        self.adaptation = adaptation
        noise = self._streams["model noise"]
        self._adapter = (
            Adapter(adaptation, model.grid, self._space, noise, self._state, chaotic) if adaptation else None
        )

    def _first_ensemble(
        self, initial: FieldSource, std: Any, length: float | None, dtype: torch.dtype, device: torch.device
    ) -> Tensor:
        field = flat_field(initial, self.model.grid).to(device, dtype)
        shape = (*self.batch, self.members, self.model.grid.size)
        require(
            field.shape in (shape[-field.ndim :], (*self.batch, 1, shape[-1])),
            f"initial has leading axes {tuple(field.shape[:-1])}; give one field, or one per member ({self.members})",
        )
        if (noise := FieldNoise(self.model.grid, length, std, "initial_std")).active:
            field = field + noise(self._streams["initial state"], self.members)
        return field.expand(shape).contiguous()

    def _prepared(self, model: Model, state: Tensor, theta: Tensor) -> Tensor:
        """A first state that the `model` has put in order and checked."""
        if self.spin_up and model is self.model:
            try:
                model.check_span(self.time - self.spin_up, self.time)
            except InputError as error:
                raise InputError(f"the spin-up needs earlier boundary data, or must be shorter: {error}") from None
        return prepared_flat(model, state, self._named(theta, model), self.time - self.spin_up)

    @property
    def ensemble(self) -> Tensor:
        """The members, `(*batch, member, *grid.shape)`."""
        return self._state.unflatten(-1, self.model.grid.shape)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each parameter's members, `(*batch, member)`; a field's have the ensemble's grid as further axes."""
        return {
            name: values.unflatten(-1, self.model.grid.sites.shape) if name in self._space.fields else values[..., 0]
            for name, values in self._named(self._theta).items()
        }

    @property
    def past(self) -> list[PastState]:
        return self._smoother.states if self._smoother else []

    @property
    def unknowns(self) -> tuple[ParameterSpace, Tensor]:
        """What the columns of θ stand for, and θ."""
        return self._space, self._theta

    def priors(self, experiment: int = 0) -> dict[str, Parameter]:
        """With the bounds that are in force, and one experiment's std."""
        space = self._space
        stds = space.prior_std.reshape(math.prod(self.batch), space.width)[experiment].tolist()
        return {name: as_gaussian(space.priors[name], std) for name, std in zip(space.names, stds, strict=False)}

    def inflated_reach(self, sensors: Sensors) -> np.ndarray | None:
        """Which entries the sensors act on, if the rest are inflated all the same."""
        return self._updater.inflated_reach(sensors)

    def _named(self, theta: Tensor, model: Model | None = None) -> dict[str, Tensor]:
        return self._space.named(theta, (model or self.model).grid)

    def step(self, reading: Reading) -> Cycle:
        """Forecast to the reading's time and assimilate it."""
        self._begin(reading)
        outer = self._outer_loop(reading)
        return self._finish(Cycle(reading.time, self._state, self._theta, outer.reading, outer.departures), outer)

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
        require(
            source.sensors.window is None,
            "these readings are means over time, which a filter cannot take; calibrate on them, or drop the window",
        )
        self._updater.localiser(source.sensors, source.correlation is not None)

    def _begin(self, reading: Reading) -> None:
        if reading.time < self.time:
            raise InputError(f"a reading at t = {reading.time:g} precedes the filter's time {self.time:g}; sort them")
        if self.spin_up and not self.cycles:
            self._spin_up(reading)
        if self._smoother:
            self._smoother.begin()

    def _spin_up(self, reading: Reading) -> None:
        self._state = self._advanced(self.time - self.spin_up, self.time, reading)

    def _finish(self, cycle: Cycle, outer: OuterStep) -> Cycle:
        if self._smoother:
            self._smoother.add(PastState(cycle.time, self._state, cycle.fine), outer.analysed)
        if self._adapter:
            state, self._theta = self._adapter.finish(cycle, self._state, self._theta)
            self._state = self._updater.bounded(state)
        if self._analysis.rotate and cycle.departures is not None:
            rotation = mean_preserving_rotation(self._streams["rotation"].normal(self.members, self.members))
            self._replace_members(rotation.matmul)
        cycle.ensemble, cycle.theta, cycle.parameters = self._state, self._theta, self._space.values(self._theta)
        if cycle.parameter_bias is not None:
            cycle.parameter_bias = self._space.in_values(cycle.parameter_bias, self._theta)
        cycle.past = self.past
        self.time = cycle.time
        self.cycles += 1
        return cycle

    def _outer_loop(
        self, reading: Reading, fine_predicted: Tensor | None = None, subtract: bool = False, centred: bool = False
    ) -> OuterStep:
        """Forecast the members and analyse them.

        With `subtract` the parameters follow the fine run's innovation. If also `centred`, everything does.
        """
        if reading.empty or not self._cadence.due(reading.time):
            self._state = self._forecast(reading)
            return OuterStep(self._state, reading)
        observe, adapter, stated = reading.sensors.on(self.model.grid), self._adapter, reading
        reading = self._weighed(reading)
        perturbations = None
        if self._analysis.perturbs_observations:
            perturbations = self._streams["perturbations"].normal(self.members, len(reading.sensors))
        self._theta = self._space.walked(self._theta, self._streams["walk"])
        first = forecast = self._forecast(reading)
        predicted = observe(forecast)
        if subtract and centred and fine_predicted is not None:
            observe, predicted = _centred_on(fine_predicted[..., :1, :], observe, predicted)
        reading = self._screened(reading, predicted)
        fine_innovation = None if fine_predicted is None else reading.whiten(reading.values - fine_predicted)
        first_departures = departures = departures_from(reading, predicted, perturbations)
        innovation = fine_innovation[..., :1, :] if subtract and fine_innovation is not None else departures.innovation
        shift = None
        if adapter:
            adapter.see(departures, innovation, self._theta, stated, reading)
        if self._space.width:
            shadowed = fine_innovation if fine_innovation is not None and fine_innovation.shape[-2] > 1 else None
            shift = self._update_theta(reading, Departures(departures.anomalies, innovation, perturbations), shadowed)
            if self.reforecast:
                forecast = self._forecast(reading)
                departures = departures_from(reading, observe(forecast), perturbations)
            if self._updater.inflation.parameter_factor != 1:
                self._theta = self._space.bounded(inflated(self._theta, self._updater.inflation.parameter_factor))
        noise = adapter.noise(forecast, self._theta, reading) if adapter else None
        update = self._updater.solved(reading, departures, fine_innovation)
        analysed, increment = update(forecast)
        if self._smoother:
            self._smoother.revise(update)
        self._state = self._updater.inflated(analysed, forecast, reading, departures, noise)
        increment = None if increment is None else self.model.grid.admissible(increment)
        return OuterStep(first, reading, first_departures, fine_innovation, increment, shift, analysed)

    def _update_theta(self, reading: Reading, departures: Departures, extra: Tensor | None) -> Tensor | None:
        """Returns the gain times the `extra` innovation."""
        space, updater, positions = self._space, self._parameter_updater, reading.sensors.positions
        if updater is None or (space.fields and not np.array_equal(updater.positions, positions)):
            localisation = self._updater.localisation(reading) if space.fields else None
            updater = self._parameter_updater = ParameterUpdater(space, localisation, positions)
        theta, shift = updater(self._theta, self._analysis, departures, extra)
        if space.fields and self._updater.inflation.relaxation:
            theta = space.with_numbers(
                relaxed(theta, self._theta, self._updater.inflation.relaxation), space.numbers(theta)
            )
        self._theta = space.bounded(theta)
        return shift

    def _weighed(self, reading: Reading) -> Reading:
        return self._adapter.weighed(reading) if self._adapter else reading

    def _screened(self, reading: Reading, predicted: Tensor) -> Reading:
        if self._gross_error is None:
            return reading
        kept = screened(reading, predicted, self._gross_error)
        rejected = self.counts["rejected_readings"] + (reading.present - kept.present)[..., 0, 0]
        self.counts = self.counts | {"rejected_readings": rejected}
        return kept

    def _forecast(self, reading: Reading) -> Tensor:
        if reading.time == self.time:
            return self._state
        return self._advanced(self.time, reading.time, reading)

    def _ensemble_model(self) -> Model:
        return self.model

    def _advanced(self, start: float, stop: float, reading: Reading) -> Tensor:
        forecast = self.stopwatch.timed(
            "ensemble", self._ensemble_model().advance_flat, self._state, self._named(self._theta), start, stop
        )
        repair = self.health.repair(forecast, self._state, reading, self.model.grid)
        if repair is None:
            return forecast
        self._replace_members(repair)
        return repair(forecast)

    def _replace_members(self, repair: Repair) -> None:
        self._state, self._theta = self._updater.bounded(repair(self._state)), self._space.bounded(repair(self._theta))
        if self._smoother:
            self._smoother.mix(repair)

    def state_dict(self) -> dict[str, Any]:
        """Everything that changes as the filter runs: tensors, numbers, lists and dicts."""
        return {
            "time": self.time,
            "cycles": self.cycles,
            "seen": self._cadence.seen,
            "ensemble": self._state,
            "parameters": self._theta,
            "inflation": self._updater.memory,
            "adaptation": self._adapter.state_dict() if self._adapter else None,
            "past": self.past if self._smoother else None,
            "counts": self.counts,
            "health": self.health.state_dict(),
            "streams": {name: stream.state_dict() for name, stream in self._streams.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.time, self.cycles, self._cadence.seen = state["time"], state["cycles"], state["seen"]
        self._state, self._theta = state["ensemble"].to(self._state), state["parameters"].to(self._state)
        self._updater.memory = state["inflation"]
        if self._adapter:
            require(state.get("adaptation"), "the stored filter had no adaptation; build this one as it was")
            self._adapter.load_state_dict(state["adaptation"])
        if self._smoother:
            require(state.get("past") is not None, "the stored filter had no lag; build this one as it was")
            self._smoother.load(state["past"])
        self.counts = state["counts"]
        self.health.load_state_dict(state["health"])
        for name, saved in state["streams"].items():
            self._streams[name].load_state_dict(saved)


class DualEnKF(EnKF):
    """Updates the parameters first, forecasts again with them, then updates the state.

    Without the `reforecast`, or with a model that cannot be rewound, both updates use the first forecast.
    Other arguments as for `EnKF`.
    """

    def __init__(self, model: Model, initial: FieldSource, *, reforecast: bool = True, **options: Any) -> None:
        super().__init__(model, initial, **options)
        self.reforecast = reforecast and model.rewindable

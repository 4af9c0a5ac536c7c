"""Joins a result's members, models or functions, and any readings into a prediction."""

import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.calibration.levels import Course, Function, Outcome
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import WORKING_COPIES, checked_device, moved, precise, require_memory
from mgenkf_torch.errors import DivergenceError, require, require_count, require_kind, require_non_negative
from mgenkf_torch.numerics.model import FieldSource, Model, coarse_first_field, first_field
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.numerics.transfer import Transfer, resampling
from mgenkf_torch.observations.levels import Level
from mgenkf_torch.observations.measured import Observations, plain_readings
from mgenkf_torch.observations.sensors import Sensors, as_sensors
from mgenkf_torch.observations.source import Source
from mgenkf_torch.observations.twin import Twin
from mgenkf_torch.prediction import schedule
from mgenkf_torch.prediction.draws import Draws
from mgenkf_torch.prediction.ensemble import FEWEST_FINE_RUNS, Departure, Moment, Steps, moments
from mgenkf_torch.prediction.members import Members, Start
from mgenkf_torch.randomness import batch_shape

_CHEAP_MEMBERS, _FINE_RUNS, _SNAPSHOT_NUMBERS = 200, 6, 10_000_000


@dataclass(frozen=True, kw_only=True)
class Task:
    """What is asked of every kind of model. `dataset` is the result's, which had `own_count` members."""

    posterior: Members
    prior: Members | None
    dataset: xr.Dataset
    own_count: int
    until: float | None = None
    times: Any = None
    members: int | None = None
    fine_runs: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("members", 3 if self.members is None else self.members, least=3)
        require_count("fine_runs", _FINE_RUNS if self.fine_runs is None else self.fine_runs, least=FEWEST_FINE_RUNS)
        require(not batch_shape(self.seed), "a prediction takes a single seed; give one")
        require(self.until is None or self.times is None, "times replaces until; drop one")

    def drawn(self, draws: Draws, cheap: bool, two_levels: bool) -> tuple[Tensor, int]:
        """The ensemble and after it the members for the fine runs, and the size of the ensemble."""
        require(two_levels or self.fine_runs is None, "fine_runs is for two models; give coarse, or drop it")
        for name, asked in (("members", self.members), ("fine_runs", self.fine_runs)):
            require((asked or 0) <= draws.most, f"{name} is {asked}, and the result holds {draws.most}; lower it")
        count = int(self.members or min(max(self.own_count, _CHEAP_MEMBERS * cheap, 3), draws.most))
        pairs = int(self.fine_runs or min(_FINE_RUNS, draws.most)) * two_levels
        require(min(count, pairs or count) >= FEWEST_FINE_RUNS, "the result has too few members; run it with more")
        parts = {"prediction": count} | ({"fine runs": pairs} if pairs else {})
        return torch.cat([draws.draw(size, self.seed, purpose) for purpose, size in parts.items()]), count


@dataclass(kw_only=True)
class Prediction:
    """Nothing is run until the `posterior` and the `prior` are iterated. Arrays are `(time, sensor)`."""

    record: Record
    count: int
    fine_runs: int
    posterior: Iterator[Moment]
    prior: Callable[[], Iterator[Moment]] | None
    values: np.ndarray
    scored: np.ndarray
    has_sensors: bool = True
    has_errors: bool = True
    """Whether the sensors' std is known."""
    known_rows: list[int] = field(default_factory=list)
    """Those whose readings persistence keeps, each until the next."""
    grid: Space | None = None
    snapshots: list[int] = field(default_factory=list)
    true_states: dict[int, Tensor] = field(default_factory=dict)
    laws: Mapping[str, Any] = field(default_factory=dict)
    run_with: Callable[[Mapping[str, Any]], object] | None = None
    """Runs the posterior's centre in this process, with other laws."""


def centred_on(wide: Prediction, narrow: Prediction) -> Prediction:
    """Widening for a misfit says how far off the estimate may be. Through a nonlinear model it would move it too."""

    def shifted(states: Callable[[], Tensor], centre: Tensor) -> Tensor:
        return (members := states()) - members.mean(0) + centre

    def centred() -> Iterator[Moment]:
        # One after the other, as a solver goes on from the files of its last call.
        centres = [
            (each.readings.mean(0), each.states().mean(0) if each.states and row in wide.snapshots else None)
            for row, each in enumerate(narrow.posterior)
        ]
        for moment, (readings, state) in zip(wide.posterior, centres, strict=True):
            states = functools.partial(shifted, moment.states, state) if moment.states and state is not None else None
            yield moment._replace(readings=moment.readings - moment.readings.mean(0) + readings, states=states)

    return replace(wide, posterior=centred())


def _only(prior: Members | None, posterior: Members, given: Mapping[str, Any]) -> Members | None:
    """An earlier release kept only a part of the prior."""
    return prior if prior and posterior.unknowns.keys() - given.keys() <= prior.unknowns.keys() else None


def _prior_moments(task: Task, draws: Draws, count: int, run: Callable[[Tensor], Steps], record: Record) -> Any:
    count = int(min(count, draws.most))
    return moments(run(draws.draw(count, task.seed, "prior")), None, count, record, torch.clone, task.seed)


def _shape_of(function: Callable[..., Any], draws: Any, theta: Tensor, grid: Space | None) -> tuple[int, ...]:
    """It takes one call to learn."""
    shapes = []

    def measured(parameters: Any) -> float:
        shapes.append(np.shape(function(parameters)))
        return 0.0

    Function(measured, grid, draws, Record(plain_readings([0.0], 1, None), theta), None)(theta[:1], [0])
    return shapes[0]


def of_functions(
    task: Task,
    fine: Callable[..., Any],
    readings: Any = None,
    *,
    coarse: Callable[..., Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    std: Any = None,
    covariance: Any = None,
    grid: Space | None = None,
    executor: Executor | None = None,
) -> Prediction:
    require(not isinstance(readings, Twin), "a function has no twin; give the readings, or Observations")
    require(coarse is None or callable(coarse), "the fine model is a function; give a function as coarse too")
    require(task.until is None and task.times is None, "a function has its own times; drop until and times")
    require_kind("grid", grid, Space, "Grid(domain, cells)")
    given, stated = parameters or {}, std is not None or covariance is not None
    draws = Draws(replace(task.posterior, offsets=None), given, grid)
    theta, count = task.drawn(draws, cheap=False, two_levels=coarse is not None)
    has_errors = stated or readings is not None
    if isinstance(readings, Observations):
        require(not stated, "the observations have their own errors; drop std and covariance")
    elif readings is not None:
        readings = plain_readings(readings, std, covariance)
    else:
        shape = _shape_of(coarse or fine, draws, theta, grid)
        unread = np.full(shape if len(shape) == 2 else (1, int(np.prod(shape))), np.nan)
        sensors = Sensors(count=unread.shape[1], operator=lambda field, _: field)
        errors = {"std": std, "covariance": covariance} if stated else {"std": 1}
        readings = Observations(np.arange(len(unread)), unread, sensors, **errors)
    record, values = schedule.record_at(readings, readings.times, theta), schedule.values_at(readings, readings.times)

    def steps(function: Callable[..., Any], own: Any, rows: Tensor) -> Steps:
        yield from map(Outcome, Function(function, grid, own, record, executor)(rows, [0]).predicted.unbind(1))

    def of_prior(members: Members) -> Iterator[Moment]:
        own = Draws(replace(members, offsets=None), given, grid)
        return _prior_moments(task, own, count, functools.partial(steps, coarse or fine, own), record)

    runs, prior = steps(fine, draws, theta[count:]) if coarse else None, _only(task.prior, task.posterior, given)
    return Prediction(
        record=record,
        count=count,
        fine_runs=len(theta) - count,
        posterior=moments(steps(coarse or fine, draws, theta), runs, count, record, torch.clone, task.seed),
        prior=functools.partial(of_prior, prior) if prior else None,
        values=values,
        scored=np.isfinite(values) & ~schedule.fitted(readings, record.times, task.dataset),
        has_errors=has_errors,
    )


def _twin_run(twin: Twin, course: Course, record: Record, like: Tensor, kept: list[int]) -> tuple[Observations, Any]:
    """Its readings, and its true states at the `kept` rows of the `record`."""
    readings, states = twin.as_observations(), dict[int, Tensor]()
    if course.steady:
        origin, model, state, named = twin.beginning(like)
        exact, rest = course._replace(start=origin).run(Level(model.apart("truth")), state, named, record)[:2]
        if rest is None or not exact.isfinite().all():
            raise DivergenceError("the true run blew up; lower the time step or check the truth")
        return twin.as_observations(exact[0, 0].numpy(force=True)), dict.fromkeys(kept, rest[0])
    readings.values[:], rows = np.nan, schedule.rows_at(record.times, readings.times).tolist()
    for number, (reading, state) in enumerate(twin.readings(-np.inf, like)):
        if reading.time > record.times[-1] and rows[number] < 0:
            break
        readings.values[number] = np.nan if reading.empty else reading.values[0].numpy(force=True)
        states |= {rows[number]: state[0]} if rows[number] in kept else {}
    return readings, states


def _times(task: Task, readings: np.ndarray, since: float, steady: bool) -> np.ndarray:
    """Those of the `readings` and the task's."""
    if steady:
        require(task.until is None and task.times is None, "a steady state has no times; drop until and times")
        return readings if len(readings) else np.array([since])
    later = readings[(readings > since) & (schedule.rows_at(np.array([since]), readings) < 0)]
    if task.times is not None:
        require(np.size(task.times) and np.min(task.times) >= since, f"give times from t = {since:g} on")
        return schedule.joined(later, task.times)
    if task.until is None:
        wanted = f"no reading is later than t = {since:g}" if len(readings) else "there is nothing to predict"
        require(len(later), f"{wanted}; give until, times, or readings after the start")
        return later
    later = later[(later < task.until) | (schedule.rows_at(np.array([task.until]), later) == 0)]
    if (schedule.rows_at(later, np.array([task.until])) >= 0).all():
        return later
    last = float(later[-1]) if len(later) else since
    return np.append(later, schedule.times_until(last, task.until, schedule.usual_interval(task.dataset, since)))


def _departures(
    fine: Model,
    coarse: Model | None,
    transfer: Transfer | None,
    initial: FieldSource,
    course: Course,
    like: Tensor,
    start: Start | None,
) -> list[Departure]:
    """On the ensemble's grid, and then on any finer one. `start` is that of the result's own case."""
    running = bool(start and start.running)
    kept = start and (running or (initial is None and (start.overrides_model or fine.own_initial is None)))
    first = start.state.on(fine.grid) if start and kept else first_field(initial, fine)
    require(first.ndim == 1, "a prediction starts from one field; give its uncertainty as initial_std")
    course = course._replace(start=start.time) if start else course
    departure = functools.partial(Departure, course=course, ensemble=(coarse or fine).grid, running=running)
    if coarse is None or transfer is None:
        return [departure(fine, moved(first, like))]
    restricted = transfer.restrict(first) if running else coarse_first_field(first, fine, coarse, transfer.restrict)
    if not running and all(each.own_initial is not None for each in (fine, coarse)):
        restricted = first_field(None, coarse) if torch.equal(first, first_field(None, fine)) else restricted
    finer = departure(fine, moved(first, like), from_ensemble=transfer.prolong)
    return [departure(coarse, moved(restricted, like)), finer]


def _to_be_read(readings: Any, sensors: Any, std: Any, dataset: xr.Dataset) -> Observations:
    """Sensors without a `std` still need one that tells when a state is steady."""
    if readings is not None:
        return readings.as_observations() if isinstance(readings, Twin) else readings
    if sensors is None:
        return schedule.size_sensor()
    std = np.nanmedian(dataset.get("reading_std", 1.0)) if std is None else std
    return Observations([0.0], np.full((1, len(as_sensors(sensors))), np.nan), sensors, std=std)


def of_models(
    task: Task,
    fine: Model,
    readings: Source | None = None,
    *,
    coarse: Model | Correction | None = None,
    parameters: Mapping[str, Any] | None = None,
    sensors: Any = None,
    std: Any = None,
    initial: FieldSource = None,
    initial_std: Any = 0.0,
    initial_length: float | None = None,
    start_time: float | None = None,
    spin_up: float = 0.0,
    steady: bool | None = None,
    snapshots: int | None = None,
    transfer: Transfer | None = None,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "auto",
    _own_case: bool | None = None,
) -> Prediction:
    """An experiment file states its first state even for the result's own case, and so says whether it is that."""
    require(
        readings is None or isinstance(readings, Source), f"readings is {readings!r:.60}; give Observations or a Twin"
    )
    require(readings is None or not readings.batch, "the twin has several seeds; give it one")
    require(readings is None or (sensors is None and std is None), "readings have their sensors; drop sensors and std")
    require(std is None or sensors is not None, "std is that of sensors; give them, or drop it")
    require_non_negative("spin_up", spin_up)
    require_count("snapshots", 1 if snapshots is None else snapshots)
    coarse = coarse.as_model() if isinstance(coarse, Correction) else coarse
    require_kind("coarse", coarse, Model, "a model on a coarser grid, or a correction of one")
    require(coarse or transfer is None, "a transfer is for two models; give coarse, or drop it")
    ensemble, given, stored = coarse or fine, parameters or {}, task.posterior.start
    require(fine.rewindable and ensemble.rewindable, "a prediction starts the model anew; make it rewindable")
    like = torch.zeros(0, dtype=dtype, device=checked_device(device, dtype))
    transfer = transfer or (Transfer(fine.grid, coarse.grid) if coarse else None)

    own_case = initial is None if _own_case is None else _own_case
    goes_on = own_case and stored is not None
    noise = FieldNoise(ensemble.grid, initial_length, initial_std, "initial_std", precise=True)
    require(
        not goes_on or (start_time is None and not spin_up and not noise.active),
        "start_time, spin_up and initial_std belong to a new first state; give initial, or drop them",
    )
    require(
        goes_on or not (own_case and "initial_ensemble_mean" in task.dataset),
        "these results keep no members of the unknown first state; calibrate again, or give initial",
    )
    steady = bool(stored and stored.steady) if steady is None else steady
    since = stored.since if goes_on and stored else start_time or 0.0
    interval = readings.interval(since) if readings else schedule.usual_interval(task.dataset, since)

    course = Course(since - spin_up, steady, interval)
    departures = functools.partial(_departures, fine, coarse, transfer, initial, course, like)

    def draws_of(members: Members) -> Draws:
        members = members if goes_on else replace(members, offsets=None, start=None)
        return Draws(members, given, ensemble.grid, fine.non_negative, noise if noise.active else None)

    draws = draws_of(task.posterior)
    levels, (theta, count) = departures(draws.members.start), task.drawn(draws, not ensemble.costly, bool(coarse))
    if like.is_cpu:
        require_memory(WORKING_COPIES * count * fine.grid.size * dtype.itemsize, "use fewer members")

    if readings is not None:
        readings.take_as_laws([*draws.laws, *(name for name, each in given.items() if callable(each))])
    measured = _to_be_read(readings, sensors, std, task.dataset)
    require(not (steady and measured.sensors.window), "a steady state needs no mean over time; drop the window")
    times = _times(task, measured.times if readings else np.zeros(0), since, steady)
    # Persistence keeps what was known last: at the start, or at the end of the result's readings.
    end = float(task.dataset["cycle_time"][-1])
    known = np.array([since, end][: 1 + (own_case and times[-1] > end > since)] if readings and not steady else [])
    times = schedule.joined(times, known)
    record = schedule.record_at(measured, times, precise(like), -np.inf if steady else levels[0].course.start)
    most = 1 if steady else snapshots or max(2, min(100, _SNAPSHOT_NUMBERS // (4 * fine.grid.size)))
    last, true_states = len(record.times) - 1, dict[int, Tensor]()
    rows = np.unique(np.linspace(last, 0, min(most, last + 1)).round().astype(int)).tolist()

    runs = [level.steps(draws, own, record) for level, own in zip(levels, (theta, theta[count:]), strict=False)]
    if isinstance(readings, Twin):
        measured, states = _twin_run(readings, levels[0].course, record, like, rows)
        assert readings.truth_grid is not None
        true_states = {row: resampling(readings.truth_grid, fine.grid)(state) for row, state in states.items()}
    values = schedule.values_at(measured, record.times)
    scored = np.isfinite(values) & (steady | (schedule.rows_at(np.array([since]), record.times) < 0))[:, None]
    scored &= ~schedule.fitted(measured, record.times, task.dataset) if own_case else True
    known_rows = [row for row in schedule.rows_at(record.times, known).tolist() if row >= 0]

    def of_prior(members: Members) -> Iterator[Moment]:
        own = draws_of(members)
        level = replace(departures(own.members.start)[0], model=ensemble.apart("prior"))
        return _prior_moments(task, own, count, lambda rows: level.steps(own, rows, record), record)

    onto: LinearMap = transfer.prolong if transfer else torch.clone
    prior = _only(task.prior, task.posterior, given)
    return Prediction(
        record=record,
        count=count,
        fine_runs=len(theta) - count,
        posterior=moments(runs[0], runs[1] if coarse else None, count, record, onto, task.seed),
        prior=functools.partial(of_prior, prior) if prior else None,
        values=values,
        scored=scored,
        has_sensors=readings is not None or sensors is not None,
        has_errors=readings is not None or std is not None,
        known_rows=known_rows,
        grid=fine.grid,
        snapshots=rows,
        true_states=true_states,
        laws={name: each for name, each in draws.members.unknowns.items() if name in draws.laws},
        run_with=functools.partial(levels[0].at_centre, draws, theta.mean(0, keepdim=True), record),
    )

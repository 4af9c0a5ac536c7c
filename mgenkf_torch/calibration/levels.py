"""From members to their readings, by a simulation or by any function."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.models.members import in_process, results_of
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.model import Model, WatchedParameters, prepared_flat, refuse_unused, unflattened
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.observations.levels import Level, Named, Piece
from mgenkf_torch.observations.whole_runs import steady_state
from mgenkf_torch.priors.parameters import INITIAL_STATE, ParameterSpace

_ENTRIES_AT_ONCE, _MOST_VISITED = 1 << 20, 65


class Outcome(NamedTuple):
    """A member that failed holds NaN."""

    predicted: Tensor
    """`(member, time, sensor)`."""
    state: Tensor | None = None
    """At the last reading."""
    path: Tensor | None = None
    """A fine run's states on the way, if the ensemble is to learn from them."""

    def of(self, members: int | slice) -> "Outcome":
        return Outcome(self.predicted[members], *(None if each is None else each[members] for each in self[1:]))


class Runner(ABC):
    """Runs members through the whole record."""

    grid: Space | None
    own_threads = False
    path_size = lesson_size = 0
    """Of what it learns from and what it learns, if it does."""

    @abstractmethod
    def in_process(self, space: ParameterSpace) -> "Runner":
        """A copy that uses no executor, and takes its parameters from `space`."""

    def prepare(self, priors: Tensor, coarse_dx: float) -> None:
        """Refuse now what no member of the `priors` `(experiment, member, width)` could run with."""
        return None

    @abstractmethod
    def __call__(self, theta: Tensor, experiments: Sequence[int]) -> Outcome:
        """`experiments` says which of a batch each member belongs to."""

    def visit(self, space: ParameterSpace, theta: Tensor, experiment: int) -> None:
        """Calls the laws of another `space` with the inputs that one member meets on its run."""
        self.in_process(space)(theta, [experiment])

    def taught(self, theta: Tensor, experiments: Sequence[int], lessons: Tensor, rows: Tensor) -> Outcome:
        """As a call, in which each member has the lesson in its row of `lessons`."""
        raise NotImplementedError

    def learn(self, theta: Tensor, experiment: int, path: Tensor, earlier: Tensor | None) -> Tensor:
        """The lesson of a fine run with these parameters, `(1, width)`. Its fit starts from an `earlier` one."""
        raise NotImplementedError


class Request(NamedTuple):
    runner: Runner
    theta: Tensor
    lesson: Tensor | None = None


Answer = TypeVar("Answer")
Asking = Generator[Request, Outcome, Answer]
"""Work that yields the runs it needs and is sent their outcomes, so that a batch can make them in one call."""


class Pushes(NamedTuple):
    """What is added to the members at the time of each reading."""

    at: Callable[[slice], Tensor]
    """From a slice of the readings to `(reading, member, entry)`."""
    bounded: StateBounds


class Course(NamedTuple):
    """How every run of a calibration goes."""

    start: float
    steady: bool
    interval: float

    def run(
        self,
        level: Level,
        state: Tensor,
        parameters: Named,
        record: Record,
        pushes: Pushes | None = None,
        trace: Callable[[slice, Tensor], None] | None = None,
    ) -> Outcome:
        """`trace` is shown the states at the times of the readings, a slice of them at a time."""
        if self.steady:
            return self._at_rest(level, state, parameters, record)
        read, times, pieces = list[Tensor](), np.r_[self.start, record.times], list[Piece]()
        at_once = level.model.advances_through and all(each.instantaneous for each in record.sensors)
        at_once = at_once and not (pushes and pushes.bounded.active)
        count = max(1, _ENTRIES_AT_ONCE // state.numel()) if at_once else 1
        for done in range(0, len(record.times), count):
            readings, span = slice(done, done + count), times[done : done + count + 1]
            if at_once:
                states = level.model.advance_flat_through(state, parameters, span, pushes and pushes.at(readings))
                read.append(level.read(record.sensors, states.flatten(0, 1)).unflatten(0, states.shape[:2]))
            else:
                start, stop = span.tolist()
                now = level.run(state, parameters, start, stop, record.sensors, pieces, times[done + 2 :])
                states, pieces = now.state[None], now.pieces
                states = pushes.bounded(states + pushes.at(readings)) if pushes else states
                read.append(now.readings[None])
            if trace:
                trace(readings, states)
            state = states[-1]
        return Outcome(torch.cat(read).movedim(0, -2), state.clone())

    def _at_rest(self, level: Level, state: Tensor, parameters: Named, record: Record) -> Outcome:
        # A model gives its outputs only while it runs.
        step = 0 if all(each.instantaneous for each in record.sensors) else level.model.dt or self.interval

        def read(field: Tensor, named: Named, time: float) -> Tensor:
            readings = level.run(field, named, time, time + step, record.sensors).readings
            return readings.unsqueeze(-2).expand(-1, len(record.times), -1)

        def whitened(field: Tensor, named: Named, time: float) -> Tensor:
            return record.whiten(read(field, named, time)).to(field)

        state, time = steady_state(level.model, state, parameters, self.start, self.interval, whitened)
        return Outcome(read(state, parameters, time), state)


class Simulation(Runner):
    """`initial` has a row for each experiment. `from_ensemble` brings the members' fields to this grid."""

    grid: Space

    def __init__(
        self,
        model: Model,
        initial: Tensor,
        space: ParameterSpace,
        record: Record,
        course: Course,
        from_ensemble: LinearMap,
    ) -> None:
        require(
            model.rewindable, "a calibration runs the model many times, and this one is not rewindable; use a filter"
        )
        self.model, self.grid, self.own_threads = model, model.grid, model.own_threads
        self.initial, self._space, self._record, self.course = initial, space, record, course
        self._level, self.from_ensemble, self.bounded = Level(model), from_ensemble, StateBounds(model.grid, None)

    def in_process(self, space: ParameterSpace) -> Runner:
        model = in_process(self.model)
        return Simulation(model, self.initial, space, self._record, self.course, self.from_ensemble)

    def _start(self, theta: Tensor, experiments: Sequence[int]) -> tuple[Tensor, Named]:
        state = self.initial[list(experiments)]
        if block := self._space.blocks.get(INITIAL_STATE):
            state = self.bounded.moved(state, self.from_ensemble(theta[:, block].to(state)), None)
        return state, {name: each.to(state) for name, each in self._space.named(theta, self.grid).items()}

    def prepare(self, priors: Tensor, coarse_dx: float) -> None:
        self._level.check(self._record.sensors)
        if not self.course.steady:
            self.model.check_span(self.course.start, float(self._record.times[-1]))
        experiments = [experiment for experiment, prior in enumerate(priors) for _ in prior]
        self.model.settle_step(*unflattened(self.grid, *self._start(priors.flatten(0, 1), experiments)), coarse_dx)
        prepared_flat(self.model, *self._start(priors.mean(1), range(len(priors))), self.course.start)

    def beginning(self, theta: Tensor, experiments: Sequence[int]) -> tuple[Tensor, Named]:
        """Each member's first state, as its model prepares it for its own parameters, and those."""
        state, parameters = self._start(theta, experiments)
        prepared = self.model.prepared(*unflattened(self.grid, state, parameters), self.course.start)
        return prepared.reshape(state.shape), parameters

    def __call__(self, theta: Tensor, experiments: Sequence[int]) -> Outcome:
        return self.course.run(self._level, *self.beginning(theta, experiments), self._record)

    def visit(self, space: ParameterSpace, theta: Tensor, experiment: int) -> None:
        """A compiled model would be far slower with those laws, so it takes only one short step from some states."""
        if self.course.steady or not (self.model.advances_through and self.model.accepts_many_starts):
            return super().visit(space, theta, experiment)
        first, parameters = self.beginning(theta, [experiment])
        count = min(_MOST_VISITED, max(2, _ENTRIES_AT_ONCE // self.grid.size))
        times = np.linspace(self.course.start, self._record.times[-1], count)
        states = torch.cat([first[None], self.model.advance_flat_through(first, parameters, times, None)])
        watched = {name: each.to(first) for name, each in space.named(theta, self.grid).items()}
        step = 1e-4 * (times[1] - times[0])
        self.model.advance_by(*unflattened(self.grid, states, watched), times.clip(max=times[-1] - step), step)


def beyond(runner: Runner, fine: Outcome, coarse: Outcome) -> tuple[Tensor, Tensor | None]:
    """What one run of the fine `runner` has beyond the coarse one at its place, in its readings and its state."""
    if not isinstance(runner, Simulation) or fine.state is None or coarse.state is None:
        return fine.predicted - coarse.predicted, None
    return fine.predicted - coarse.predicted, fine.state - runner.from_ensemble(coarse.state[None])[0]


def _called(function: Callable[..., Any], parameters: dict[str, Any]) -> tuple[np.ndarray, set[str]]:
    watched = WatchedParameters(parameters)
    return as_array(function(watched)), watched.read


class Function(Runner):
    """`function(parameters)` gives one member's readings. A field reaches it on the sites of `grid`."""

    def __init__(
        self,
        function: Callable[..., Any],
        grid: Space | None,
        space: ParameterSpace,
        record: Record,
        executor: Executor | None,
    ) -> None:
        self._function, self.grid, self._space, self._record, self._executor = function, grid, space, record, executor

    def in_process(self, space: ParameterSpace) -> Runner:
        return Function(self._function, self.grid, space, self._record, None)

    def __call__(self, theta: Tensor, experiments: Sequence[int]) -> Outcome:
        grid: Any = self.grid

        def by_member(name: str, values: Any) -> Any:
            if callable(values):
                return values.each_member([len(theta)])
            rows = values.numpy(force=True)
            return rows.reshape(-1, *grid.sites.shape) if name in self._space.fields else rows[:, 0].tolist()

        named = {name: by_member(name, values) for name, values in self._space.named(theta, grid).items()}

        def own(member: int) -> dict[str, Any]:
            return {name: values[member] for name, values in named.items()}

        jobs = {member: functools.partial(_called, self._function, own(member)) for member in range(len(theta))}
        predicted, read = np.full((len(theta), *self._record.shape), np.nan), set[str]()
        for member, (values, names) in results_of(jobs, self._executor, "").items():
            predicted[member], read = self._arranged(values), read | names
        refuse_unused(named, read)
        return Outcome(theta.new_tensor(predicted))

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        record = self._record
        shape = len(record.rows), record.shape[1]
        if values.size != np.prod(shape) or (min(shape) > 1 and values.shape not in (shape, (values.size,))):
            wanted = f"{np.prod(shape)} values" if min(shape) == 1 else f"(time, sensor) = {shape}"
            raise InputError(f"the function returned shape {values.shape}; return the readings, {wanted}")
        return values.reshape(shape)[record.rows][:, np.concatenate([each.columns for each in record.parts])]

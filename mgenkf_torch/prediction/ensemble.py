"""Runs a prediction's members, and on two grids turns the coarse ones into what the fine model would give."""

import collections
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.calibration.levels import Course, Outcome
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.devices import moved
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.models.members import in_process
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.laws import LawMembers
from mgenkf_torch.numerics.model import Model, check_laws, prepared_flat, unflattened
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.observations.levels import Forecast, Level
from mgenkf_torch.prediction.draws import Draws
from mgenkf_torch.randomness import generator
from mgenkf_torch.survival import Survival, too_many

FEWEST_FINE_RUNS = 3

Steps = Iterator[Outcome]
"""The members at each time of a record, with readings `(member, sensor)`."""


def marched(model: Model, state: Tensor, named: Mapping[str, Any], course: Course, record: Record) -> Steps:
    level = Level(model)
    level.check(record.sensors)
    if course.steady:
        rest = course.run(level, state, named, record)
        yield from (Outcome(each, rest.state) for each in rest.predicted.unbind(-2))
        return
    model.check_span(course.start, float(record.times[-1]))
    now, times = Forecast(state, None), record.times
    for row, time in enumerate(times.tolist()):
        before = float(times[row - 1]) if row else course.start
        now = level.run(now.state, named, before, time, record.sensors, now.pieces, times[row + 1 :])
        yield Outcome(now.readings, now.state)


@dataclass(frozen=True)
class Departure:
    """One model with its `first` state. `from_ensemble` brings the members' offsets from the `ensemble`'s grid."""

    model: Model
    first: Tensor
    course: Course
    ensemble: Space
    from_ensemble: LinearMap = torch.clone
    running: bool = False

    def steps(self, draws: Draws, theta: Tensor, record: Record, laws: Mapping[str, Any] | None = None) -> Steps:
        """`laws` take the place of the members' own."""
        model, state, bounded = self.model, self.first.expand(len(theta), -1), StateBounds(self.model.grid, None)
        named = {name: each.to(state) for name, each in (draws.named(theta, model.grid) | dict(laws or {})).items()}
        functions = {name for name, each in named.items() if isinstance(each, LawMembers)}
        check_laws(model, functions, named.keys() - functions)
        if (offsets := draws.offsets(theta, self.ensemble)) is not None:
            change = self.from_ensemble(moved(offsets, state))
            # A filter's members differ in their conserved totals too.
            state = bounded(state + change) if self.running else bounded.moved(state, change, None)
        model.settle_step(*unflattened(model.grid, state := state.contiguous(), named), self.ensemble.cell_size)
        # A state that is under way already holds what the parameters add to a first one.
        if not (self.running and model.first_state_parameters):
            state = prepared_flat(model, state, named, self.course.start)
        return marched(model, state, named, self.course, record)

    def at_centre(self, draws: Draws, centre: Tensor, record: Record, laws: Mapping[str, Any]) -> None:
        """One run in this process, for `laws` that watch how they are called."""
        here = replace(self, model=in_process(self.model.apart("trial")))
        collections.deque(here.steps(draws, centre, record, laws), 0)


def as_fine(members: Tensor, paired: Tensor, fine: Tensor, seed: int) -> Tensor:
    """The coarse `members`, given a few more that were `paired` with `fine` runs. Each is `(member, entry)`.

    Each entry's difference between the grids is regressed on its coarse value, as with a control variate. So the
    mean is the fine model's, however poor the coarse one. What the regression leaves over widens the members.
    """
    count, differences, centre = len(fine), fine - paired, paired.mean(0)
    known, wanted, changes = paired - centre, members - centre, differences - differences.mean(0)
    # Pairs that happen to lie close together, as ahead of a front, must not set a slope for members that are far apart.
    spread = known.square().sum(0).maximum(wanted.square().mean(0) * (count - 1) / 4)
    slopes = (known * changes).sum(0) / spread.where(spread > 0, 1)
    mixture = members.new_tensor(generator(seed, "left over").standard_normal((len(members), count)))
    mixture = (mixture - mixture.mean(0)) / mixture.std(0) * ((1 + 1 / count) / (count - 2)) ** 0.5
    return members + differences.mean(0) + slopes * wanted + mixture @ (changes - slopes * known)


class Moment(NamedTuple):
    """The members that are still sound at one time. `states` makes theirs on the finest grid."""

    readings: Tensor
    states: Callable[[], Tensor] | None
    bias: Tensor | float
    """What the fine model reads beyond the coarse one."""
    fine_runs: int


def _failed(outcome: Outcome, earlier: Tensor) -> Tensor:
    broken = earlier.to(outcome.predicted.device) | ~outcome.predicted.isfinite().all(-1)
    sizes = (outcome.predicted if outcome.state is None else outcome.state).norm(dim=-1, keepdim=True)
    return Survival().outliers(sizes, broken)[0]


def _moment(coarse: Outcome, fine: Outcome | None, rows: Sequence[Tensor], onto: LinearMap, seed: int) -> Moment:
    """`rows` are those of the members and of the pairs in `coarse`, and those of the pairs in `fine`."""
    own, paired, ran = rows

    def states() -> Tensor:
        assert coarse.state is not None
        if fine is None or fine.state is None:
            return coarse.state[own]
        return as_fine(onto(coarse.state[own]), onto(coarse.state[paired]), fine.state[ran], seed)

    readings, made = coarse.predicted[own], None if coarse.state is None else states
    if fine is None:
        return Moment(readings, made, 0.0, 0)
    pairs = coarse.predicted[paired], fine.predicted[ran]
    return Moment(as_fine(readings, *pairs, seed), made, (pairs[1] - pairs[0]).mean(0), len(ran))


def moments(
    coarse: Steps, fine: Steps | None, count: int, record: Record, onto: LinearMap, seed: int
) -> Iterator[Moment]:
    """The first `count` members are the ensemble, and the others are paired with the `fine` runs.

    One that fails is left out from then on. `onto` takes states to the fine grid.
    """
    failed = lost = torch.tensor(False)
    for time, ensemble in zip(record.times, coarse, strict=True):
        runs = None if fine is None else next(fine)
        failed, when = _failed(ensemble, failed), f" by t = {time:g}" * (len(record.times) > 1)
        if too_many(flags := failed[:count].numpy(force=True)):
            raise DivergenceError(
                f"{flags.sum()} of {count} members failed{when}; lower the time step, or predict a nearer case"
            )
        lost = failed[count:] if runs is None else _failed(runs, lost) | failed[count:]
        ran = (~lost).nonzero()[:, 0]
        if runs is not None and len(ran) < FEWEST_FINE_RUNS:
            raise DivergenceError(
                f"{int(lost.sum())} of {len(lost)} fine runs or their coarse partners failed{when}; "
                "lower the time step, or raise fine_runs"
            )
        yield _moment(ensemble, runs, ((~failed[:count]).nonzero()[:, 0], count + ran, ran), onto, seed)

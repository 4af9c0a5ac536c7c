"""Several experiments as one calibration: they share the unknowns, and their readings stand side by side."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from mgenkf_torch.calibration.assembly import Problem, of_models
from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Outcome, Runner
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.model import require_model
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.priors.parameters import Parameter, ParameterSpace, Prior, at_least_zero

_OWN = ("coarse", "initial", "coarse_initial", "transfer", "steady", "start_time", "spin_up", "start", "end_time")


class SideBySide(Runner):
    """Runs each experiment in turn. It keeps no state, and gives NaN at a time when an experiment has no reading."""

    def __init__(self, runners: Sequence[Runner], records: Sequence[Record]) -> None:
        self._runners, self._records, self._times = runners, records, _all_times(records)
        self.grid, self.own_threads = runners[0].grid, all(each.own_threads for each in runners)
        self.path_size, self.lesson_size = (sum(sizes) for sizes in self._sizes())

    def _sizes(self) -> tuple[list[int], list[int]]:
        return [each.path_size for each in self._runners], [each.lesson_size for each in self._runners]

    def in_process(self, space: ParameterSpace) -> Runner:
        return SideBySide([each.in_process(space) for each in self._runners], self._records)

    def __call__(self, theta: Tensor, experiments: Sequence[int]) -> Outcome:
        return self._joined([runner(theta, experiments) for runner in self._runners])

    def visit(self, space: ParameterSpace, theta: Tensor, experiment: int) -> None:
        for runner in self._runners:
            runner.visit(space, theta, experiment)

    def taught(self, theta: Tensor, experiments: Sequence[int], lessons: Tensor, rows: Tensor) -> Outcome:
        parts = zip(self._runners, lessons.split(self._sizes()[1], -1), strict=True)
        return self._joined(
            [
                runner.taught(theta, experiments, own, rows) if runner.lesson_size else runner(theta, experiments)
                for runner, own in parts
            ]
        )

    def learn(self, theta: Tensor, experiment: int, path: Tensor, earlier: Tensor | None) -> Tensor:
        paths, lessons = self._sizes()
        before = [None] * len(lessons) if earlier is None else earlier.split(lessons)
        parts = zip(self._runners, path.split(paths), before, strict=True)
        return torch.cat([each.learn(theta, experiment, own, old) for each, own, old in parts if each.lesson_size])

    def _joined(self, outcomes: Sequence[Outcome]) -> Outcome:
        assimilated, held, paths = [], [], [each.path for each in outcomes if each.path is not None]
        for (own, *_), record in zip(outcomes, self._records, strict=True):
            placed = own.new_full((len(own), len(self._times), own.shape[-1]), torch.nan)
            placed[:, np.searchsorted(self._times, record.times).tolist()] = own
            assimilated.append(placed[..., : record.assimilated])
            held.append(placed[..., record.assimilated :])
        return Outcome(torch.cat(assimilated + held, -1), path=torch.cat(paths, -1) if paths else None)


def _all_times(records: Sequence[Record]) -> np.ndarray:
    return functools.reduce(np.union1d, [each.times for each in records])


def _quantities(sensors: Sensors, calibration: Calibration) -> np.ndarray:
    grid = calibration.ensemble.grid
    assert grid is not None
    names = np.array([f"u{name * (len(grid.names) > 1)}" if name.isdecimal() else name for name in grid.names])
    return np.where(sensors.outputs == "", names[sensors.numbers_on(grid)], sensors.outputs)


def _joined(calibrations: Mapping[str, Calibration], part: int) -> Observations | None:
    """The assimilated readings of all, or as `part` 1 the held-out ones. Each is an output of `SideBySide`."""
    times = _all_times([each.record for each in calibrations.values()])
    parts = {name: each.record.parts[part] for name, each in calibrations.items() if each.record.parts[part:]}
    if not parts:
        return None
    values, stds, names, outputs = [], [], [], []
    for name, own in parts.items():
        record = calibrations[name].record
        placed = np.full((2, len(times), len(own.sensors)), np.nan)
        placed[:, np.searchsorted(times, record.times)] = own.values[record.rows], own.std[record.rows]
        values.append(placed[0])
        stds.append(placed[1])
        names += [f"{name}: {each}" for each in own.names]
        outputs += [f"{each} in {name}" for each in _quantities(own.sensors, calibrations[name])]
    sensors = [each.sensors for each in parts.values()]
    points = all(each.located and each.extents is None for each in sensors)
    alike = points and len({each.positions.shape[1] for each in sensors}) == 1
    together = Sensors(np.concatenate([each.positions for each in sensors]) if alike else None, output=outputs)
    joined = Observations(times, np.hstack(values), together, std=np.hstack(stds), names=names)
    if any(each.correlation is not None for each in parts.values()):
        blocks = (np.eye(len(each.names)) if each.correlation is None else each.correlation for each in parts.values())
        joined.correlation = scipy.linalg.block_diag(*blocks)
    return joined


def _problem(problems: Mapping[str, Problem], runners: Sequence[Runner]) -> Problem:
    calibrations, first = {name: each.calibration for name, each in problems.items()}, next(iter(problems.values()))
    readings, own = _joined(calibrations, 0), first.calibration
    assert readings is not None
    readings.held_out, readings.time_origin = _joined(calibrations, 1), first.source.time_origin
    readings.true_parameters, readings.true_fields = first.source.true_parameters, first.source.true_fields
    readings.true_laws, record = first.source.true_laws, Record(readings, own.prior)
    joint = Calibration(
        runners[0], runners[1] if runners[1:] else None, own.space, record, own.settings, own.experiment
    )
    return Problem(
        joint,
        readings,
        truth_seconds=sum(each.truth_seconds for each in problems.values()),
        unresolved=first.unresolved,
        experiments={name: each.record.assimilated for name, each in calibrations.items()},
    )


def of_experiments(fine: Any, observations: Mapping[Any, Any], **options: Any) -> list[Problem]:
    """One problem for each seed. The model, and any option in `_OWN`, may be a mapping with the same names."""
    require(isinstance(observations, Mapping) and observations, "give the observations of each experiment, by its name")
    require(
        not np.any(options.get("initial_std", 0)), "several experiments have no unknown first state; drop initial_std"
    )

    def own(key: str, value: Any, name: Any) -> Any:
        if key == "parameters" or not isinstance(value, Mapping):
            return value
        require(key in ("model", *_OWN), f"all experiments share {key}; give one")
        require(value.keys() == observations.keys(), f"{key} is for {list(value)}; give it for {list(observations)}")
        return value[name]

    # A score must stand for the same value in every experiment.
    limited = {name for key in observations for name in getattr(own("model", fine, key), "non_negative", ())}
    priors = (options.get("parameters") or {}).items()
    options["parameters"] = {
        name: at_least_zero(each) if name in limited and isinstance(each, Parameter | Prior) else each
        for name, each in priors
    }
    batches = {}
    for name, source in observations.items():
        model, given = own("model", fine, name), {key: own(key, value, name) for key, value in options.items()}
        try:
            require_model("the model", model)
            batches[str(name)] = of_models(model, source, **given)
        except InputError as error:
            raise InputError(f"experiment {name}: {error}") from None
    firsts = [batch[0].calibration for batch in batches.values()]
    require(len({each.fine is None for each in firsts}) == 1, "only some experiments have a coarse model; give all one")
    lattices = {str([(each.shape, each.domain.tolist()) for each in own.space.spaces.values()]) for own in firsts}
    require(
        len(lattices) == 1, "the experiments share a field, but not its cells and domain; give them one coarse grid"
    )
    levels = [[each.ensemble for each in firsts], [each.fine for each in firsts if each.fine]]
    runners = [SideBySide(level, [each.record for each in firsts]) for level in levels if level]
    return [_problem(dict(zip(batches, seed, strict=True)), runners) for seed in zip(*batches.values(), strict=True)]

"""What a coarse simulation learns from the path of one fine run.

A lesson is one vector: the weights ψ of a correction, and then what the corrected model still misses of the fine run
from each mark in time to the next. With both, a member with the fine run's parameters follows that run exactly, and so
the others respond to their parameters around the right states.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.calibration.levels import Outcome, Pushes, Simulation
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.own_terms import own_terms
from mgenkf_torch.devices import moved, precise
from mgenkf_torch.inner.gauss_newton import member_errors
from mgenkf_torch.inner.replay import Replay, Windows, mismatches, tiling
from mgenkf_torch.inner.tuning import TUNING
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.observations.levels import Level

# The states of one run that are held in memory.
_MOST_MARKS = 64
# Both keep the fit from magnifying rounding errors: a share of a weight's scale, and of the largest curvature.
_NUDGE, _DAMPING = 0.02, 1e-4


def marks_of(record: Record, start: float) -> np.ndarray:
    """Whether the runs are compared at the time of each reading."""
    later, marked = np.flatnonzero(record.times > start), np.zeros(len(record.times), bool)
    marked[later[:: -max(1, -(-len(later) // _MOST_MARKS))]] = True
    return marked


class TracedSimulation(Simulation):
    """Its outcome also has its path, which `restrict` takes to the ensemble's grid."""

    def __init__(self, restrict: LinearMap, *simulation: Any) -> None:
        super().__init__(*simulation)
        self._restrict, self._marked = restrict, marks_of(self._record, self.course.start)

    def __call__(self, theta: Tensor, experiments: Sequence[int]) -> Outcome:
        path = []

        def trace(readings: slice, states: Tensor) -> None:
            if marks := np.flatnonzero(self._marked[readings]).tolist():
                # One by one, so that a run's rounding does not depend on its batch.
                path.append(torch.stack([self._restrict(own) for own in states[marks].unbind(1)]))

        outcome = self.course.run(self._level, *self.beginning(theta, experiments), self._record, trace=trace)
        return outcome._replace(path=torch.cat(path, 1).flatten(1))


class LearningSimulation(Simulation):
    """Without a `correction` it learns only what it misses."""

    def __init__(self, correction: Correction | None, *simulation: Any) -> None:
        super().__init__(*simulation)
        self._correction, self._marked = correction, marks_of(self._record, self.course.start)
        self._psi = moved(correction.flat_weights().detach(), self.initial) if correction else self.initial[0, :0]
        self.path_size = int(self._marked.sum()) * self.grid.size
        self.lesson_size = len(self._psi) + self.path_size

    def taught(self, theta: Tensor, experiments: Sequence[int], lessons: Tensor, rows: Tensor) -> Outcome:
        (psi, misses), level = lessons.split([len(self._psi), self.path_size], -1), self._level
        state, parameters = self.beginning(theta, experiments)
        if self._correction:
            # What is stable depends on each member's own parameters.
            level = Level(self._correction.corrected(self._correction.project(psi[rows], parameters)))
        # Between two marks the first of these, which is zero, is added.
        misses = torch.nn.functional.pad(misses, (self.grid.size, 0)).unflatten(-1, (-1, self.grid.size))
        places = torch.as_tensor(self._marked.cumsum() * self._marked, device=misses.device)
        pushes = Pushes(lambda readings: misses[rows, places[readings, None]], self.bounded)
        return self.course.run(level, state, parameters, self._record, pushes)

    def learn(self, theta: Tensor, experiment: int, path: Tensor, earlier: Tensor | None) -> Tensor:
        path, stops = path.view(-1, 1, self.grid.size), self._record.times[self._marked]
        first, parameters = self.beginning(theta, [experiment])
        before, starts = torch.cat([first[None], path[:-1]]), np.r_[self.course.start, stops[:-1]]
        each_time = theta.to(path).expand(1, len(path), 1, -1)
        replay = Replay(starts, stops, self.grid, self._space.named, each_time, before[None], path[None], np.zeros(1))
        trials, model = (self._psi if earlier is None else earlier[: len(self._psi)])[None], self.model
        if correction := self._correction:
            trials = _towards_fit(correction, correction.project(trials, parameters), replay)
            model = correction.corrected(trials)
        misses = path - replay.advance(model, before.expand(-1, len(trials), -1), np.arange(len(path)), each_time[0])
        best = mismatches((misses / replay.scales).transpose(0, 1)).argmin()
        return torch.cat([trials[best], misses[:, best].flatten()])


def learning_kinds(
    given: Model | Correction, fine: Model, restrict: LinearMap
) -> list[Callable[..., Simulation]] | None:
    """What makes the coarse and the fine simulation of an inner loop, if those models can have one."""
    model = given.model if isinstance(given, Correction) else given
    if any(each.runs_programs or each.keeps_files for each in (model, fine)):
        return None
    correction = given if isinstance(given, Correction) else own_terms(given)
    # A net has too many weights to be fitted to one run, and stays as it was trained.
    if correction and len(correction.coefficient_names()) < len(correction.flat_weights()):
        correction = None
    return [functools.partial(LearningSimulation, correction), functools.partial(TracedSimulation, restrict)]


def _towards_fit(correction: Correction, psi: Tensor, replay: Replay) -> Tensor:
    """`psi` `(1, k)`, half a Gauss-Newton step from it, and a whole one. A weight that meets a bound stays there."""
    parameters = {name: each[0] for name, each in replay.latest_parameters.items()}
    scales, windows = correction.scales(parameters, psi), Windows(replay, tiling(len(replay), 1, TUNING.windows), 1)
    probes = torch.cat([psi, psi + _NUDGE * torch.diag(scales[0])])
    errors = precise(member_errors(correction, windows, probes[None])[0].flatten(1))
    rows = torch.cat([errors[:1], (errors[1:] - errors[:1]) / _NUDGE])
    products = np.nan_to_num((rows @ rows.T).numpy(force=True), posinf=0, neginf=0)
    pull, curvature = products[0, 1:], products[1:, 1:]
    curvature = curvature + (_DAMPING * curvature.max() or 1.0) * np.eye(len(pull))
    step, free, fitted = np.zeros(len(pull)), np.ones(len(pull), bool), psi
    while free.any():
        held = pull + curvature[:, ~free] @ step[~free]
        step[free] = -np.linalg.solve(curvature[free][:, free], held[free])
        fitted = correction.project(psi + scales * psi.new_tensor(step), parameters)
        allowed = ((fitted - psi) / scales).nan_to_num()[0].numpy(force=True)
        if (excess := abs(allowed - step) * free).max() < 1e-4:
            break
        step[excess.argmax()], free[excess.argmax()] = allowed[excess.argmax()], False
    return torch.cat([psi, (psi + fitted) / 2, fitted])

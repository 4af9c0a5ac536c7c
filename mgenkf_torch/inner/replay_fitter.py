"""What the inner methods that learn from a replay share: keeping it, and choosing when to learn."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.placement import GreedySensors, greedy_entries
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import device_bytes
from mgenkf_torch.errors import require
from mgenkf_torch.inner.base import Fitter, InnerProblem, InnerStep
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.inner.gauss_newton import responses
from mgenkf_torch.inner.replay import Interval, Replay, Windows, tiling
from mgenkf_torch.inner.tuning import TUNING
from mgenkf_torch.observations.sensors import as_sensors
from mgenkf_torch.randomness import generator

_SHARE_OF_MEMORY = 0.25


class Outcome(NamedTuple):
    """For each experiment."""

    psi: Tensor
    before: np.ndarray
    after: np.ndarray
    """RMS mismatch on the same windows, in units of the field's standard deviation."""
    accepted: np.ndarray
    rejected: np.ndarray


@dataclass
class Progress:
    """One experiment's place in its schedule."""

    next_visit: int
    wait: int
    horizon: int
    visits: int


class ReplayFitter(Fitter):
    """Visits often while visits pay, then more rarely. Between visits nothing is read from the device."""

    first_visit: int
    wait_per_age: float = TUNING.growth
    usual_wait: int

    def __init__(self, problem: InnerProblem, start: float | None, length: int, sensors: Any) -> None:
        require(
            problem.correction.model.rewindable,
            "this inner loop restarts the coarse model, which cannot be rewound; use inner.method=enkf",
        )
        self.problem, self.correction = problem, problem.correction
        self.cadence, self._length = Cadence(start, 1), length
        self._intervals: deque[Interval] = deque(maxlen=length)
        self._progress = [Progress(min(self.first_visit, length), 0, 1, 0) for _ in np.atleast_1d(problem.seed)]
        grid = self.correction.model.grid
        self._greedy = sensors if isinstance(sensors, GreedySensors) else None
        self._chosen: Tensor | None = None
        self._observe = None if sensors is None or self._greedy else as_sensors(sensors).on(grid)

    @abstractmethod
    def improve(self, psi: Tensor, replay: Replay, progress: list[Progress]) -> Outcome:
        """Fit ψ, `(experiment, 1, k)`, of all the experiments in the replay at once."""

    @abstractmethod
    def states_held(self, replay: Replay) -> int:
        """About how many coarse states one experiment's fit keeps in memory."""

    @abstractmethod
    def idle(self, outcome: Outcome) -> np.ndarray:
        """Whether each experiment's next visit can be put off."""

    def generators(self, replay: Replay, purpose: str, offset: int = 0, stride: int = 1) -> list[np.random.Generator]:
        """Each experiment's own for this visit."""
        seeds = np.atleast_1d(self.problem.seed)
        return [generator(seeds[n], purpose, self._progress[n].visits * stride + offset) for n in replay.experiments]

    def directions(self, psi: Tensor, replay: Replay, fitted: np.ndarray, attempt: int = 0) -> Tensor:
        """One member per fitted weight if the ensemble is large enough, else random combinations."""
        count, members = len(fitted), self.problem.members
        basis = np.eye(count)[None]
        if count > members:
            randoms = self.generators(replay, "inner directions", attempt, TUNING.most_steps)
            basis = np.array([random.standard_normal((members, count)) for random in randoms]) / math.sqrt(count)
        directions = np.zeros((*basis.shape[:2], psi.shape[-1]))
        directions[..., fitted] = basis
        return psi.new_tensor(directions) * self.correction.scales(replay.latest_parameters, psi)

    def windows(self, replay: Replay, firsts: np.ndarray, horizon: int) -> Windows:
        sensors = self._observe if self._chosen is None else self._chosen[replay.experiments]
        return Windows(replay, firsts, horizon, sensors)

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if not self.cadence.due(transition.stop):
            return None
        age = self.cadence.seen
        remaining = min(progress.next_visit for progress in self._progress) - age
        # Earlier intervals would have left the replay before anything reads it.
        if remaining < self._length:
            self._intervals.append(self.problem.fine_runs.restricted(transition))
        if remaining > 0:
            return None
        due = np.flatnonzero([progress.next_visit <= age for progress in self._progress])
        new, figures = psi.detach().reshape(-1, *psi.shape[-2:]).clone(), np.zeros((3, len(self._progress)))
        whole = Replay.of(self._intervals, self.correction.model.grid, self.problem.naming)
        for own in np.array_split(due, -(-len(due) // self._at_once(whole))):
            replay, progress = whole.select(own), [self._progress[number] for number in own]
            if self._greedy:
                self._choose_sensors(new[own], replay, progress, self._greedy.count)
            outcome = self.improve(new[own], replay, progress)
            for each, idle in zip(progress, self.idle(outcome), strict=True):
                self._reschedule(each, idle, age)
            new[own] = outcome.psi
            units = replay.scales[:, 0, : replay.space.evolved].mean(1).numpy(force=True)
            figures[:, own] = (outcome.after * units).clip(max=1e30), outcome.accepted, outcome.rejected
        return InnerStep(new.reshape(psi.shape), *psi.new_tensor(figures).reshape(3, *psi.shape[:-2]))

    def _at_once(self, replay: Replay) -> int:
        """Experiments share a call of the model if it takes many start times, and as far as memory allows."""
        if not replay.advances_together(self.correction.model):
            return 1
        needed = self.states_held(replay) * replay.space.size * replay.forecast.element_size()
        return max(1, int(_SHARE_OF_MEMORY * device_bytes(replay.forecast.device) / needed))

    def _choose_sensors(self, psi: Tensor, replay: Replay, progress: list[Progress], count: int) -> None:
        psi, fitted = calibrated(self.correction, psi, replay), self.correction.fitted(last_layer_only=True).numpy()
        directions = self.directions(psi, replay, fitted)
        if self._chosen is None:
            shape = len(self._progress), min(count, replay.space.size)
            self._chosen = psi.new_zeros(shape, dtype=torch.int64)
        for horizon, own in by_horizon(np.array([each.horizon for each in progress])):
            windows = Windows(replay.select(own), tiling(len(replay), horizon, TUNING.windows), horizon)
            errors = responses(self.correction, psi[own], windows, directions[own]).flatten(2, 3)
            self._chosen[replay.experiments[own]] = greedy_entries(errors[:, 1:], errors[:, 0], count)

    def _reschedule(self, progress: Progress, idle: bool, age: int) -> None:
        usual = min(self.usual_wait, max(int(self.wait_per_age * age), self.first_visit))
        # While the replay is still filling, an idle visit says little about the next.
        rests = idle and age >= self._length
        progress.wait = min(TUNING.growth * max(usual, progress.wait), TUNING.growth**2 * usual) if rests else usual
        progress.next_visit = age + progress.wait
        progress.visits += 1

    def state_dict(self) -> dict[str, Any]:
        columns = {name: [getattr(each, name) for each in self._intervals] for name in Interval._fields}
        return {
            "seen": self.cadence.seen,
            "progress": [asdict(each) for each in self._progress],
            # Unused, but a checkpoint's inner method is recognised by these keys.
            "fitted_at": None,
            "replay": {
                name: torch.stack(each) if each and name not in ("start", "stop") else each
                for name, each in columns.items()
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cadence.seen = state["seen"]
        self._progress = [Progress(*(each[field.name] for field in fields(Progress))) for each in state["progress"]]
        self._intervals.clear()
        self._intervals.extend(map(Interval, *(state["replay"][name] for name in Interval._fields)))


def by_horizon(horizons: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The experiments whose windows are equally long advance together. Those at zero rest."""
    return [(int(horizon), np.flatnonzero(horizons == horizon)) for horizon in np.unique(horizons) if horizon]


def calibrated(correction: Correction, psi: Tensor, replay: Replay) -> Tensor:
    """ψ with the correction's input and output scales set from the replay, if it has any to set."""
    if not correction.untrained(psi):
        return psi
    errors = Windows(replay, np.arange(len(replay)), 1).errors(correction, psi)[:, 0] * replay.scales.unsqueeze(1)
    drift = errors / errors.new_tensor(replay.stops - replay.starts).reshape(-1, 1, 1)
    return correction.calibrated(psi, replay.forecast, replay.naming(replay.parameters, replay.space), drift)

"""A calibration's inner loop: the coarse model takes a lesson from each fine run, to respond more like it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.calibration.grid_bias import Distances, GridBias
from mgenkf_torch.calibration.levels import Asking, Outcome, Request, Runner, beyond
from mgenkf_torch.calibration.settings import Tuning
from mgenkf_torch.errors import DivergenceError


class Version(NamedTuple):
    """The coarse model with one lesson or none, and the runs that it has made so far at the places of the fine ones."""

    lesson: Tensor | None
    runs: list[Outcome]


class InnerLoop:
    """Another lesson means another bias at every place, so whatever changes the lesson returns that anew."""

    def __init__(self, ensemble: Runner, fine: Runner, distances: Distances, tuning: Tuning) -> None:
        self._ensemble, self._fine, self._distances, self._tuning = ensemble, fine, distances, tuning
        self._places: list[Tensor] = []
        self._runs: list[Outcome] = []
        self._plain = self._used = self._accepted = Version(None, [])

    @property
    def lesson(self) -> Tensor | None:
        return self._used.lesson

    def remember(self, place: Tensor, fine: Outcome) -> None:
        self._places, self._runs = [*self._places, place], [*self._runs, fine._replace(path=None)]

    def _completed(self, version: Version) -> Asking[Version]:
        if not (missing := self._places[len(version.runs) :]):
            return version
        try:
            outcome = yield Request(self._ensemble, torch.stack(missing), version.lesson)
        except DivergenceError:
            return version
        return Version(version.lesson, [*version.runs, *map(outcome.of, range(len(missing)))])

    def _bias_of(self, version: Version, states: bool = True) -> GridBias:
        bias = GridBias(self._distances, self._tuning)
        for place, fine, coarse in zip(self._places, self._runs, version.runs, strict=False):
            bias.add(place, *beyond(self._fine, fine if states else Outcome(fine.predicted), coarse))
        return bias

    def plain_bias(self, states: bool = True) -> GridBias:
        """That of the coarse model as it was given."""
        return self._bias_of(self._plain, states)

    def offer(self, lesson: Tensor) -> Asking[GridBias]:
        """A lesson from the latest fine run. It is used unless the coarse model fails with it where it ran without."""
        self._used = self._plain = yield from self._completed(self._plain)
        # A run that the coarse model reads as well, such as one at rest, has only rounding errors to teach.
        plain = self.plain_bias(states=False).differences
        if lesson.isfinite().all() and not (plain and self._distances.whiten(plain[-1]).norm() < 1):
            taught = yield from self._completed(Version(lesson, []))
            if len((bias := self._bias_of(taught)).places) >= len(plain):
                self._used = taught
                return bias
        return self.plain_bias()

    def unlearn(self) -> Asking[GridBias]:
        self._used = self._plain = yield from self._completed(self._plain)
        return self.plain_bias()

    def accept(self) -> None:
        self._accepted = self._used

    def step_back(self) -> Asking[GridBias]:
        """To the version that the best members ran with."""
        if self._accepted.lesson is None:
            return (yield from self.unlearn())
        self._used = self._accepted = yield from self._completed(self._accepted)
        return self._bias_of(self._used)

    def state_dict(self) -> dict[str, Any]:
        return {"places": self._places, "runs": self._runs, "plain": self._plain, "accepted": self._accepted}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._places, self._runs = state["places"], [Outcome(*each) for each in state["runs"]]
        self._plain, self._accepted = (
            Version(lesson, [Outcome(*each) for each in runs]) for lesson, runs in (state["plain"], state["accepted"])
        )
        self._used = self._accepted

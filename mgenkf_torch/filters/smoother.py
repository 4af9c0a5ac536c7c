"""The fixed-lag ensemble Kalman smoother: each analysis also revises the last few states."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from mgenkf_torch.analysis.update import Update
from mgenkf_torch.numerics.space import LinearMap


class PastState(NamedTuple):
    """Flat, as in a cycle."""

    time: float
    ensemble: Tensor
    fine: Tensor | None = None


class Smoother:
    """Holds the present state and the `lag` before it. Past states are not inflated, as no model error awaits them."""

    def __init__(self, lag: int, admissible: LinearMap, bounded: LinearMap) -> None:
        self.lag, self._admissible, self._bounded = lag, admissible, bounded
        self.steered: Callable[[Tensor, Tensor], Tensor] | None = None
        """A fine state after a coarse increment."""
        self.states: list[PastState] = []

    def begin(self) -> None:
        self.states = self.states[-self.lag :]

    def revise(self, update: Update) -> None:
        self.states = [self._revised(past, *update(past.ensemble)) for past in self.states]

    def _revised(self, past: PastState, ensemble: Tensor, increment: Tensor | None) -> PastState:
        fine = past.fine
        if fine is not None and increment is not None and self.steered is not None:
            fine = self.steered(fine, self._admissible(increment[..., :1, :]))
        return PastState(past.time, self._bounded(self._admissible(ensemble)), fine)

    def mix(self, members: Callable[[Tensor], Tensor]) -> None:
        """Whatever redraws or rotates the present members must do the same to their past."""
        self.states = [past._replace(ensemble=members(past.ensemble)) for past in self.states]

    def add(self, present: PastState, analysed: Tensor | None) -> None:
        """The `analysed` members are those before inflation. They follow the present ones if these were recentred."""
        if analysed is not None:
            shift = (present.ensemble - analysed).mean(-2, keepdim=True)
            present = present._replace(ensemble=self._bounded(self._admissible(analysed + shift)))
        self.states = [*self.states, present]

    def load(self, states: list[list[Any]]) -> None:
        self.states = [PastState(*each) for each in states]

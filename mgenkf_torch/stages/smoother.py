"""The fixed-lag ensemble Kalman smoother: each analysis also revises the last few states."""

from dataclasses import dataclass

from torch import Tensor

from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.stages.base import OpenCycle, PastState, Stage


@dataclass
class Smoother(Stage):
    """Holds the present state and the `lag` before it. Past states are not inflated, as no model error awaits them."""

    lag: int

    @property
    def states(self) -> list[PastState]:
        return [PastState(*each) for each in self.memory.get("past_states", ())]

    def after_cycle(self, cycle: OpenCycle) -> None:
        past, ensemble = self.states[-self.lag :], cycle.ensemble
        if cycle.analysed:
            past = [self._revised(each, cycle) for each in past]
            # The members before inflation follow the present ones if these were recentred.
            ensemble = self._in_order(
                cycle.posterior + (ensemble - cycle.posterior).mean(-2, keepdim=True), cycle.totals
            )
        self.memory["past_states"] = [*past, PastState(cycle.time, ensemble, cycle.fine)]

    def _in_order(self, ensemble: Tensor, totals: Tensor | None) -> Tensor:
        return self.setup.bounded(self.setup.space.admissible(ensemble), totals)

    def _revised(self, past: PastState, cycle: OpenCycle) -> PastState:
        setup, fine, (ensemble, increments) = self.setup, past.fine, cycle.update(past.ensemble)
        totals, gained = setup.bounded.totals(past.ensemble), None
        if totals is not None:
            totals, gained = cycle.global_update(totals)
        if fine is not None:
            assert increments is not None and setup.transfer is not None and setup.fine_bounded is not None
            change = setup.transfer.prolong(setup.space.admissible(increments[..., :1, :]))
            fine = setup.fine_bounded.moved(fine, change, None if gained is None else gained[..., :1, :])
        return PastState(past.time, self._in_order(ensemble, totals), fine)

    def mix(self, members: LinearMap) -> None:
        self.memory["past_states"] = [past._replace(ensemble=members(past.ensemble)) for past in self.states]

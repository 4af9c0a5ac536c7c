"""Free runs of the fine model, recorded on the coarse grid as data to learn from."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mgenkf_torch.inner.replay import Interval
from mgenkf_torch.numerics.model import Model, Naming
from mgenkf_torch.numerics.transfer import Transfer


@dataclass(slots=True)
class Transition:
    """One interval of the fine run, on the fine grid. Tensors are `(*batch, 1, ...)`."""

    start: float
    stop: float
    parameters: Tensor
    fine_initial: Tensor
    fine_forecast: Tensor


@dataclass(frozen=True)
class FineRuns:
    model: Model
    transfer: Transfer
    naming: Naming

    def restricted(self, transition: Transition) -> Interval:
        initial, forecast = map(self.transfer.restrict, (transition.fine_initial, transition.fine_forecast))
        return Interval(transition.start, transition.stop, transition.parameters, initial, forecast)

    def __call__(self, state: Tensor, parameters: Tensor, starts: np.ndarray, stops: np.ndarray) -> list[Interval]:
        named, intervals = self.naming(parameters, self.model.grid), []
        before = self.transfer.restrict(state)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            state = self.model.advance_flat(state, named, start, stop)
            intervals.append(Interval(start, stop, parameters, before, after := self.transfer.restrict(state)))
            before = after
        return intervals

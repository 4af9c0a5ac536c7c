"""A model with an increment added at regular times."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from mgenkf_torch.numerics.model import Model, Parameters


class IncrementedModel(Model):
    """Calls `add(state, parameters, fraction)` about every `period`; a shorter piece gets its `fraction`."""

    def __init__(
        self, model: Model, period: float, add: Callable[[Tensor, Parameters, float], Tensor], through_solver: bool
    ) -> None:
        self.grid, self.dt, self.outputs = model.grid, model.dt, model.outputs
        self.rewindable, self.differentiable = model.rewindable, model.differentiable
        self._model, self._period, self._add, self._through_solver = model, period, add, through_solver

    @property
    def accepts_many_starts(self) -> bool:
        return self._model.accepts_many_starts

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self._model.check_span(start, stop)
        return self.advance_by(state, parameters, start, stop - start)

    def advance_with_outputs(
        self, state: Tensor, parameters: Parameters, start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        last = (stop - start) / max(1, round((stop - start) / self._period))
        if last < stop - start:
            state, start = self.advance(state, parameters, start, stop - last), stop - last
        state, outputs = self._model.advance_with_outputs(state, parameters, start, stop)
        return self._add(state, parameters, last / self._period), outputs

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        pieces = max(1, round(duration / self._period))
        length = duration / pieces
        for piece in range(pieces):
            state = state if self._through_solver else state.detach()
            state = self._model.advance_by(state, parameters, start + piece * length if piece else start, length)
            state = self._add(state, parameters, length / self._period)
        return state

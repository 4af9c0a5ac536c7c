"""The fine grid's own error, by Richardson's extrapolation from a run on a coarser one."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, InputError
from mgenkf_torch.numerics.model import Model, unflattened
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer, resampling
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.priors.parameters import ParameterSpace

_ORDER = 2
# Roache's factor of safety, as the coarser run is seldom quite in the asymptotic range.
_SAFETY = 1.25
# Beyond this share of a variable's variation, a difference says nothing of the grid. A uniform one goes by its level.
_LOST, _UNIFORM = 0.7, 1e-4


def _ratio(fine: Space, coarse: Space) -> float:
    return (fine.evolved / coarse.evolved) ** (1 / fine.dimensions)


def richardson_share(fine: Space, coarse: Space) -> float:
    """The fine grid's error over its difference from the coarse one."""
    return _SAFETY / max(3.0, _ratio(fine, coarse) ** _ORDER - 1)


def _halved(fine: Model, coarse: Model) -> Model | None:
    """With the step that lies between those of the two grids, or at the fine CFL number if there is no room."""
    ratio = _ratio(fine.grid, coarse.grid)
    if not (fine.dt and coarse.dt) or ratio < 1.5:
        return None
    try:
        between = fine.dt * (coarse.dt / fine.dt) ** (1 / math.log2(ratio))
        return fine.halved(between if ratio > 2.5 else 2 * fine.dt)
    except InputError:
        return None


class ShadowRun:
    """A second run with its own parameters, steered by the same gains and readings as the fine one.

    Its grid has half the fine one's cells. Where the model cannot give that, it is the uncorrected coarse one.
    """

    def __init__(self, fine: Model, coarse: Model, transfer: Transfer, parameters: ParameterSpace) -> None:
        halved = _halved(fine, coarse)
        self._model, self._parameters = halved or coarse, parameters
        self._share = richardson_share(fine.grid, self._model.grid)
        self._from_fine: Callable[[Tensor], Tensor] = transfer.restrict
        self._from_coarse: Callable[[Tensor], Tensor] = torch.clone
        self._to_coarse: Callable[[Tensor], Tensor] = torch.clone
        self._fine_grid, self._to_fine = fine.grid, None if halved is None else resampling(halved.grid, fine.grid)
        if halved is not None:
            self._from_fine = resampling(fine.grid, halved.grid)
            self._from_coarse, self._to_coarse = (
                resampling(coarse.grid, halved.grid),
                resampling(halved.grid, coarse.grid),
            )
        self._state = self._theta = self._state_variance = self._parameter_variance = torch.empty(0)

    def start(self, fine: Tensor, theta: Tensor, time: float) -> None:
        shaped = unflattened(self._model.grid, self._from_fine(fine.detach()), self._named(theta))
        self._state, self._theta = self._model.prepared(*shaped, time).reshape(*fine.shape[:-1], -1), theta.detach()

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        return self._parameters.named(theta, self._model.grid)

    @torch.no_grad()
    def predicted(self, start: float, reading: Reading, fine: Tensor, theta: Tensor) -> Tensor:
        """Forecast to the reading. A run that is lost goes on from the `fine` forecast and its `theta`."""
        state = self._state
        if reading.time > start:
            try:
                state = self._model.advance_flat(state, self._named(self._theta), start, reading.time)
            except DivergenceError:
                state = torch.full_like(state, torch.nan)
        own, space = self._from_fine(fine), self._model.grid
        distance = space.per_variable(state - own, lambda part: part.square().mean(-1))
        size = space.per_variable(own, lambda part: part.var(-1, correction=0) + (_UNIFORM * part.mean(-1)).square())
        # NaN fails the comparison.
        near = (distance <= _LOST**2 * size)[..., : sum(not each.derived for each in space.layout)].all(
            -1, keepdim=True
        )
        state, self._theta = state.where(near, own), self._theta.where(near, theta)
        self._state = state
        if self._to_fine is None or reading.sensors.direct:
            return reading.sensors.on(self._model.grid)(state)
        # The user's operator may know only the two grids that the user built.
        return reading.sensors.on(self._fine_grid)(self._to_fine(state))

    @torch.no_grad()
    def steer(self, increment: Tensor, parameter_increment: Tensor | None) -> None:
        self._state = self._state + self._model.grid.admissible(self._from_coarse(increment))
        if parameter_increment is not None:
            self._theta = self._parameters.bounded(self._theta + parameter_increment)

    @torch.no_grad()
    def variances(self, restricted_fine: Tensor, theta: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Running means of the fine run's squared error, on the coarse grid, and of its parameters'."""
        state, theta = (
            (self._share * (self._to_coarse(self._state) - restricted_fine)),
            self._share * self._parameters.numbers(self._theta - theta),
        )
        first = not self._state_variance.numel()
        self._state_variance = state.square() if first else self._state_variance.lerp(state.square(), weight)
        self._parameter_variance = theta.square() if first else self._parameter_variance.lerp(theta.square(), weight)
        return self._state_variance, self._parameter_variance

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in ("state", "theta", "state_variance", "parameter_variance")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, f"_{name}", value.to(self._state))

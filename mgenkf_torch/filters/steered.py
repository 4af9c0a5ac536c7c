"""The single runs that the ensemble's gain steers: the fine run, and a coarser one that shows its error."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, InputError
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.model import Model, prepared_flat, unflattened
from mgenkf_torch.numerics.richardson import grid_ratio, richardson_share
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.numerics.transfer import Transfer, resampling
from mgenkf_torch.observations.levels import Forecast, Level, Piece
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.priors.parameters import ParameterSpace


def _fit_to_go_on(model: Model, state: Tensor, parameters: dict[str, Tensor], time: float) -> Tensor:
    """A state that comes from another run already holds what the parameters add to a first one."""
    return state if model.first_state_parameters else model.prepared_flat(state, parameters, time)


class SteeredRun:
    """Tensors are `(*batch, 1, ...)`."""

    level: Level
    parameters: ParameterSpace
    now: Forecast
    """The latest state, with its readings."""
    theta: Tensor

    def _named(self) -> dict[str, Tensor]:
        return self.parameters.named(self.theta, self.level.model.grid)

    def forecast(self, start: float, stop: float, sensors: Sequence[Sensors], times: np.ndarray | None) -> None:
        self.now = self.level.run(self.now.state, self._named(), start, stop, sensors, self.now.pieces, times)

    def _move(self, state: Tensor, carried: Tensor | None) -> None:
        own = self.now.carried
        self.now = self.now.carrying(state, None if own is None or carried is None else own + carried)

    def state_dict(self) -> dict[str, Any]:
        return {"state": self.now.state, "theta": self.theta, "pieces": self.now.pieces}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.now = Forecast(state["state"].to(self.now.state), None, [Piece(*each) for each in state["pieces"]])
        self.theta = state["theta"].to(self.theta)


class FineRun(SteeredRun):
    """It runs with the members' mean parameters."""

    def __init__(self, model: Model, transfer: Transfer, parameters: ParameterSpace, bounded: StateBounds) -> None:
        self.level, self.transfer, self.parameters, self.bounded = Level(model), transfer, parameters, bounded
        self._relaxes = type(model).relax is not Model.relax

    def start(self, state: Tensor, theta: Tensor, time: float) -> None:
        self.first, self.theta = state, theta
        self.now = Forecast(prepared_flat(self.level.model, state, self._named(), time), None)

    def go_on_from(self, members: Tensor, totals: Tensor | None, theta: Tensor, time: float) -> None:
        """From a state on the ensemble's grid, with its conserved `totals`."""
        self.theta, totals = theta, None if self.bounded.totals(self.now.state) is None else totals
        state = self.bounded(self.transfer.prolong(members), totals)
        self.now = Forecast(_fit_to_go_on(self.level.model, state, self._named(), time), None)

    def steer(self, increment: Tensor, carried: Tensor | None, gained: Tensor | None) -> None:
        """The `increment` is on the ensemble's grid. The conserved totals rise by what was `gained`."""
        self._move(self.bounded.moved(self.now.state, self.transfer.prolong(increment), gained), carried)

    def close(self, advanced: bool, updated: bool) -> dict[str, Tensor] | None:
        """Ends a cycle. Returns an implicit solver's residuals."""
        model, state, residuals = self.level.model, self.now.state, None
        if self._relaxes and advanced:
            state, residuals = model.relax(*unflattened(model.grid, state, self._named()), updated)
        self.now = self.now.carrying(self.bounded(state.reshape(self.now.state.shape)), None)
        return residuals


def _halved(fine: Model, coarse: Model) -> Model | None:
    """With the step that lies between those of the two grids, or at the fine CFL number if there is no room."""
    ratio = grid_ratio(fine.grid, coarse.grid)
    if (fine.dt and not coarse.dt) or ratio < 1.5 or fine.outputs:
        return None
    try:
        if not (fine.dt and coarse.dt):
            return fine.halved(math.inf)
        between = fine.dt * (coarse.dt / fine.dt) ** (1 / math.log2(ratio))
        return fine.halved(between if ratio > 2.5 else 2 * fine.dt)
    except InputError:
        return None


def _variation(values: Tensor) -> Tensor:
    """For a uniform variable, what single precision could tell from its level."""
    variance, mean = torch.var_mean(values, -1, correction=0)
    return variance.addcmul(mean, mean, value=torch.finfo(torch.float32).eps)


class CoarserRun(SteeredRun):
    """It has parameters of its own, and half the fine run's cells along each axis.

    Where the model cannot give that, it is the uncorrected coarse one.
    """

    def __init__(self, fine: FineRun, coarse: Model) -> None:
        self._fine, self.parameters = fine, fine.parameters
        grid, halved = fine.level.model.grid, _halved(fine.level.model, coarse)
        self.level, self._share = Level(coarse.apart("coarser")), richardson_share(grid, (halved or coarse).grid)
        self._from_fine: LinearMap = fine.transfer.restrict
        self._from_coarse: LinearMap = torch.clone
        self._to_coarse: LinearMap = torch.clone
        if halved is not None:
            self.level = Level(halved, seen_as=(grid, resampling(halved.grid, grid)))
            self._from_fine = resampling(grid, halved.grid)
            self._from_coarse = resampling(coarse.grid, halved.grid)
            self._to_coarse = resampling(halved.grid, coarse.grid)

    def start(self, time: float) -> None:
        model, fine, self.theta = self.level.model, self._fine.now.state.detach(), self._fine.theta.detach()
        self.now = Forecast(_fit_to_go_on(model, self._from_fine(fine), self._named(), time), None)

    @torch.no_grad()
    def forecast(self, start: float, stop: float, sensors: Sequence[Sensors], times: np.ndarray | None) -> None:
        """Call after the fine run's. If it has lost that one, it goes on from there."""
        fine, space = self._fine, self.level.model.grid
        restarted = self.level.at(own := self._from_fine(fine.now.state), sensors, like=fine.now)
        try:
            super().forecast(start, stop, sensors, times)
        except DivergenceError:
            self.now = restarted.carrying(torch.full_like(own, torch.nan), None)
        distance = space.per_variable((self.now.state - own).square(), lambda part: part.mean(-1))
        size = space.per_variable(own, _variation)
        # Halfway to unrelated runs, whose mean square distance is twice the size. NaN fails the comparison.
        near = distance <= size / 2
        near = near[..., : sum(not each.derived for each in space.layout)].all(-1, keepdim=True)
        self.now, self.theta = self.now.where(near, restarted), self.theta.where(near, fine.theta)

    @torch.no_grad()
    def steer(self, increment: Tensor, carried: Tensor | None, parameter_increment: Tensor | None) -> None:
        self._move(self.now.state + self.level.model.grid.admissible(self._from_coarse(increment)), carried)
        if parameter_increment is not None:
            self.theta = self.parameters.bounded(self.theta + parameter_increment)

    @torch.no_grad()
    def errors(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Of the fine run, on the ensemble's grid, and of the mean of the numbers in the members' `theta`."""
        state = self._to_coarse(self.now.state) - self._fine.transfer.restrict(self._fine.now.state)
        return self._share * state, self._share * self.parameters.numbers(self.theta - theta.mean(-2, keepdim=True))

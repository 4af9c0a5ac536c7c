"""Lorenz-96, dx_j/dt = (x_{j+1} - x_{j-2}) x_{j-1} - x_j + F, by the classical Runge-Kutta method."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.errors import require, require_positive
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Coefficient, Model, Parameters, Value, refuse_unused, split_interval, value_of

# Each stage's weight in the sum, and how far ahead the next stage looks.
_STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


def _step(state: Tensor, forcing: Value, dt: float) -> Tensor:
    stage = total = state
    for weight, ahead in _STAGES:
        slope = (stage.roll(-1, -1) - stage.roll(2, -1)) * stage.roll(1, -1) - stage + forcing
        total, stage = total + weight * dt * slope, state + ahead * dt * slope
    return total


@native.jit
def _compiled_steps(states: np.ndarray, forcing: float, dt: float, steps: int) -> None:
    size = states.shape[1]
    ring, slope, start = np.empty(size + 3, states.dtype), np.empty(size, states.dtype), np.empty(size, states.dtype)
    for row in range(len(states)):
        for _ in range(steps):
            for j in range(size):
                ring[j + 2] = start[j] = states[row, j]
            for weight, ahead in _STAGES:
                ring[0], ring[1], ring[size + 2] = ring[size], ring[size + 1], ring[2]
                for j in range(size):
                    slope[j] = (ring[j + 3] - ring[j]) * ring[j + 1] - ring[j + 2] + forcing
                for j in range(size):
                    states[row, j] += weight * dt * slope[j]
                    ring[j + 2] = start[j] + ahead * dt * slope[j]


class Lorenz96(Model):
    """One variable per node of a periodic grid."""

    autonomous = True
    dt: float

    def __init__(self, grid: Grid, dt: float = 0.05, forcing: Coefficient = 8.0) -> None:
        require(
            grid.periodic == (True,) and grid.variables == 1 and grid.size >= 4,
            "Lorenz-96 needs a periodic line of 4 or more nodes",
        )
        require_positive("dt", dt)
        self.grid, self.dt, self._forcing = grid, dt, forcing

    def check(self, state: Tensor, parameters: Parameters) -> None:
        value_of(self._forcing, parameters)
        refuse_unused(parameters, [self._forcing])

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        forcing, (steps, dt) = value_of(self._forcing, parameters), split_interval(stop - start, self.dt, start)
        if not isinstance(forcing, Tensor) and native.usable(state):
            result = state.numpy().copy()
            _compiled_steps(result.reshape(-1, result.shape[-1]), float(forcing), dt, steps)
            return torch.from_numpy(result)
        for _ in range(steps):
            state = _step(state, forcing, dt)
        return state

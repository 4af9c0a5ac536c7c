"""Where sensors are, and what they would read on a grid: the operator H."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.devices import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.interpolation import interpolation

Operator = Callable[[Tensor], Tensor]


class Sensors:
    """Point sensors, on or between nodes.

    `positions` is `(sensor,)` or `(sensor, dimension)`. `variable` says which variable each one
    reads, where a node has several.
    """

    def __init__(self, positions: Any, *, variable: Any = 0) -> None:
        positions = np.atleast_1d(as_array(positions))
        require(
            positions.size and positions.ndim <= 2 and np.isfinite(positions).all(),
            "give at least one sensor, each with a finite position",
        )
        self.positions = positions.reshape(len(positions), -1)
        require(np.size(variable) in (1, len(positions)), "give one variable for all sensors, or one for each")
        self.variables = np.broadcast_to(variable, len(positions)).astype(np.int64)
        self._operators: dict[Grid, Operator] = {}

    def __len__(self) -> int:
        return len(self.positions)

    def on(self, grid: Grid) -> Operator:
        """Maps flat fields `(..., grid.size)` to readings `(..., sensor)`."""
        if grid not in self._operators:
            self._check(grid)
            self._operators[grid] = interpolation(grid, self.positions, self.variables)
        return self._operators[grid]

    def _check(self, grid: Grid) -> None:
        require(
            self.positions.shape[1] == grid.dimensions,
            f"sensors have {self.positions.shape[1]} coordinates; give {grid.dimensions}, as the grid has",
        )
        require(
            ((self.variables >= 0) & (self.variables < grid.variables)).all(),
            f"a sensor reads a variable that the grid lacks; use 0 to {grid.variables - 1}",
        )
        slack = 1e-9 * grid.lengths
        outside = (self.positions < grid.domain[:, 0] - slack) | (self.positions > grid.domain[:, 1] + slack)
        if outside.any():
            position = self.positions[outside.any(1)][0].squeeze().tolist()
            raise InputError(
                f"the sensor at {position} is outside the domain {grid.domain.squeeze().tolist()}; "
                "move the sensor or widen the domain"
            )


def as_sensors(sensors: Any) -> Sensors:
    return sensors if isinstance(sensors, Sensors) else Sensors(sensors)

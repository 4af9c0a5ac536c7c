"""Where sensors are, and what they would read on a grid: the operator H."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.space import Space

Operator = Callable[[Tensor], Tensor]


class Sensors:
    """Point sensors, on or between nodes.

    `positions` is `(sensor,)` or `(sensor, dimension)`. `variable` says which variable each one
    reads, by number or name, where there are several. `transform` maps the point values `(..., sensor)` to what is
    measured, and may be nonlinear. `operator(field, grid)` replaces the point values altogether,
    for a field `(..., *grid.shape)`; the positions then serve only for localisation, and a
    `count` of sensors may stand in for them.
    """

    def __init__(
        self,
        positions: Any = None,
        *,
        count: int | None = None,
        variable: Any = 0,
        transform: Operator | None = None,
        operator: Callable[[Tensor, Any], Tensor] | None = None,
    ) -> None:
        self._transform, self._operator = transform, operator
        self.located = positions is not None
        require(
            self.located == (count is None) and (self.located or operator),
            "give positions, or else an operator and a count",
        )
        positions = positions if self.located else np.zeros(count or 0)
        positions = np.atleast_1d(as_array(positions))
        require(
            positions.size and positions.ndim <= 2 and np.isfinite(positions).all(),
            "give at least one sensor, each with a finite position",
        )
        self.positions = positions.reshape(len(positions), -1)
        require(np.size(variable) in (1, len(positions)), "give one variable for all sensors, or one for each")
        variables = np.broadcast_to(variable, len(positions))
        self.variables = variables.astype(str if variables.dtype.kind in "UO" else np.int64)
        self._operators: dict[Space, Operator] = {}

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, columns: np.ndarray) -> "Sensors":
        chosen = copy.copy(self)
        chosen.positions, chosen.variables, chosen._operators = self.positions[columns], self.variables[columns], {}
        if self._transform or self._operator:
            # The user's functions expect every sensor, in the order given.
            chosen._transform = None
            chosen._operator = lambda field, grid: self.on(grid)(field.flatten(-len(grid.shape)))[..., columns]
        return chosen

    @property
    def direct(self) -> bool:
        """Whether readings are the variables' own values, and so in their units."""
        return self._transform is None and self._operator is None

    @property
    def wanted_names(self) -> set[str]:
        """The variables that are read, as far as they go by name."""
        return set(self.variables.tolist()) if self.variables.dtype.kind == "U" else set()

    def numbers_on(self, grid: Space) -> np.ndarray:
        """Which of the grid's variables each sensor reads."""
        return grid.variable_numbers(self.variables)

    def on(self, grid: Space) -> Operator:
        """Maps flat fields `(..., grid.size)` to readings `(..., sensor)`."""
        if grid not in self._operators:
            if self.located:
                self.check_inside(grid)
            self._operators[grid] = self._built(grid)
        return self._operators[grid]

    def _built(self, grid: Space) -> Operator:
        numbers = self.numbers_on(grid)
        if self.located and self._operator is None:
            grid.check_sensors(self.positions, numbers)
        at_points = grid.sampler(*((self.positions, numbers) if self.located else (grid.domain.T[:1], numbers[:1])))
        if self._operator is None and self._transform is None:
            return at_points

        def observe(field: Tensor) -> Tensor:
            values = (
                self._operator(field.unflatten(-1, grid.shape).clone(), grid) if self._operator else at_points(field)
            )
            values = self._transform(values) if self._transform else values
            wanted = (*field.shape[:-1], len(self))
            require(
                values.shape == wanted,
                f"the observation operator gave shape {tuple(values.shape)}; make it give {wanted}",
            )
            require(
                values.isfinite().all() or not field.isfinite().all(),
                "the observation operator gave NaN or infinity; bound the state or guard the operator",
            )
            # A copy, in case the user's function answers in the same buffer each time.
            return values.to(field.dtype, copy=True)

        return observe

    def check_inside(self, grid: Space) -> None:
        require(
            self.positions.shape[1] == grid.dimensions,
            f"sensors have {self.positions.shape[1]} coordinates; give {grid.dimensions} (for a file, set axes)",
        )
        slack = 1e-9 * grid.lengths
        outside = (self.positions < grid.domain[:, 0] - slack) | (self.positions > grid.domain[:, 1] + slack)
        if outside.any():
            position = self.positions[outside.any(1)][0].squeeze().tolist()
            raise InputError(
                f"the sensor at {position} is outside the domain {grid.domain.squeeze().tolist()}; "
                "move the sensor or widen the domain (for PIV frames, set the reader's region)"
            )


def as_sensors(sensors: Any) -> Sensors:
    return sensors if isinstance(sensors, Sensors) else Sensors(sensors)

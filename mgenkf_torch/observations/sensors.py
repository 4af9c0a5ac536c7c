"""Where sensors are, and what they would read on a grid: the operator H."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require, require_positive
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.regions import over_boxes

Operator = Callable[[Tensor], Tensor]


class Sensors:
    """Point sensors, on or between nodes.

    `positions` is `(sensor,)` or `(sensor, dimension)`. `variable` says which variable each one
    reads, by number or name, where there are several. `transform` maps the point values `(..., sensor)` to what is
    measured, and may be nonlinear. `operator(field, grid)` replaces the point values altogether,
    for a field `(..., *grid.shape)`; the positions then serve only for localisation, and a
    `count` of sensors may stand in for them.

    With an `extent` each reads the mean over a box of those widths around its position, or with `integral` the
    integral: one width, one per axis, or `(sensor, dimension)`. With a `window`, which only a calibration takes, each
    reading is the mean over that much time before it.
    """

    def __init__(
        self,
        positions: Any = None,
        *,
        count: int | None = None,
        variable: Any = 0,
        transform: Operator | None = None,
        operator: Callable[[Tensor, Any], Tensor] | None = None,
        extent: Any = None,
        integral: bool = False,
        window: float | None = None,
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
        self._average(extent, integral, window)

    def _average(self, extent: Any, integral: bool, window: float | None) -> None:
        self._operators: dict[Space, Operator] = {}
        self.extents, self._integral, self.window = None, integral, window
        if window is not None:
            require_positive("the readings' window", window)
        require(extent is not None or not integral, "an integral needs its region; give an extent")
        if extent is not None:
            require(self._operator is None, "an operator replaces the sensors' boxes; drop it, or the extent")
            extents, shape = as_array(extent), self.positions.shape
            extents = extents[:, None] if extents.ndim == shape[1] == 1 else extents
            require(
                extents.shape in ((), shape[1:], (1, 1), shape) and (extents >= 0).all() and np.isfinite(extents).all(),
                f"extent is {extent!r:.60}; give widths from 0 up: one, one per axis, or {shape} for each sensor",
            )
            self.extents = np.broadcast_to(extents, shape)

    def averaged(self, extent: Any, integral: bool, window: float | None) -> "Sensors":
        changed = copy.copy(self)
        changed._average(extent, integral, window)
        return changed

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, columns: np.ndarray) -> "Sensors":
        chosen = copy.copy(self)
        chosen.positions, chosen.variables, chosen._operators = self.positions[columns], self.variables[columns], {}
        chosen.extents = None if self.extents is None else self.extents[columns]
        if self._transform or self._operator:
            # The user's functions expect every sensor, in the order given.
            chosen._transform = None
            chosen._operator = lambda field, grid: self.on(grid)(field.flatten(-len(grid.shape)))[..., columns]
        return chosen

    @property
    def direct(self) -> bool:
        """Whether readings are the variables' own values, and so in their units."""
        return self._transform is None and self._operator is None and not self._integral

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
        if self._operator is not None:
            at_points: Operator = torch.clone
        elif self.extents is not None:
            at_points = over_boxes(grid, self.positions, self.extents, numbers, self._integral)
        else:
            grid.check_sensors(self.positions, numbers)
            at_points = grid.sampler(self.positions, numbers)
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

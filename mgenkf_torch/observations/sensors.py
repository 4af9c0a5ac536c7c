"""Where sensors are, and what they would read on a grid: the operator H."""

import copy
import functools
from collections.abc import Callable, Mapping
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
    integral: one width, one per axis, or `(sensor, dimension)`. With a `window` each reading is the mean over that
    much time before it.

    A sensor with an `output` reads the model's output of that name, and needs a position only for localisation. Give
    one name, or one for each sensor, with "" for those that read the state.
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
        output: Any = "",
    ) -> None:
        self._transform, self._operator = transform, operator
        self.located, self.reads_variables = positions is not None, operator is None
        named = np.atleast_1d(output).astype(str)
        only_outputs = bool((named != "").all())
        count = len(named) if only_outputs and not self.located and count is None else count
        require(
            self.located == (count is None) and (self.located or operator or only_outputs),
            "give positions, or else an operator and a count, or an output",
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
        require(named.shape in ((1,), (len(positions),)), "give one output for all sensors, or one for each")
        self.outputs = np.broadcast_to(named, len(positions))
        self._average(extent, integral, window)

    def _average(self, extent: Any, integral: bool, window: float | None) -> None:
        self._operators: dict[Space, Operator] = {}
        self.extents, self._integral, self.window = None, integral, window
        self._reads_outputs = bool((self.outputs != "").any())
        require(
            not self._reads_outputs or (self._transform is None and self._operator is None and extent is None),
            "an output is read as the model gives it; drop the transform, operator or extent, or let the model do that",
        )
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

    def _copy(self) -> "Sensors":
        other = copy.copy(self)
        vars(other).pop("of_state", None)
        return other

    def averaged(self, extent: Any, integral: bool, window: float | None) -> "Sensors":
        changed = self._copy()
        changed._average(extent, integral, window)
        return changed

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, columns: np.ndarray) -> "Sensors":
        chosen = self._copy()
        chosen.outputs = self.outputs[columns]
        chosen._reads_outputs = bool((chosen.outputs != "").any())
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
        return self._transform is None and self._operator is None and not (self._integral or self._reads_outputs)

    @property
    def instantaneous(self) -> bool:
        """Whether one state gives the readings."""
        return self.window is None and not self._reads_outputs

    @functools.cached_property
    def of_state(self) -> "Sensors | None":
        """Those that read no output."""
        columns = np.flatnonzero(self.outputs == "")
        return self if not self._reads_outputs else self.subset(columns) if len(columns) else None

    def read(self, grid: Space, state: Tensor, outputs: Mapping[str, Tensor] | None) -> Tensor:
        """From flat fields, and the `outputs` `(..., 1)` that the model gave with them."""
        if not self._reads_outputs:
            return self.on(grid)(state)
        assert outputs is not None
        sampled = iter(self.of_state.on(grid)(state).split(1, -1) if self.of_state else ())
        return torch.cat([outputs[name] if name else next(sampled) for name in self.outputs.tolist()], -1)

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
            require(not self._reads_outputs, "these sensors read a model's outputs, which a state alone does not give")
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

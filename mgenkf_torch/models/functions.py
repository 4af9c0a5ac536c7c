"""Models made of the user's own function."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import as_array
from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, Parameters, WatchedParameters


def _check_shape(found: Any, wanted: tuple[int, ...]) -> None:
    if getattr(found, "shape", None) != wanted:
        what = tuple(found.shape) if hasattr(found, "shape") else type(found).__name__
        raise InputError(f"the model function returned {what} for a state of shape {wanted}; return the new state")


class _FunctionModel(Model):
    _function: Callable[..., Any]
    _first_call = True

    def _call(self, state: Any, parameters: Parameters, start: float, stop: float) -> Any:
        watched = WatchedParameters(parameters)
        result = self._function(state, watched, start, stop)
        _check_shape(result, tuple(state.shape))
        # Only a warning, as the function may read a parameter at later times.
        for name in sorted(parameters.keys() - watched.read) if self._first_call else ():
            warnings.warn(f"the model function did not read parameter '{name}'; use it or remove it", stacklevel=2)
        self._first_call = False
        return result


class TorchModel(_FunctionModel):
    """`function(state, parameters, start, stop)` advances a whole ensemble `(..., member, *grid.shape)`.

    Parameters broadcast against the state. Say `autonomous` if only `stop - start` matters: the
    inner loops then run many windows in one call.
    """

    def __init__(
        self, function: Callable[[Tensor, Parameters, float, float], Tensor], grid: Grid, *, autonomous: bool = False
    ) -> None:
        self._function, self.grid, self.autonomous = function, grid, autonomous

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        # A copy, in case the function works in place.
        return torch.as_tensor(self._call(state.clone(), parameters, start, stop)).to(state)


class NumpyModel(_FunctionModel):
    """A black box without gradients: `function(state, parameters, start, stop)` advances one member.

    The state is a float64 array of the grid's shape, and the parameters are floats.
    """

    differentiable = False

    def __init__(
        self, function: Callable[[np.ndarray, dict[str, float], float, float], np.ndarray], grid: Grid
    ) -> None:
        self._function, self.grid = function, grid

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        if torch.is_grad_enabled() and state.requires_grad:
            raise InputError("a NumPy model gives no gradients; use inner.method=iterated")
        members = as_array(state)
        columns = {name: np.broadcast_to(as_array(value), members.shape) for name, value in parameters.items()}
        for member in np.ndindex(members.shape[: -len(self.grid.shape)]):
            own = {name: float(values[member].flat[0]) for name, values in columns.items()}
            members[member] = self._call(members[member], own, start, stop)
        return torch.from_numpy(members).to(state)


class ExternalModel(Model):
    """Stands for a solver that owns its time loop and hands its states over through `exchange`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.handed: tuple[float, Tensor] | None = None

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        if self.handed is None or self.handed[0] != stop:
            raise InputError("an external model cannot be run from here; call exchange, and give Gradient probes=0")
        return self.handed[1].reshape(state.shape)

"""Models made of the user's own function."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.arrays import as_array, as_tensor
from mgenkf_torch.errors import InputError
from mgenkf_torch.models.members import Job, MemberModel
from mgenkf_torch.numerics.model import Model, Parameters, WatchedParameters
from mgenkf_torch.numerics.space import Space


def _called(
    function: Callable[..., Any], names: Sequence[str], state: Any, parameters: Parameters, start: float, stop: float
) -> tuple[Any, list[Any], set[str]]:
    """The function's new state, its outputs of those `names`, and the parameters that it did not read."""
    watched, wanted = WatchedParameters(parameters), tuple(state.shape)
    try:
        result, outputs = function(state, watched, start, stop), dict[str, Any]()
    except TypeError as error:
        if str(error) not in {f"'{kind}' object is not callable" for kind in ("Tensor", "float", "numpy.ndarray")}:
            raise
        raise InputError(
            "the model function calls a number as a function; make that parameter a Law, and before you take "
            "a twin's readings yourself, call estimator.check_source(twin)"
        ) from error
    if names:
        if not (isinstance(result, tuple) and len(result) == 2 and all(name in result[1] for name in names)):
            raise InputError(f"the model function must return the state and a dict of {', '.join(names)}; return both")
        result, outputs = result
    if getattr(result, "shape", None) != wanted:
        what = tuple(result.shape) if hasattr(result, "shape") else type(result).__name__
        raise InputError(f"the model function returned {what} for a state of shape {wanted}; return the new state")
    return result, [outputs[name] for name in names], parameters.keys() - watched.read


def _member_advanced(*arguments: Any) -> tuple[np.ndarray, set[str]]:
    result, outputs, unread = _called(*arguments)
    if any(np.size(each) != 1 for each in outputs):
        raise InputError("an output of the model function is not one number; give each a name of its own")
    # Copied at once, as the function may reuse its buffer for the next member.
    return np.concatenate([as_array(each).ravel() for each in (result, *outputs)]), unread


def _names(outputs: Sequence[str]) -> list[str]:
    return [outputs] if isinstance(outputs, str) else list(outputs)


def _takes_member(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
        # Binding fails if `member` is only the name of one of the four usual arguments.
        signature.bind(None, None, None, None, member=0)
    except (TypeError, ValueError):
        return False
    return "member" in signature.parameters


class _FunctionModel(Model):
    _first_call = True
    laws = None
    outputs: list[str]

    def _point_out(self, unread: set[str]) -> None:
        # Only a warning, as the function may read a parameter at later times.
        for name in sorted(unread) if self._first_call else ():
            warnings.warn(f"the model function did not read parameter '{name}'; use it or remove it", stacklevel=2)
        self._first_call = False


class TorchModel(_FunctionModel):
    """`function(state, parameters, start, stop)` advances a whole ensemble `(..., member, *grid.shape)`.

    Parameters broadcast against the state. The function gets copies, and what it returns is copied.
    Say `autonomous` if only `stop - start` matters: the inner loops then run many windows in one call.
    With `outputs` it returns the state and a dict of those names, each a number per member that a sensor can read.
    """

    def __init__(
        self, function: Callable[..., Any], grid: Space, *, autonomous: bool = False, outputs: Sequence[str] = ()
    ) -> None:
        self._function, self.grid, self.autonomous, self.outputs = function, grid, autonomous, _names(outputs)

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        return self.advance_with_outputs(state, parameters, start, stop)[0]

    def advance_with_outputs(
        self, state: Tensor, parameters: Parameters, start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        copies = {name: each.clone() if hasattr(each, "clone") else each for name, each in parameters.items()}
        result, outputs, unread = _called(self._function, self.outputs, state.clone(), copies, start, stop)
        self._point_out(unread)
        return as_tensor(result, state), {
            name: as_tensor(each, state) for name, each in zip(self.outputs, outputs, strict=True)
        }


class NumpyModel(_FunctionModel, MemberModel):
    """A black box without gradients: `function(state, parameters, start, stop)` advances one member.

    The state is a float64 array of the grid's shape, and a parameter is a float, or a field's array. A function with a
    further argument `member` also gets the member's number, which is the same in every cycle.

    Members run through `executor`, any `concurrent.futures.Executor`. One that raises is redrawn, with a
    warning. Say `rewindable=False` if the solver keeps a history of its own and can only go forward.
    With `outputs` it returns the state and a dict of those names, each a number that a sensor can read.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        grid: Space,
        *,
        executor: Executor | None = None,
        rewindable: bool = True,
        outputs: Sequence[str] = (),
    ) -> None:
        super().__init__(grid, executor=executor, rewindable=rewindable)
        self._function, self._takes_member, self.outputs = function, _takes_member(function), _names(outputs)

    def job(self, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float) -> Job:
        function = functools.partial(self._function, member=member) if self._takes_member else self._function
        return functools.partial(_member_advanced, function, self.outputs, state, parameters, start, stop)

    def state_from(self, result: tuple[np.ndarray, set[str]]) -> np.ndarray:
        state, unread = result
        self._point_out(unread)
        return state


class ExternalModel(Model):
    """Stands for a solver that owns its time loop and hands its states over through `exchange`."""

    rewindable = False
    laws = None

    def __init__(self, grid: Space) -> None:
        self.grid = grid
        self.handed: tuple[float, Tensor] | None = None

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        if self.handed is None or self.handed[0] != stop:
            raise InputError("an external model cannot be run from here; hand its states over with exchange")
        return self.handed[1].reshape(state.shape)

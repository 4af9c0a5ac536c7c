"""What a filter needs of a simulation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array, dimension_names
from mgenkf_torch.errors import InputError, require, require_kind
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.space import Space

Value = float | Tensor
Parameters = Mapping[str, Value]
Coefficient = float | str
"""A number, or the name of a parameter."""
FieldSource = Any
"""A number, an array of the grid's shape, or a function of the node positions (a tensor per axis)."""


def value_of(coefficient: Coefficient, parameters: Parameters) -> Value:
    if not isinstance(coefficient, str):
        return coefficient
    try:
        return parameters[coefficient]
    except KeyError:
        raise InputError(f"the model uses '{coefficient}', which has no value; add it to parameters") from None


class WatchedParameters(dict[str, Value]):
    """Parameters that remember which of them were read."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Value:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)

    def __missing__(self, name: str) -> Value:
        raise InputError(f"the model uses '{name}', which has no value; add it to parameters")

    def __iter__(self) -> Iterator[str]:
        self.read.update(self.keys())
        return super().__iter__()

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]


def refuse_unused(parameters: Parameters, used: Iterable[object]) -> None:
    """A parameter without effect would still be "estimated", from chance correlations."""
    for name in sorted(parameters.keys() - set(used)):
        raise InputError(f"the model never uses parameter '{name}'; name it in a coefficient or remove it")


def check_laws(model: "Model", laws: Collection[str], others: Collection[str]) -> None:
    """The names of the parameters that are functions, and of the rest, must suit the model."""
    if model.laws is None:
        return
    for name in sorted(set(laws) - set(model.laws)):
        takes = f"only {', '.join(model.laws)}" if model.laws else "none"
        raise InputError(
            f"'{name}' is a law, and this {type(model).__name__} calls {takes}; "
            "give a number's prior, or call it in an Equation, a TorchModel or a NumpyModel"
        )
    for name in sorted(set(others) & set(model.laws)):
        raise InputError(f"the model calls '{name}' as a function; give it a Law, or a known function")


def split_interval(duration: float, dt: float, start: Any = 0.0) -> tuple[int, float]:
    """The fewest equal steps no longer than `dt`, and their length.

    Give the interval's `start` (or an array of starts), so that the rounding of a late clock adds no step.
    """
    ratio = duration / dt
    if ratio < 0:
        raise InputError(f"cannot advance by {duration:g}; the stop time must not precede the start")
    excess = abs(ratio - round(ratio))
    if excess < 1e-6 or excess * dt <= clock_rounding(start, duration):
        return round(ratio), dt
    return math.ceil(ratio), duration / math.ceil(ratio)


class Model(ABC):
    """Anything that advances a state over an interval, given named per-member parameters."""

    grid: Space
    dt: float | None = None
    """The longest time step, if the model has one."""

    differentiable = True
    autonomous = False
    """Whether only the length of an interval matters, not when it starts."""
    non_negative: Collection[str] = ()
    """The parameters that make no sense below zero. A filter keeps them from it."""
    own_threads = False
    """Whether it shares its work among threads by itself, without torch."""
    rewindable = True
    """Whether it can be started again from an earlier time. A solver that keeps its own history cannot."""
    runs_programs = False
    """Whether each call starts processes, so that none should be made ahead of need."""
    keeps_files = False
    """Whether it goes on from files of its own, which hold more than the state."""
    own_initial: np.ndarray | None = None
    """The first state that it brings along, from which a run starts unless it is given another."""
    first_state_parameters: Collection[str] = ()
    """Those that `prepared` builds the first state from. It keeps what a state has beyond `own_initial`."""
    outputs: Collection[str] = ()
    """The names of the numbers that `advance_with_outputs` gives beside the state, for sensors to read."""
    laws: Collection[str] | None = ()
    """The parameters that it calls as functions, or `None` if it cannot tell."""
    advances_through = False
    """Whether it has `advance_flat_through`, which spares it the overhead of a call for each interval."""
    awaits_step = False
    """Whether it was built without a time step, and has not yet been used."""

    def __init_subclass__(cls) -> None:
        # `close` is the released name of `relax`; a subclass may define either.
        for defined, other in (("relax", "close"), ("close", "relax")):
            if defined in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[defined])

    @property
    def accepts_many_starts(self) -> bool:
        """Whether `advance_by` takes an array of start times, one per entry of the state's first axis."""
        return self.autonomous

    @property
    def costly(self) -> bool:
        """Whether a filter's defaults should spare its runs."""
        return self.runs_programs or self.grid.constrained

    def may_be_chaotic(self, parameters: Parameters) -> bool:
        return True

    @abstractmethod
    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        """The state at `stop`, as a new tensor.

        `state` is `(*batch, member, *grid.shape)`. A parameter is a number or a tensor that
        broadcasts against the state.
        """

    def advance_with_outputs(
        self, state: Tensor, parameters: Parameters, start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """As `advance`, with each of the `outputs` at `stop`, `(*batch, member)`."""
        return self.advance(state, parameters, start, stop), {}

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        if not self.autonomous:
            return self.advance(state, parameters, start, start + duration)
        # Counted from zero, the model could no longer tell the clock's rounding from a part of a step.
        if self.dt and (split := split_interval(duration, self.dt, start)) != split_interval(duration, self.dt):
            duration = math.prod(split)
        return self.advance(state, parameters, 0.0, duration)

    def steady(self, state: Tensor, parameters: Parameters) -> Tensor | None:
        """The steady state, if the model has a better way to it than marching from `state`."""
        return None

    def relax(self, state: Tensor, parameters: Parameters, updated: bool) -> tuple[Tensor, dict[str, Tensor]]:
        """An implicit solver's iterations on the fine run after an interval, and their residuals."""
        return state, {}

    close = relax

    def prepared(self, state: Tensor, parameters: Parameters, time: float) -> Tensor:
        """A first state made fit to start from, for example with its boundary values in place."""
        return state

    def check(self, state: Tensor, parameters: Parameters) -> None:
        """Raise `InputError` if a run from this ensemble cannot work. By default all can."""
        return None

    def check_span(self, start: float, stop: float) -> None:
        """Raise `InputError` if the model's data does not cover these times."""
        return None

    def suitable_step(self, state: Tensor, parameters: Parameters, coarse_dx: float, corrected: bool) -> float | None:
        """A stable and accurate step for these members, if the model can tell. A `corrected` one needs more room."""
        return None

    def settle_step(self, state: Tensor, parameters: Parameters, coarse_dx: float) -> None:
        if self.awaits_step:
            self.use_step(self.suitable_step(state, parameters, coarse_dx, False))

    def use_step(self, dt: float | None) -> None:
        self.dt, self.awaits_step = dt, False

    def halved(self, dt: float) -> "Model | None":
        """The same model with half as many cells along each axis, if it can be built."""
        return None

    def apart(self, role: str) -> "Model":
        """The model for one more run, which must not go on from the files of the others."""
        return self

    def prepared_flat(self, state: Tensor, parameters: Mapping[str, Tensor], time: float) -> Tensor:
        return self.prepared(*unflattened(self.grid, state, parameters), time).reshape(state.shape)

    def advance_flat(self, state: Tensor, parameters: Mapping[str, Tensor], start: float, stop: float) -> Tensor:
        """`advance` for the filters' flat fields, with parameters `(*batch, member, 1 or site)`."""
        if len(self.grid.shape) == 1:
            return self.advance(state, parameters, start, stop)
        return self.advance(*unflattened(self.grid, state, parameters), start, stop).reshape(state.shape)

    def advance_flat_through(
        self, state: Tensor, parameters: Mapping[str, Tensor], times: np.ndarray, added: Tensor | None
    ) -> Tensor:
        """From the first of the `times`, the states at the others along a new axis. Each gets what is `added`."""
        raise NotImplementedError

    def advance_flat_with_outputs(
        self, state: Tensor, parameters: Mapping[str, Tensor], start: float, stop: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if not self.outputs:
            return self.advance_flat(state, parameters, start, stop), {}
        advanced, outputs = self.advance_with_outputs(*unflattened(self.grid, state, parameters), start, stop)
        for name in self.outputs:
            require(
                name in outputs and outputs[name].numel() == math.prod(state.shape[:-1]),
                f"the model did not give its output '{name}' as one number for each member; return it so",
            )
        return advanced.reshape(state.shape), {
            name: outputs[name].reshape(*state.shape[:-1], 1) for name in self.outputs
        }


def require_model(name: str, model: Any) -> None:
    require_kind(name, model, Model, "TorchModel(function, grid)")


def unflattened(grid: Space, state: Tensor, parameters: Mapping[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
    def shaped(value: Tensor) -> Tensor:
        own = grid.sites.shape if is_varying(value) and len(grid.shape) > 1 else value.shape[-1:]
        return value.unflatten(-1, (*(1,) * (len(grid.shape) - len(own)), *own))

    return state.unflatten(-1, grid.shape), {name: shaped(value) for name, value in parameters.items()}


def prepared_flat(model: Model, state: Tensor, parameters: Mapping[str, Tensor], time: float) -> Tensor:
    """A first state, put in order by its model, and checked."""
    shaped, named = unflattened(model.grid, state, parameters)
    model.settle_step(shaped, named, model.grid.cell_size)
    shaped = model.prepared(shaped, named, time)
    model.check(shaped.detach(), named)
    return shaped.reshape(state.shape)


def first_field(initial: FieldSource, model: Model) -> Tensor:
    """`flat_field` of `initial`, or without that of the model's own."""
    initial = model.own_initial if initial is None else initial
    require(initial is not None, "initial is missing, and the model has no first state of its own; give one")
    return flat_field(initial, model.grid)


def coarse_first_field(field: Tensor, fine: Model, coarse: Model, restrict: Callable[[Tensor], Tensor]) -> Tensor:
    """A model that builds its first state would take the difference between the grids for noise, and keep it."""
    if not coarse.first_state_parameters or fine.own_initial is None:
        return restrict(field)
    return first_field(None, coarse).to(field) + restrict(field - first_field(None, fine).to(field))


def is_varying(value: Any) -> bool:
    """Whether a parameter's value is a field."""
    return isinstance(value, Tensor) and value.shape[-1:] not in ((), (1,))


def refuse_fields(parameters: Parameters, names: Iterable[str], role: str) -> None:
    for name in sorted(name for name in names if is_varying(parameters.get(name))):
        raise InputError(f"'{name}' is a field, and {role} takes one number; drop its correlation length")


Naming = Callable[[Tensor, Space], dict[str, Tensor]]
"""From the columns that a filter estimates to the parameters of a model on that grid."""


def named_columns(names: Sequence[str], values: Tensor) -> dict[str, Tensor]:
    """`(..., parameter)` as one `(..., 1)` tensor per name."""
    if len(names) == 1:
        return {names[0]: values}
    return {name: values[..., column : column + 1] for column, name in enumerate(names)}


def in_grid_order(values: Any, grid: Space) -> np.ndarray:
    """`as_array`, with an xarray object's axes `variable`, `x`, `y` and `z` in the grid's order and direction."""
    names = dimension_names(values)
    if not names or tuple(map(len, grid.output_axes.values())) != grid.shape:
        return as_array(values)
    dims, spatial = list(grid.output_axes), sorted(set(names) & set("xyz"))
    if len(spatial) == grid.dimensions and "x" in dims:
        # A plane may be called (x, z).
        dims[-len(spatial) :] = spatial
    for name, own in zip(names, values.dims, strict=True):
        if name in spatial and own in getattr(values, "coords", ()):
            values = values.sortby(own)
    return as_array(values, dims)


def flat_field(source: FieldSource | Callable[..., Tensor], grid: Space, name: str = "initial") -> Tensor:
    """Evaluate a field on a grid, as `(*leading, grid.size)` float64 on the host."""

    def given_copies(*positions: Tensor) -> Any:
        return source(*(axis.clone() for axis in positions))

    try:
        values = grid.evaluated(given_copies if callable(source) else source, name)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} failed ({error}); it must take one tensor of all positions per axis") from error
    if isinstance(values, Tensor) and not values.is_complex():
        field = values.cpu().double().clone()
    else:
        field = torch.from_numpy(in_grid_order(values, grid))
    if field.ndim == 0:
        field = field.expand(grid.shape)
    require(
        field.shape[-len(grid.shape) :] == grid.shape,
        f"{name} has shape {tuple(field.shape)} and the grid {grid.shape}; "
        "give a number, a function of position or an array of the grid's shape",
    )
    require(field.isfinite().all(), f"{name} holds NaN or infinity, or is masked; give finite values")
    return field.flatten(-len(grid.shape)).contiguous()

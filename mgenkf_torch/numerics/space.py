"""State spaces: what each entry of a flat state is, and where it lies."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require

VELOCITIES, FORCES = ("u", "v", "w"), ("force_x", "force_y", "force_z")
"""With `p`, the names of a flow's variables."""

LinearMap = Callable[[Tensor], Tensor]
"""Acts on the last axis."""


@dataclass(frozen=True, eq=False)
class Variable:
    """One named part of a state.

    It lies on the lattice of `axes`, or else at the scattered `places`. `typical` is its usual size, where
    that is known beforehand. `mask` is false where it has no meaning, as in a solid. A `derived` variable
    follows from the others, as pressure does from velocity: the model writes it and never reads it.

    Every update keeps it between `lower` and `upper`. The integral of a `conserved` one changes only as far as the
    members differ in it. The variables of one `mixture` are shares that sum to one. A `delicate` one does not bear
    being added to, as at an interface or a shock: it gets no noise, and by default a filter then updates only the
    parameters.
    """

    name: str
    axes: tuple[np.ndarray, ...] = ()
    places: np.ndarray | None = None
    typical: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    mask: np.ndarray | None = None
    derived: bool = False
    conserved: bool = False
    mixture: str | None = None
    delicate: bool = False

    def __post_init__(self) -> None:
        require(self.lower < self.upper, f"the bounds of {self.name} are {self.lower} and {self.upper}; swap them")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes)) if self.places is None else (len(self.places),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def points(self) -> np.ndarray:
        """`(entry, dimension)`."""
        return lattice_points(self.axes) if self.places is None else self.places


def lattice_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


class Space(ABC):
    """A flat state is the variables of `layout`, one after another. A model sees it in the form `shape`."""

    layout: tuple[Variable, ...]
    shape: tuple[int, ...]
    size: int
    domain: np.ndarray
    """`(dimension, 2)`."""
    periodic: tuple[bool, ...]
    constrained = False
    """Whether `admissible` changes anything."""

    @abstractmethod
    def sampler(self, positions: np.ndarray, variables: np.ndarray) -> LinearMap:
        """From flat fields to the numbered `variables` at `positions`, `(point, dimension)`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain values that tell this space from another."""

    @property
    def units(self) -> np.ndarray:
        """A number for each variable, the same for those that share a unit."""
        return np.arange(len(self.layout))

    def admissible(self, field: Tensor) -> Tensor:
        """The nearest flat field or increment that meets the space's linear constraints."""
        return field

    def perturbable(self) -> np.ndarray:
        """The entries that noise may change."""
        return np.concatenate(
            [np.full(each.size, not each.derived) & (True if each.mask is None else each.mask) for each in self.layout]
        )

    def check_sensors(self, positions: np.ndarray, variables: np.ndarray) -> None:
        """Raise `InputError` if a sensor inside the domain still cannot be read. By default all can."""
        return None

    def evaluated(self, source: Any, name: str) -> Any:
        """A user's function of position or array, in the form `shape`."""
        return source(*torch.from_numpy(self.layout[0].points).T) if callable(source) else source

    @property
    def sites(self) -> Variable:
        """Where a model is given the values of a field parameter."""
        return self.layout[0]

    @property
    def site_volumes(self) -> np.ndarray:
        """What each of the `sites` stands for in an integral."""
        return np.full(self.sites.size, self.lengths.prod() / self.sites.size)

    @property
    def delicate(self) -> list[str]:
        """The names of the variables that are."""
        return [variable.name for variable in self.layout if variable.delicate]

    @property
    def dimensions(self) -> int:
        return len(self.domain)

    @property
    def lengths(self) -> np.ndarray:
        return self.domain[:, 1] - self.domain[:, 0]

    @property
    def cell_size(self) -> float:
        """The usual distance between entries."""
        return float((self.lengths.prod() / self.layout[0].size) ** (1 / self.dimensions))

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.layout]

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [variable.size for variable in self.layout]

    @functools.cached_property
    def evolved(self) -> int:
        """How many entries lead the state before the derived variables."""
        return sum(variable.size for variable in self.layout if not variable.derived)

    @property
    def coordinates(self) -> np.ndarray:
        """The position of each entry of a flat field."""
        return np.concatenate([variable.points for variable in self.layout])

    @property
    def entry_variables(self) -> np.ndarray:
        """The variable of each entry of a flat field."""
        return np.repeat(np.arange(len(self.layout)), self.sizes)

    def split(self, field: Tensor) -> tuple[Tensor, ...]:
        """A flat field as one flat view per variable."""
        return field.split_with_sizes(self.sizes, -1)

    def fields(self, state: Tensor) -> dict[str, Tensor]:
        """Each variable of a state `(..., *shape)` by name, in its own shape."""
        require(
            state.shape[-len(self.shape) :] == self.shape,
            f"the state has shape {tuple(state.shape)}; give one that ends with {self.shape}",
        )
        parts = zip(self.layout, self.split(state.flatten(-len(self.shape))), strict=True)
        return {variable.name: part.unflatten(-1, variable.shape) for variable, part in parts}

    def per_variable(self, field: Tensor, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """`reduce` takes away the last axis of each variable; the results are stacked in its place."""
        return torch.stack([reduce(part) for part in self.split(field)], -1)

    def per_entry(self, values: Tensor) -> Tensor:
        """`(..., variable)` repeated to `(..., entry)`."""
        columns = zip(values.split(1, -1), self.sizes, strict=True)
        return torch.cat([column.expand(*values.shape[:-1], size) for column, size in columns], -1)

    def one_per_variable(self, name: str, setting: Any) -> np.ndarray:
        """From one number for all, or one for each variable that the model evolves. Derived ones get NaN."""
        values, count = as_array(setting), sum(not variable.derived for variable in self.layout)
        require(
            values.shape in ((), (count,)), f"{name} has {values.size} entries; give one, or one per variable ({count})"
        )
        return np.r_[np.broadcast_to(values, count), np.full(len(self.layout) - count, np.nan)]

    def extents(self, lowest: Tensor, highest: Tensor) -> Tensor:
        """What each variable's thresholds are relative to: its typical size, its range, or its level if uniform."""
        level, typical = torch.maximum(lowest.abs(), highest.abs()), [each.typical or 0.0 for each in self.layout]
        measured = torch.where(highest - lowest > 100 * torch.finfo(level.dtype).eps * level, highest - lowest, level)
        return torch.maximum(measured, level.new_tensor(typical)) if any(typical) else measured

    def variable_numbers(self, variables: np.ndarray) -> np.ndarray:
        """From numbers or names."""
        names = self.names
        numbers = dict(zip(names, range(len(names)), strict=True)) | {str(each): each for each in range(len(names))}
        distinct, which = np.unique(variables.astype(str), return_inverse=True)
        for each in distinct:
            require(
                each in numbers,
                f"a sensor reads a variable that the grid lacks ({each}); use 0 to {len(names) - 1}"
                + f", or {', '.join(names)}" * (names[0] != "0"),
            )
        return np.array([numbers[each] for each in distinct], dtype=np.int64)[which]

    @property
    def output_axes(self) -> dict[str, np.ndarray]:
        """The axes of a field in results: `variable` if there are several, then those of space."""
        first, count = self.layout[0], len(self.layout)
        labels = np.arange(count) if self.names == list(map(str, range(count))) else np.array(self.names)
        places = dict(zip("xyzw", first.axes, strict=False)) or {"cell": np.arange(first.size)}
        return ({"variable": labels} if count > 1 else {}) | places

    def for_output(self, field: Tensor) -> Tensor:
        """A flat field on the `output_axes`, flat again."""
        return field

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value}' for key, value in self.describe().items())})"


def checked_domain(domain: Any) -> np.ndarray:
    bounds = np.atleast_2d(np.array(domain, dtype=np.float64))
    require(
        bounds.shape[1:] == (2,) and np.isfinite(bounds).all() and (bounds[:, 1] > bounds[:, 0]).all(),
        f"domain is {domain}; give (start, stop) with start < stop, or one such pair per axis",
    )
    return bounds

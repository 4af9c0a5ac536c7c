"""The declaration of a finite-difference scheme, which every back end executes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Parameters, Value
from mgenkf_torch.numerics.stencil import Term

Declaration = TypeVar("Declaration")


def for_arrays_too(function: Declaration) -> Declaration:
    """Marks a function of the parameters that takes NumPy arrays as well, which are far quicker when small."""
    vars(function)["takes_arrays"] = True
    return function


def takes_arrays(function: object) -> bool:
    return getattr(function, "takes_arrays", False)


@dataclass(frozen=True)
class Adjustable:
    """A term that a correction may scale by a factor between `lower` and `upper` at each node.

    `scale` is a change of that factor that counts as large; by default, the whole range.
    """

    term: Term
    lower: Value
    upper: Value
    scale: float | None = None


@dataclass(frozen=True)
class Scheme:
    """One step is `u + Σ terms`, followed by the boundary conditions.

    `terms(parameters, dx, dt)` lists the terms. `left` and `right` stay `None` on a periodic grid.
    `adjustable(parameters, dx, dt)` names the terms that a Legendre correction may add.
    """

    terms: Callable[[Parameters, float, float], Sequence[Term]]
    left: Boundary | None = None
    right: Boundary | None = None
    adjustable: Callable[[Parameters, float, float], Mapping[str, Adjustable]] | None = None

"""The declaration of a finite-difference scheme, which every back end executes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Parameters, Value
from mgenkf_torch.numerics.stencil import Term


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

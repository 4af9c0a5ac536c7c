"""Finite-difference stencils and the terms built from them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mgenkf_torch.devices import beside
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.model import Value

Stencil = tuple[tuple[int, float], ...]

CENTRED_DIFFERENCE = {-1: -0.5, 1: 0.5}
SECOND_DIFFERENCE = {-1: 1.0, 0: -2.0, 1: 1.0}
UPWIND_THIRD_DIFFERENCE = {-2: -1.0, -1: 3.0, 0: -3.0, 1: 1.0}


@dataclass(frozen=True)
class Term:
    """Adds `coefficient * Σ weight * u[j + offset]` to `u[j]` in each step.

    `stencil` maps offsets to weights. The coefficient is a number, or a tensor per member
    `(..., 1)`, per node `(..., nodes)` or both. `times_field` multiplies the term by `u[j]`.
    """

    stencil: Mapping[int, float]
    coefficient: Value
    times_field: bool = False


class TermShape(NamedTuple):
    """A term without its coefficient: all that a compiled kernel depends on."""

    stencil: Stencil
    times_field: bool


def merged(terms: Iterable[Term]) -> dict[TermShape, Value]:
    """Add up the coefficients of terms that share a stencil."""
    total: dict[TermShape, Value] = {}
    for term in terms:
        shape = TermShape(tuple(sorted(term.stencil.items())), term.times_field)
        own, earlier = term.coefficient, total.get(shape)
        total[shape] = own if earlier is None else beside(earlier, own) + beside(own, earlier)
    return total


def reach(shapes: Iterable[TermShape]) -> tuple[int, int]:
    """How many nodes the stencils extend to the left and to the right, at least one each."""
    entries = [entry for shape in shapes for entry in shape.stencil]
    require(
        entries and all(isinstance(offset, int) and math.isfinite(weight) for offset, weight in entries),
        "a scheme needs at least one term, each with a stencil of whole offsets and finite weights",
    )
    offsets = [offset for offset, _ in entries]
    return max(1, -min(offsets)), max(1, max(offsets))

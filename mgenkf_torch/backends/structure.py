"""The part of a scheme that stays the same from call to call, and so can be compiled."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.boundaries import GHOST_POINTS, Outlet
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.scheme import Scheme
from mgenkf_torch.numerics.stencil import TermShape, reach


class Structure(NamedTuple):
    terms: tuple[TermShape, ...]
    per_node: tuple[bool, ...]
    periodic: bool
    outlets: tuple[int, int]
    """The points each end is extrapolated from; 0 for a prescribed end."""

    @property
    def reach(self) -> tuple[int, int]:
        return reach(self.terms)

    @property
    def nonlinear(self) -> bool:
        return any(shape.times_field for shape in self.terms)


@functools.cache
def fewest_nodes(structure: Structure) -> int:
    return max(GHOST_POINTS, *structure.reach, max(structure.outlets) + 2)


def structure_of(scheme: Scheme, terms: Mapping[TermShape, Value], nodes: int) -> Structure:
    widths = [(getattr(value, "shape", None) or (1,))[-1] for value in terms.values()]
    for width in widths:
        if width not in (1, nodes):
            raise InputError(
                f"a term's coefficient has {width} entries on its last axis; "
                f"give 1 (as in (member, 1)) or one per node ({nodes})"
            )
    left, right = (end.points if isinstance(end, Outlet) else 0 for end in (scheme.left, scheme.right))
    return Structure(tuple(terms), tuple(width > 1 for width in widths), scheme.left is None, (left, right))

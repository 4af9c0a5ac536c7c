"""Stencils as sums of repeated differences, which a loop over nodes can carry from one node to the next.

Each order of difference then costs one subtraction a node, however many terms use it.
"""

import itertools
from collections.abc import Callable, Sequence

from mgenkf_torch.numerics.stencil import Stencil

Factored = tuple[int, Stencil]
"""An order m, and the weights of the m-th forward differences by their first node."""


def factored(stencil: Stencil) -> Factored:
    """Weights that sum to zero act on differences, with their running sums as weights."""
    given = dict(stencil) or {0: 0.0}
    first = min(given)
    weights, order = [given.get(offset, 0.0) for offset in range(first, max(given) + 1)], 0
    rounding = 1e-15 * sum(map(abs, weights))
    while len(weights) > 1 and abs(sum(weights)) <= rounding:
        weights, order = [-each for each in itertools.accumulate(weights[:-1])], order + 1
    return order, tuple((first + index, weight) for index, weight in enumerate(weights) if weight)


def name_of(order: int, offset: int) -> str:
    return f"{f'd{order}' if order else 'u'}_{'m' if offset < 0 else 'p'}{abs(offset)}"


def carried(terms: Sequence[Factored], read: Callable[[str, int], str]) -> tuple[list[str], list[str]]:
    """The lines before the loop over `i`, and those that begin each turn. `read(index, offset)` loads a node."""
    used = [(0, 0), *((order, offset) for order, stencil in terms for offset, _ in stencil)]
    first, last = min(offset for _, offset in used), max(order + offset for order, offset in used)
    before, each = [], []
    for order in range(max(used)[0] + 1):
        names = [name_of(order, offset) for offset in range(first, last - order + 1)]
        lower = [name_of(order - 1, offset) for offset in range(first, last - order + 2)]
        values = [f"{right} - {left}" for left, right in itertools.pairwise(lower)]
        starts = values[1:] if order else [read("left_end", offset) for offset in range(first, last)]
        before += [f"{name} = {value}" for name, value in zip(names[1:], starts, strict=True)]
        each.append(f"{', '.join(names)} = {', '.join([*names[1:], values[-1] if order else read('i', last)])}")
    return before, each

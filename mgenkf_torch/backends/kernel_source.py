"""Writes the Numba source that advances a whole interval of one scheme structure.

A work row holds `tile` members, interleaved node by node. With `tile = 1` a vector spans nodes,
which suits long rows; with `tile = lanes` it spans members, so that short rows and their
boundaries vectorise too.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

from mgenkf_torch.backends.structure import Structure
from mgenkf_torch.numerics.boundaries import Outlet, ghost_weights
from mgenkf_torch.numerics.stencil import Stencil

HEADER = """import numpy as np
from numba import njit

from mgenkf_torch.kernels.cache import cached
from mgenkf_torch.kernels.simd import VECTOR_BYTES, load, store


@njit(inline="always")
def aligned_zeros(size, like):
    raw = np.zeros(size + VECTOR_BYTES, like.dtype)
    skip = (-np.intp(raw.ctypes.data)) % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


@cached(njit, nogil=True, error_model="numpy", fastmath={"contract"})
"""
Factored = tuple[int, Stencil]
"""An order m, and the weights of the m-th forward differences by their first node."""


def indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def weighted_sum(pairs: Iterable[tuple[float, str]]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(float(weight))!r} * '}{name}"
        for weight, name in sorted(pairs, key=lambda pair: pair[0] != 1)
    ]
    text = " ".join(parts)
    return text[2:] if text.startswith("+") else f"0.0 {text}"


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
    """The lines before the loop over `i`, and those that begin each turn. `read(index, offset)` loads a node.

    Differences are carried from one node to the next, so each order costs one subtraction, however many terms use it.
    """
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


def neighbour(offset: int) -> str:
    return name_of(0, offset)


class KernelWriter:
    """The pieces of a kernel, for one structure and one memory layout."""

    def __init__(self, structure: Structure, lanes: int, tile: int) -> None:
        self.structure, self.lanes, self.tile = structure, lanes, tile
        # Room for ghost nodes, in whole vectors so that node 0 stays aligned.
        self.margin = -(-max(structure.reach) * tile // lanes) * lanes
        self.offsets = sorted({0} | {offset for shape in structure.terms for offset, _ in shape.stencil})
        self.coefficients = [f"c{index}" for index in range(len(structure.terms))]
        ends = zip(("left", "right"), structure.outlets, strict=True)
        self.prescribed = [] if structure.periodic else [side for side, points in ends if not points]

    def place(self, side: str, inwards: int) -> str:
        """The index of the node `inwards` from one end."""
        return f"{side}_end + {inwards * self.tile * (1 if side == 'left' else -1)}"

    def read(self, row: str, index: str) -> str:
        return f"{row}[{index}]" if self.tile == 1 else f"load({row}, {index})"

    def write(self, row: str, index: str, value: str) -> str:
        return f"{row}[{index}] = {value}" if self.tile == 1 else f"store({row}, {index}, {value})"

    def ghost_rules(self) -> list[tuple[str, list[tuple[float, str]]]]:
        """Each ghost node's index, with the weights and indices that it is made from."""
        rules = []
        for side, other, extent in zip(("left", "right"), ("right", "left"), self.structure.reach, strict=True):
            for distance in range(1, extent + self.structure.periodic):
                if self.structure.periodic:
                    sources = [(1.0, self.place(other, distance - 1))]
                else:
                    sources = [(w, self.place(side, node)) for node, w in enumerate(ghost_weights(distance))]
                rules.append((self.place(side, -distance), sources))
        return rules

    def outlet_rules(self) -> list[tuple[str, list[tuple[float, str]]]]:
        return [
            (
                self.place(side, 0),
                [(w, self.place(side, node)) for node, w in enumerate(Outlet(points).weights, 1)],
            )
            for side, points in zip(("left", "right"), self.structure.outlets, strict=True)
            if points
        ]

    def applied(self, row: str, rules: list[tuple[str, list[tuple[float, str]]]]) -> list[str]:
        return [
            self.write(row, target, weighted_sum((weight, self.read(row, index)) for weight, index in sources))
            for target, sources in rules
        ]

    def difference(self, term: int, form: Factored | None = None) -> str:
        """The stencil's sum, divided by `self.scale(term)`."""
        order, stencil = form or (0, self.structure.terms[term].stencil)
        return f"({weighted_sum((weight / self.scale(term), name_of(order, offset)) for offset, weight in stencil)})"

    def scale(self, term: int) -> float:
        """A weight shared by the whole stencil moves into the coefficient, out of the inner loop."""
        sizes = {abs(weight) for _, weight in self.structure.terms[term].stencil}
        return float(sizes.pop() or 1) if len(sizes) == 1 else 1.0

    def coefficient(self, term: int, index: str = "i") -> str:
        return f"load(c{term}_work, {index})" if self.structure.per_node[term] else f"c{term}_lanes"

    def neighbours(self, row: str) -> list[str]:
        return [f"{neighbour(offset)} = load({row}, i + {offset * self.tile})" for offset in self.offsets]

    def step(self, old: str, new: str, number: str) -> list[str]:
        # A vector that spans nodes shares nothing with the one before it.
        forms = [factored(shape.stencil) if self.tile > 1 else (0, shape.stencil) for shape in self.structure.terms]
        update, before, each = neighbour(0), list[str](), self.neighbours(old)
        if self.tile > 1:
            before, each = carried(forms, lambda index, offset: f"load({old}, {index} + {offset * self.tile})")
        for term, shape in enumerate(self.structure.terms):
            field = f" * {neighbour(0)}" if shape.times_field else ""
            update += f" + {self.coefficient(term)}{field} * {self.difference(term, forms[term])}"
        return [
            *self.applied(old, self.ghost_rules()),
            *before,
            # The last vector may run into the margin; nothing reads what it leaves there.
            f"for i in range(left_end, right_end + {self.tile}, {self.lanes}):",
            *indented([*each, f"store({new}, i, {update})"]),
            *(
                self.write(new, self.place(side, 0), self.read(f"{side}_work", f"({number}) * {self.tile}"))
                for side in self.prescribed
            ),
            *self.applied(new, self.outlet_rules()),
        ]

    def allocate(self) -> list[str]:
        return [
            "rows, nodes = state.shape",
            f"left_end = {self.margin}",
            f"right_end = left_end + (nodes - 1) * {self.tile}",
            f"size = (right_end // {self.lanes} + 2) * {self.lanes} + {self.margin}",
            *(f"{name}_work = aligned_zeros(size, state)" for name in self.coefficients),
            *(f"{side}_work = aligned_zeros(steps * {self.tile}, state)" for side in self.prescribed),
        ]

    def gather(self, source: str, work: str, start: str, count: str, scale: float = 1.0) -> list[str]:
        """Copy this tile's rows of `source` into a work row, unless it shares one row with the tile before."""
        lanes = range(self.tile)
        return [
            f"sharing = rows // {source}.shape[0]",
            f"if tile_start == first or (tile_start - {self.tile}) // sharing < (tile_stop - 1) // sharing:",
            *(f"    row{lane} = np.uintp(min(tile_start + {lane}, last - 1))" for lane in lanes),
            "    if sharing > 1:",
            *(f"        row{lane} //= np.uintp(sharing)" for lane in lanes),
            f"    for j in range({count}):",
            # All reads before any write, so that the writes merge into vectors.
            *(f"        lane{lane} = {scale!r} * {source}[row{lane}, np.uintp(j)]" for lane in lanes),
            *(f"        {work}[np.uintp({start} + j * {self.tile} + {lane})] = lane{lane}" for lane in lanes),
        ]

    def gather_inputs(self, first_row: str) -> list[str]:
        lines = self.gather("state", first_row, "left_end", "nodes")
        for term, name in enumerate(self.coefficients):
            count = "nodes" if self.structure.per_node[term] else "1"
            lines += self.gather(name, f"{name}_work", "left_end", count, self.scale(term))
            lines.append(f"{name}_lanes = {self.read(f'{name}_work', 'left_end')}")
        for side in self.prescribed:
            lines += self.gather(side, f"{side}_work", "0", "steps")
        return lines

    def scatter(self, work: str, target: str, start: str, count: str) -> list[str]:
        return [
            "for lane in range(tile_stop - tile_start):",
            "    row = np.uintp(tile_start + lane)",
            f"    for j in range({count}):",
            f"        {target}[row, np.uintp(j)] = {work}[np.uintp({start} + j * {self.tile} + lane)]",
        ]

    def function(self, arguments: list[str], setup: list[str], per_tile: list[str]) -> str:
        body = [
            *self.allocate(),
            *setup,
            f"for tile_start in range(first, last, {self.tile}):",
            *indented([f"tile_stop = min(tile_start + {self.tile}, last)", *per_tile]),
        ]
        names = ["first", "last", "steps", "state", *self.coefficients, *self.prescribed, *arguments]
        return HEADER + "\n".join([f"def kernel({', '.join(names)}):", *indented(body)]) + "\n"


def forward_source(structure: Structure, lanes: int, tile: int) -> str:
    """`kernel(first, last, steps, state, *coefficients, *prescribed ends, out)` advances rows first..last."""
    writer = KernelWriter(structure, lanes, tile)
    if tile > 1:
        # The nodes that a step still needs are carried along, so it can write over them.
        rows, steps = ["even"], ["for step in range(steps):", *indented(writer.step("even", "even", "step"))]
    else:
        rows = ["even", "odd"]
        steps = [
            # Two steps a turn: swapping the arrays would cost reference counting.
            "for step in range(0, steps, 2):",
            *indented(writer.step("even", "odd", "step")),
            "    if step + 1 < steps:",
            *indented(indented(writer.step("odd", "even", "step + 1"))),
        ]
    per_tile = [
        *writer.gather_inputs("even"),
        *steps,
        f"result = {rows[-1]} if steps % 2 else even",
        *writer.scatter("result", "out", "left_end", "nodes"),
    ]
    return writer.function(["out"], [f"{row} = aligned_zeros(size, state)" for row in rows], per_tile)

"""Writes a scheme out as the source of one vectorised kernel.

No name or number of the user's appears in it: they all reach the kernel as entries of its arrays.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any

from mgenkf_torch.equations.text.discretisation import Discretisation
from mgenkf_torch.equations.text.expressions import CALLS, TIME, Expr, ordered
from mgenkf_torch.equations.text.lattice import LANES
from mgenkf_torch.kernels.tracing import Program, Traced

STAGE, BOUNDARIES, RATES = range(3)
"""The parts of a kernel."""
STAGE_WEIGHTS, STATE_BUFFERS = 5, 5

_HEAD = """\
import numba
import numpy as np
from numba import types

from mgenkf_torch.kernels.cache import cached
from mgenkf_torch.kernels.simd import at_least, at_most, cosine, exponential, load, logarithm, magnitude, quotient
from mgenkf_torch.kernels.simd import root, sine, store, where_positive

REALS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)


@cached(numba.cfunc, types.void(*[REALS] * 3, *[INTEGERS] * 2, *[types.int64] * 6), error_model="numpy")
def kernel(work_, peaks_, values, sizes, edges, part, given, first, before, opening, made):
    work, peaks = numba.carray(work_, 1), numba.carray(peaks_, 1)
    size, shared, edge_count, stride0, stride1 = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
"""
_EVERYWHERE = [f"for at in range(0, size, {LANES}):"]
_ON_EDGES = ["for edge in range(edge_count):", "for at in range(edges[edge], edges[edge] + 1):"]


def _is_input(node: Expr) -> bool:
    return node.fixed or not node.args


def python_calls(scheme: Discretisation) -> list[str]:
    """The functions that keep it from being compiled."""
    return sorted({each.value for each in ordered(scheme.roots, _is_input) if each.op in CALLS and not each.fixed})


class KernelSource:
    """`values` holds a stage's weights and then the `numbers`. From `shared` on, `work` holds the `fields`."""

    def __init__(self, scheme: Discretisation, data: Sequence[Expr], dimensions: int) -> None:
        self._dimensions = dimensions
        # Numba takes longer over a name that is assigned twice.
        self._programs = (Program(f"v{count}_") for count in itertools.count())
        nodes = ordered([TIME, *scheme.roots], _is_input)
        inputs = [each for each in nodes if _is_input(each) and each.op != "state"]
        self.numbers = [each for each in inputs if each.uniform]
        self.fields: list[Expr | None] = [*[None] * len(data), *(each for each in inputs if not each.uniform)]
        """The boundary data, the inputs, and room for what is read at several nodes."""
        self._stored: dict[Expr, int] = {}
        self._room = len(self.fields)
        changed = [pair for pair in enumerate(scheme.with_values) if pair[1].op != "state"]

        def store_values(program: Program, found: list[Traced]) -> None:
            for (variable, _), value in zip(changed, found, strict=True):
                program.inside.append(f"store(work, given + {variable} * size + at, {value})")

        def store_data(program: Program, found: list[Traced]) -> None:
            program.inside += [f"store(work, shared + {n} * size + at, {each})" for n, each in enumerate(found, 1)]

        parts = {
            STAGE: self._loops(scheme.tendencies, _EVERYWHERE, _store_stage),
            BOUNDARIES: self._loops([each for _, each in changed], _ON_EDGES, store_values)
            + self._loops(data[1:], _ON_EDGES, store_data),
            RATES: self._loops(scheme.rates, _EVERYWHERE, _store_peaks),
        }
        self.text = _HEAD + "".join(
            f"    if part == {part}:\n" + "".join(f"        {line}\n" for line in lines)
            for part, lines in parts.items()
            if lines
        )

    def _loops(
        self, roots: Sequence[Expr], loops: list[str], finish: Callable[[Program, list[Traced]], None]
    ) -> list[str]:
        """What a stencil reads is worked out once, in an earlier loop."""
        depths: dict[Expr, int] = {}
        for node in ordered(roots, _is_input):
            own = [
                depths[each] + (node.op == "stencil" and not _is_input(each)) for each in node.args if each in depths
            ]
            depths[node] = 0 if _is_input(node) else max(own)
        read = dict.fromkeys(each.args[0] for each in depths if each.op == "stencil" and not _is_input(each))
        lines, self._stored = [], {}
        for depth in range(max(depths.values(), default=0)):
            program, due = (
                next(self._programs),
                [each for each in read if depths[each] == depth and not _is_input(each)],
            )
            for node, value in zip(due, self._traced(program, due), strict=True):
                self._stored[node] = self._room + len(self._stored)
                program.inside.append(f"store(work, shared + {self._stored[node]} * size + at, {value})")
            lines += program.lines(_EVERYWHERE)
        self.fields += [None] * (self._room + len(self._stored) - len(self.fields))
        finish(program := next(self._programs), self._traced(program, roots))
        return lines + program.lines(loops) if roots else []

    def _load(self, program: Program, node: Expr, axis: int = 0, offset: int = 0) -> Traced:
        if node.uniform:
            return program.value(f"values[{STAGE_WEIGHTS + self.numbers.index(node)}]", False)
        if node.op == "state":
            start = program.value(f"given + {node.value:d} * size", False)
        else:
            start = program.value(f"shared + {self._stored.get(node) or self.fields.index(node)} * size", False)
        step = f" + {offset:d}" + f" * stride{axis:d}" * (axis < self._dimensions - 1) if offset else ""
        return program.value(f"load(work, {start} + at{step})", True)

    def _traced(self, program: Program, roots: Sequence[Expr]) -> list[Traced]:
        def is_ready(node: Expr) -> bool:
            return _is_input(node) or node in self._stored

        found: dict[Expr, Any] = {}
        for node in ordered(roots, lambda each: is_ready(each) or each.op == "stencil"):
            if is_ready(node):
                found[node] = self._load(program, node)
            elif node.op == "stencil":
                axis, taps = node.value
                for offset, weight in sorted(taps, key=lambda tap: tap[1] < 0):
                    value = self._load(program, node.args[0], axis, offset)
                    if node not in found:
                        found[node] = value if weight == 1 else value * weight
                    else:
                        found[node] = found[node] - value if weight == -1 else found[node] + value * weight
            else:
                found[node] = _applied(program, node.op, *map(found.get, node.args))
        return [found[each] for each in roots]


def _applied(program: Program, op: str, first: Any, *others: Any) -> Traced:
    if op in ("add", "sub", "mul"):
        return getattr(first, f"__{op}__")(*others)
    if op == "positive":
        return program.call("max", first, sys.float_info.min)
    if op == "tanh":
        return 1.0 - program.call("divide", 2.0, program.call("exp", first + first) + 1.0)
    return program.call(op, first, *others)


def _store_stage(program: Program, tendencies: list[Traced]) -> None:
    """The first stage of a Chebyshev method keeps its tendency as the `opening` one."""
    weights = [program.value(f"values[{place}]", False) for place in range(STAGE_WEIGHTS)]
    keeps = program.value("given == first and opening != given", False)
    for variable, tendency in enumerate(tendencies):
        places = {name: f"{name} + {variable} * size + at" for name in ("first", "given", "before", "opening", "made")}
        program.inside.append(f"if {keeps}: store(work, {places['opening']}, {tendency})")
        first, latest, before, opening = (program.value(f"load(work, {each})", True) for each in [*places.values()][:4])
        made, *others = (a * b for a, b in zip(weights, (first, latest, before, tendency, opening), strict=True))
        program.inside.append(f"store(work, {places['made']}, {sum(others, made)})")


def _store_peaks(program: Program, rates: list[Traced]) -> None:
    """A rate less itself is NaN where the rate is, and that stays."""
    for place, rate in enumerate(rates):
        peak = program.value(f"load(peaks, {place * LANES})", True)
        program.inside.append(f"store(peaks, {place * LANES}, {program.call('max', peak + (rate - rate), rate)})")

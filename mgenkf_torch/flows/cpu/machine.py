"""What the kernels need of the processor beyond `simd`: transposes and barriers."""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mgenkf_torch.kernels.simd import Vector
from mgenkf_torch.native import jit_without_allocation

_SPINS_BEFORE_YIELDING = 2000
_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"
COUNTER_PITCH = 16
"""Keeps each thread's counter on a cache line of its own."""


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def transpose(_: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, target_pitch: Any) -> Any:
    """Copy a square of one vector's side, with rows `pitch` apart, so that its rows become columns."""
    vector = Vector(source.dtype)
    lanes = vector.lanes

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def row(square: Any, number: int) -> Any:
            array, first, step = square
            index = builder.add(first, builder.mul(step, step.type(number)))
            pointer = _element(context, builder, source, array, index)
            return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())

        rows = [builder.load(row(given[:3], number), align=1) for number in range(lanes)]
        woven = [lane // 2 + lanes * (lane % 2) for lane in range(2 * lanes)]
        halves = [ir.Constant(ir.VectorType(ir.IntType(32), lanes), half) for half in (woven[:lanes], woven[lanes:])]
        for _ in range(lanes.bit_length() - 1):
            pairs = zip(rows[: lanes // 2], rows[lanes // 2 :], strict=True)
            rows = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in halves]
        for number, values in enumerate(rows):
            builder.store(values, row(given[3:], number), align=1)
        return context.get_dummy_value()

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build


@intrinsic
def first_lanes(_: Any, vector: Any, count: Any) -> Any:
    """Zero from lane `count` on, whatever was there."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        counts = ir.VectorType(ir.IntType(32), vector.lanes)
        zeros = ir.Constant(counts, None)
        limit = builder.insert_element(zeros, builder.trunc(given[1], counts.element), counts.element(0))
        lanes = ir.Constant(counts, list(range(vector.lanes)))
        kept = builder.icmp_signed("<", lanes, builder.shuffle_vector(limit, limit, zeros))
        return builder.select(kept, given[0], ir.Constant(given[0].type, None))

    return vector(vector, types.intp), build


@intrinsic
def _count_up(_: Any, counters: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        one = ir.IntType(64)(1)
        return builder.atomic_rmw("add", _element(context, builder, counters, given[0], one.type(0)), one, "acq_rel")

    return types.int64(counters), build


@intrinsic
def _count(_: Any, counters: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load_atomic(_element(context, builder, counters, given[0], ir.IntType(64)(0)), "acquire", 8)

    return types.int64(counters), build


_give_way = types.ExternalFunction(_YIELD, types.int32())


@jit_without_allocation
def meet(team: tuple[np.ndarray, int, int]) -> None:
    """Wait for the other threads of a team of `(counters, rank, size)`. On a busy machine, let others run."""
    counters, rank, size = team
    if size > 1:
        own = (rank + 1) * COUNTER_PITCH
        counters[own] += size
        _count_up(counters)
        spins = 0
        while _count(counters) < counters[own]:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _give_way()


@jit_without_allocation
def share(count: int, team: tuple[np.ndarray, int, int]) -> tuple[int, int]:
    """This thread's part of `range(count)`."""
    _, rank, size = team
    return count * rank // size, count * (rank + 1) // size

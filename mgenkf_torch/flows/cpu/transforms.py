"""Orthonormal Hartley and cosine transforms of whole vectors at a time, so that no lane meets another.

Two real lines go through one complex Fourier transform, as its real and imaginary parts.
"""

from typing import NamedTuple

import numpy as np

from mgenkf_torch.kernels.simd import VECTOR_BYTES, load, store
from mgenkf_torch.native import jit_without_allocation


class Transform(NamedTuple):
    radices: np.ndarray
    order: np.ndarray
    """Which point of the line stands at each place of the Fourier transform's input."""
    place: np.ndarray
    """Where the in-place transform leaves each frequency."""
    turns: np.ndarray
    """Cosine and sine of -2π k/n."""
    weights: np.ndarray
    """Of each frequency's real and imaginary part in the real transform."""


def planned_transform(points: int, wraps: bool, dtype: np.dtype) -> Transform:
    radices, left = [], points
    for radix in (*range(3, points + 1, 2), 2, 4):
        while left % radix == 0 and (radix != 2 or left.bit_length() % 2 == 0):
            radices.append(radix)
            left //= radix
    frequencies = np.arange(points)
    place, digits, block = np.zeros(points, np.int64), frequencies, points
    for radix in radices:
        block //= radix
        place, digits = place + digits % radix * block, digits // radix
    if wraps:
        order, weights = frequencies, np.full((points, 2), points**-0.5)
    else:
        # Makhoul's reordering turns the cosine transform into a Fourier transform of the same length.
        order, angles = np.concatenate([frequencies[::2], frequencies[1::2][::-1]]), np.pi * frequencies / (2 * points)
        weights = np.stack([np.cos(angles), np.sin(angles)], 1) * np.sqrt((1 + (frequencies > 0)) / points)[:, None]
    angles = -2 * np.pi * frequencies / points
    turns = np.stack([np.cos(angles), np.sin(angles)], 1)
    return Transform(np.array(radices), order, place, turns.astype(dtype), (weights / 2).astype(dtype))


@jit_without_allocation
def _store_turned(work, at, real, imaginary, turns, turn):  # type: ignore[no-untyped-def]
    lanes = VECTOR_BYTES // work.itemsize
    cosine, sine = turns[np.uintp(turn), 0], turns[np.uintp(turn), 1]
    store(work, at, real * cosine - imaginary * sine)
    store(work, at + lanes, real * sine + imaginary * cosine)


@jit_without_allocation
def _pass_of_two(work: np.ndarray, turns: np.ndarray, blocks: int, span: int) -> None:
    lanes = VECTOR_BYTES // work.itemsize
    step = 2 * lanes * span
    for block in range(blocks):
        for j in range(span):
            at = 2 * step * block + 2 * lanes * j
            ar, ai = load(work, at), load(work, at + lanes)
            br, bi = load(work, at + step), load(work, at + step + lanes)
            store(work, at, ar + br)
            store(work, at + lanes, ai + bi)
            _store_turned(work, at + step, ar - br, ai - bi, turns, j * blocks)


@jit_without_allocation
def _pass_of_four(work: np.ndarray, turns: np.ndarray, blocks: int, span: int) -> None:
    lanes = VECTOR_BYTES // work.itemsize
    step = 2 * lanes * span
    for block in range(blocks):
        for j in range(span):
            a = 4 * step * block + 2 * lanes * j
            b, c, d = a + step, a + 2 * step, a + 3 * step
            ar, ai, cr, ci = load(work, a), load(work, a + lanes), load(work, c), load(work, c + lanes)
            br, bi, dr, di = load(work, b), load(work, b + lanes), load(work, d), load(work, d + lanes)
            even_r, even_i, odd_r, odd_i = ar + cr, ai + ci, br + dr, bi + di
            real, imaginary, turned_r, turned_i = ar - cr, ai - ci, bi - di, dr - br
            store(work, a, even_r + odd_r)
            store(work, a + lanes, even_i + odd_i)
            if j == 0:
                store(work, b, real + turned_r)
                store(work, b + lanes, imaginary + turned_i)
                store(work, c, even_r - odd_r)
                store(work, c + lanes, even_i - odd_i)
                store(work, d, real - turned_r)
                store(work, d + lanes, imaginary - turned_i)
            else:
                _store_turned(work, b, real + turned_r, imaginary + turned_i, turns, j * blocks)
                _store_turned(work, c, even_r - odd_r, even_i - odd_i, turns, 2 * j * blocks)
                _store_turned(work, d, real - turned_r, imaginary - turned_i, turns, 3 * j * blocks)


@jit_without_allocation
def _pass_of_odd(work: np.ndarray, turns: np.ndarray, blocks: int, span: int, radix: int) -> None:
    """The sums and differences of opposite points are kept behind the line."""
    lanes, points, half = VECTOR_BYTES // work.itemsize, len(turns), radix // 2
    step, spare = 2 * lanes * span, 2 * lanes * (points - 2)
    for block in range(blocks):
        for j in range(span):
            at = radix * step * block + 2 * lanes * j
            first_r, first_i = load(work, at), load(work, at + lanes)
            total_r, total_i = first_r, first_i
            for q in range(1, half + 1):
                a, b, kept = at + q * step, at + (radix - q) * step, spare + 4 * lanes * q
                ar, ai, br, bi = load(work, a), load(work, a + lanes), load(work, b), load(work, b + lanes)
                store(work, kept, ar + br)
                store(work, kept + lanes, ai + bi)
                store(work, kept + 2 * lanes, ar - br)
                store(work, kept + 3 * lanes, ai - bi)
                total_r, total_i = total_r + (ar + br), total_i + (ai + bi)
            store(work, at, total_r)
            store(work, at + lanes, total_i)
            for k in range(1, half + 1):
                even_r, even_i, odd_r, odd_i, turn = first_r, first_i, first_r * 0, first_r * 0, 0
                for q in range(1, half + 1):
                    turn += k * blocks * span
                    turn -= points * (turn >= points)
                    cosine, sine, kept = turns[np.uintp(turn), 0], turns[np.uintp(turn), 1], spare + 4 * lanes * q
                    even_r, even_i = even_r + load(work, kept) * cosine, even_i + load(work, kept + lanes) * cosine
                    odd_r = odd_r + load(work, kept + 2 * lanes) * sine
                    odd_i = odd_i + load(work, kept + 3 * lanes) * sine
                _store_turned(work, at + k * step, even_r - odd_i, even_i + odd_r, turns, k * j * blocks)
                other = radix - k
                _store_turned(work, at + other * step, even_r + odd_i, even_i - odd_r, turns, other * j * blocks)


@jit_without_allocation
def _fourier(work: np.ndarray, radices: np.ndarray, turns: np.ndarray) -> None:
    blocks, span = 1, len(turns)
    for radix in radices:
        span //= radix
        if radix == 4:
            _pass_of_four(work, turns, blocks, span)
        elif radix == 2:
            _pass_of_two(work, turns, blocks, span)
        else:
            _pass_of_odd(work, turns, blocks, span, radix)
        blocks *= radix


@jit_without_allocation
def transform_pair(
    data: np.ndarray, a: int, b: int, stride: int, plan: Transform, work: np.ndarray, back: bool
) -> None:
    """Transform in place the lines that start at `a` and `b`. `work` holds four vectors per point."""
    lanes, points, weights = VECTOR_BYTES // work.itemsize, len(plan.order), plan.weights
    if back:
        # The transpose of the steps below. Swapping real and imaginary parts reverses a Fourier transform.
        for k in range(points // 2 + 1):
            m = np.uintp(points - k if k else 0)
            at, opposite = k * stride, np.intp(m) * stride
            ak, am, bk, bm = load(data, a + at), load(data, a + opposite), load(data, b + at), load(data, b + opposite)
            ck, sk, cm, sm = weights[k, 0], weights[k, 1], weights[m, 0], weights[m, 1]
            even_r, even_i, odd_r, odd_i = ak * ck + am * cm, bk * ck + bm * cm, bm * sm - bk * sk, ak * sk - am * sm
            store(work, 2 * lanes * k, even_i + odd_i)
            store(work, 2 * lanes * k + lanes, even_r + odd_r)
            store(work, 2 * lanes * np.intp(m), even_i - odd_i)
            store(work, 2 * lanes * np.intp(m) + lanes, even_r - odd_r)
    else:
        for k in range(points):
            store(work, 2 * lanes * k, load(data, a + plan.order[k] * stride))
            store(work, 2 * lanes * k + lanes, load(data, b + plan.order[k] * stride))
    _fourier(work, plan.radices, plan.turns)
    if back:
        for k in range(points):
            store(data, a + plan.order[k] * stride, load(work, 2 * lanes * plan.place[k] + lanes))
            store(data, b + plan.order[k] * stride, load(work, 2 * lanes * plan.place[k]))
        return
    for k in range(points // 2 + 1):
        m = np.uintp(points - k if k else 0)
        at, opposite = 2 * lanes * plan.place[k], 2 * lanes * plan.place[m]
        kr, ki, mr, mi = load(work, at), load(work, at + lanes), load(work, opposite), load(work, opposite + lanes)
        ar, ai, br, bi = kr + mr, ki - mi, ki + mi, mr - kr
        ck, sk, cm, sm = weights[k, 0], weights[k, 1], weights[m, 0], weights[m, 1]
        store(data, a + k * stride, ar * ck + ai * sk)
        store(data, b + k * stride, br * ck + bi * sk)
        store(data, a + np.intp(m) * stride, ar * cm - ai * sm)
        store(data, b + np.intp(m) * stride, br * cm - bi * sm)

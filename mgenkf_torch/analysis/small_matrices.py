"""Compiled arithmetic on contiguous matrices too small to repay a call to BLAS."""

import numpy as np

from mgenkf_torch.backends.simd import VECTOR_BYTES, load_first, store_first
from mgenkf_torch.native import jit


@jit
def add_product(left: np.ndarray, transposed: bool, right: np.ndarray, out: np.ndarray) -> None:
    """out += left @ right, or leftᵀ @ right. Four rows by two vectors at a time stay in registers."""
    lanes, flat = VECTOR_BYTES // out.itemsize, left.reshape(-1)
    (rows, columns), inner = out.shape, len(right)
    along_row, along_inner = (1, rows) if transposed else (inner, 1)
    for r0 in range(0, rows, 4):
        # Past the last row it is repeated, and stores the same values again.
        r1, r2, r3 = min(r0 + 1, rows - 1), min(r0 + 2, rows - 1), min(r0 + 3, rows - 1)
        for j in range(0, columns, 2 * lanes):
            near, far = columns - j, columns - j - lanes
            o0, o1, o2, o3 = r0 * columns + j, r1 * columns + j, r2 * columns + j, r3 * columns + j
            a0, b0 = load_first(out, o0, near), load_first(out, o0 + lanes, far)
            a1, b1 = load_first(out, o1, near), load_first(out, o1 + lanes, far)
            a2, b2 = load_first(out, o2, near), load_first(out, o2 + lanes, far)
            a3, b3 = load_first(out, o3, near), load_first(out, o3 + lanes, far)
            for k in range(inner):
                x, y = load_first(right, k * columns + j, near), load_first(right, k * columns + j + lanes, far)
                w0, w1 = (
                    flat[np.uintp(r0 * along_row + k * along_inner)],
                    flat[np.uintp(r1 * along_row + k * along_inner)],
                )
                w2, w3 = (
                    flat[np.uintp(r2 * along_row + k * along_inner)],
                    flat[np.uintp(r3 * along_row + k * along_inner)],
                )
                a0, a1, a2, a3 = a0 + w0 * x, a1 + w1 * x, a2 + w2 * x, a3 + w3 * x
                b0, b1, b2, b3 = b0 + w0 * y, b1 + w1 * y, b2 + w2 * y, b3 + w3 * y
            for at, a, b in ((o0, a0, b0), (o1, a1, b1), (o2, a2, b2), (o3, a3, b3)):
                store_first(out, at, near, a)
                store_first(out, at + lanes, far, b)


@jit
def substitute(upper: np.ndarray, values: np.ndarray) -> None:
    """values ← (Uᵀ U)⁻¹ values."""
    lanes, (size, columns) = VECTOR_BYTES // values.itemsize, values.shape
    for turn in range(2 * size):
        forward = turn < size
        row = turn if forward else 2 * size - 1 - turn
        reciprocal = 1 / upper[row, row]
        for j in range(0, columns, 3 * lanes):
            at, left = row * columns + j, columns - j
            a, b = load_first(values, at, left), load_first(values, at + lanes, left - lanes)
            c = load_first(values, at + 2 * lanes, left - 2 * lanes)
            for k in range(0 if forward else row + 1, row if forward else size):
                weight, other = upper[k, row] if forward else upper[row, k], k * columns + j
                a = a - weight * load_first(values, other, left)
                b = b - weight * load_first(values, other + lanes, left - lanes)
                c = c - weight * load_first(values, other + 2 * lanes, left - 2 * lanes)
            store_first(values, at, left, a * reciprocal)
            store_first(values, at + lanes, left - lanes, b * reciprocal)
            store_first(values, at + 2 * lanes, left - 2 * lanes, c * reciprocal)


@jit
def column_means(values: np.ndarray, means: np.ndarray) -> None:
    lanes, (rows, columns) = VECTOR_BYTES // values.itemsize, values.shape
    for j in range(0, columns, lanes):
        total = load_first(values, j, columns - j)
        for row in range(1, rows):
            total = total + load_first(values, row * columns + j, columns - j)
        store_first(means, j, columns - j, total * (1 / rows))


@jit
def shift_and_scale(values: np.ndarray, shift: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """out = (values - shift) * scale, with one shift and one scale per column."""
    lanes, (rows, columns) = VECTOR_BYTES // values.itemsize, values.shape
    for j in range(0, columns, lanes):
        left = columns - j
        by, times = load_first(shift, j, left), load_first(scale, j, left)
        for at in range(j, rows * columns, columns):
            store_first(out, at, left, (load_first(values, at, left) - by) * times)


@jit
def copy(source: np.ndarray, target: np.ndarray) -> None:
    lanes = VECTOR_BYTES // source.itemsize
    for at in range(0, source.size, lanes):
        store_first(target, at, source.size - at, load_first(source, at, source.size - at))

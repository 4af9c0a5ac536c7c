"""The built-in network and its gradient, compiled for one variable on a one-dimensional grid.

`layers[l]` is a layer's (offset in ψ, fan-in, fan-out). `work[l]` holds its inputs, a row per unit.
`layout` is (kernel, offset of the calibration in ψ, periodic, conservative).
"""

import numpy as np

from mgenkf_torch.kernels.cache import processor
from mgenkf_torch.kernels.simd import VECTOR_BYTES, at_least, at_most, load, magnitude, store
from mgenkf_torch.native import jit, jit_without_allocation

# Without AVX-512 the sums of eight units do not fit the registers. Unused ones are then compiled away.
_UNITS_AT_ONCE = 8 if "+avx512f" in processor()[1] else 4


@jit
def _activated(values):  # type: ignore[no-untyped-def]
    clipped = at_least(at_most(values, 2.0), -2.0)
    return clipped * (1.0 - 0.25 * magnitude(clipped))


@jit
def _source_node(node: int, nodes: int, periodic: int) -> int:
    return node % nodes if periodic else min(max(node, 0), nodes - 1)


@jit_without_allocation
def _hidden_layer(
    psi: np.ndarray, at: int, fan_in: int, fan_out: int, work: np.ndarray, source: int, nodes: int
) -> None:
    """Several units at a time share each load and hide each other's latency. Spare rows take any excess."""
    lanes, units, pitch = VECTOR_BYTES // work.itemsize, work.shape[1], work.shape[2]
    for unit in range(0, fan_out, _UNITS_AT_ONCE):
        width, first = fan_in + 1, at + unit * (fan_in + 1)
        last = at + (fan_out - 1) * width
        p, q = psi[first:], psi[min(first + width, last) :]
        r, s = psi[min(first + 2 * width, last) :], psi[min(first + 3 * width, last) :]
        t, u = psi[min(first + 4 * width, last) :], psi[min(first + 5 * width, last) :]
        v, w = psi[min(first + 6 * width, last) :], psi[min(first + 7 * width, last) :]
        for node in range(0, nodes, lanes):
            x, bias = load(work, source + node), np.uintp(fan_in)
            a, b, c, d = x * p[0] + p[bias], x * q[0] + q[bias], x * r[0] + r[bias], x * s[0] + s[bias]
            e, f, g, h = x * t[0] + t[bias], x * u[0] + u[bias], x * v[0] + v[bias], x * w[0] + w[bias]
            for index in range(1, fan_in):
                x, k = load(work, source + index * pitch + node), np.uintp(index)
                a, b, c, d = a + x * p[k], b + x * q[k], c + x * r[k], d + x * s[k]
                e, f, g, h = e + x * t[k], f + x * u[k], g + x * v[k], h + x * w[k]
            target = source + (units + unit) * pitch + node
            for offset, values in enumerate((a, b, c, d)):
                store(work, target + offset * pitch, _activated(values))
            if _UNITS_AT_ONCE == 8:
                for offset, values in enumerate((e, f, g, h)):
                    store(work, target + (4 + offset) * pitch, _activated(values))


@jit_without_allocation
def _evaluate(
    state: np.ndarray,
    extras: np.ndarray,
    psi: np.ndarray,
    positions: np.ndarray,
    layers: np.ndarray,
    layout: np.ndarray,
    line: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill `work` for one member; the net's output ends up in `work[-1, 0]`."""
    nodes, kernel, shifts = len(state), layout[0], layout[1]
    reach, scales = kernel // 2, shifts + 1 + len(positions) + len(extras)
    lanes, units, pitch = VECTOR_BYTES // work.itemsize, work.shape[1], work.shape[2]
    shift, factor = psi[shifts], 1 / psi[scales]
    for node in range(nodes):
        line[np.uintp(reach + node)] = (state[node] - shift) * factor
    for ghost in range(1, reach + 1):
        line[reach - ghost] = line[reach + _source_node(-ghost, nodes, layout[2])]
        line[reach + nodes - 1 + ghost] = line[reach + _source_node(nodes - 1 + ghost, nodes, layout[2])]
    for tap in range(kernel):
        for node in range(0, nodes, lanes):
            store(work, tap * pitch + node, load(line, tap + node))
    for channel in range(len(positions) + len(extras)):
        shift, factor = psi[shifts + 1 + channel], 1 / psi[scales + 1 + channel]
        for node in range(nodes):
            value = positions[0, node] if channel < len(positions) else extras[channel - len(positions)]
            work[0, kernel + channel, node] = (value - shift) * factor
    for layer in range(len(layers)):
        at, fan_in, fan_out = layers[layer, 0], layers[layer, 1], layers[layer, 2]
        source, hidden = layer * units * pitch, layer + 1 < len(layers)
        if hidden:
            _hidden_layer(psi, at, fan_in, fan_out, work, source, nodes)
            continue
        for node in range(0, nodes, lanes):
            total = load(work, source + node) * psi[at] + psi[at + fan_in]
            for k in range(1, fan_in):
                total = total + load(work, source + k * pitch + node) * psi[np.uintp(at + k)]
            store(work, source + units * pitch + node, total)


@jit_without_allocation
def forward(
    states: np.ndarray,
    extras: np.ndarray,
    psis: np.ndarray,
    positions: np.ndarray,
    free: np.ndarray,
    layers: np.ndarray,
    layout: np.ndarray,
    fraction: float,
    line: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    rows, nodes = states.shape
    output = work[len(layers), 0]
    for row in range(rows):
        psi = psis[row // (rows // len(psis))]
        _evaluate(states[row], extras[row], psi, positions, layers, layout, line, work)
        size = fraction * psi[-1]
        if layout[3]:
            out[row, 0] = states[row, 0] + size * free[0] * (output[nodes - 1] - output[0])
            for node in range(nodes - 1):
                after = np.uintp(node + 1)
                out[row, after] = states[row, after] + size * free[after] * (output[node] - output[after])
        else:
            for node in range(nodes):
                out[row, node] = states[row, node] + size * free[node] * output[node]


@jit
def backward(
    states: np.ndarray,
    extras: np.ndarray,
    psis: np.ndarray,
    positions: np.ndarray,
    free: np.ndarray,
    layers: np.ndarray,
    layout: np.ndarray,
    fraction: float,
    line: np.ndarray,
    work: np.ndarray,
    seeds: np.ndarray,
    state_gradient: np.ndarray,
    psi_gradient: np.ndarray,
) -> None:
    """Adds to both gradients. The calibration gets none."""
    rows, nodes = states.shape
    adjoint = np.zeros(work.shape, work.dtype)
    for row in range(rows):
        group = row // (rows // len(psis))
        psi = psis[group]
        _evaluate(states[row], extras[row], psi, positions, layers, layout, line, work)
        for node in range(nodes):
            after = (node + 1) % nodes
            seed = free[node] * seeds[row, node]
            adjoint[len(layers), 0, node] = (
                fraction * psi[-1] * (free[after] * seeds[row, after] - seed if layout[3] else seed)
            )
        for layer in range(len(layers) - 1, -1, -1):
            at, fan_in, fan_out = layers[layer, 0], layers[layer, 1], layers[layer, 2]
            for k in range(fan_in):
                for node in range(nodes):
                    adjoint[layer, k, node] = 0
            for unit in range(fan_out):
                first, total = at + unit * (fan_in + 1), 0.0
                for node in range(nodes):
                    total += adjoint[layer + 1, unit, node]
                psi_gradient[group, first + fan_in] += total
                for k in range(fan_in):
                    weight, total = psi[first + k], 0.0
                    for node in range(nodes):
                        total += adjoint[layer + 1, unit, node] * work[layer, k, node]
                        adjoint[layer, k, node] += weight * adjoint[layer + 1, unit, node]
                    psi_gradient[group, first + k] += total
            for k in range(fan_in if layer else 0):
                for node in range(nodes):
                    # The activation's slope, from its value.
                    adjoint[layer, k, node] *= np.sqrt(max(0.0, 1 - abs(work[layer, k, node])))
        factor = 1 / psi[layout[1] + 1 + len(positions) + extras.shape[1]]
        for tap in range(layout[0]):
            for node in range(nodes):
                source = node + tap - layout[0] // 2
                source = source if 0 <= source < nodes else _source_node(source, nodes, layout[2])
                state_gradient[row, source] += factor * adjoint[0, tap, node]

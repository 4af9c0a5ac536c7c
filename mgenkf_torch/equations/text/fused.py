"""The CPU back end: one compiled call takes each member through a whole interval, as `torch_path` would."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.equations.text.lattice import LANES
from mgenkf_torch.equations.text.runge_kutta import (
    COURANT,
    FEWEST_ALLOWED,
    GROWTH_ALLOWED,
    LARGEST_ERROR,
    MOST_STEPS,
    NEGLIGIBLE,
    SHARE_OF_REACH,
    SLACK,
    SQUARINGS,
    methods,
)
from mgenkf_torch.equations.text.source import BOUNDARIES, RATES, STAGE, STAGE_WEIGHTS, STATE_BUFFERS, KernelSource
from mgenkf_torch.equations.text.torch_path import TorchPath, Values
from mgenkf_torch.kernels.cache import load_kernel
from mgenkf_torch.kernels.simd import aligned_zeros, call_kernel
from mgenkf_torch.kernels.threads import run_rows
from mgenkf_torch.native import jit_without_allocation

_compiled_kernel = functools.cache(load_kernel)


class Legs(NamedTuple):
    """Each is so many times its span, at `least` so many steps per unit of time."""

    counts: np.ndarray
    spans: np.ndarray
    least: float


class _Machine(NamedTuple):
    """All that one thread works with."""

    kernel: int
    arrays: tuple[np.ndarray, ...]
    """The kernel's own: `work`, `peaks`, `values`, `sizes` and `edges`."""
    buffers: np.ndarray
    """Where in `work` each buffer for a state begins. The last one is for a step's first tendency."""
    inside: np.ndarray
    ghost_indices: np.ndarray
    ghost_weights: np.ndarray
    couplings: np.ndarray
    matrices: np.ndarray
    series: np.ndarray
    """For each, its place among the values, and its first and last column in `samples`."""
    samples: np.ndarray
    steady_rates: bool
    reacts: bool
    longest_decay: float


@jit_without_allocation
def _bound(machine: _Machine, state: int, time: float) -> None:
    """Sets the clock, the prescribed values and the ghosts."""
    work, _, values, sizes, _ = machine.arrays
    values[STAGE_WEIGHTS], samples, indices, weights = (
        time,
        machine.samples,
        machine.ghost_indices,
        machine.ghost_weights,
    )
    for each in range(len(machine.series)):
        low, high = machine.series[each, 1], machine.series[each, 2]
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if samples[0, middle] <= time else (low, middle - 1)
        values[machine.series[each, 0]] = samples[1, low] + samples[2, low] * (time - samples[0, low])
    call_kernel(machine.kernel, machine.arrays, (BOUNDARIES, state, state, state, state, state))
    for row in range(len(indices)):
        # Unsigned indices spare the test for a negative one.
        work[np.uint64(state + indices[row, 0])] = (
            weights[row, 0] * work[np.uint64(state + indices[row, 1])]
            + weights[row, 1] * work[np.uint64(state + indices[row, 2])]
            + weights[row, 2] * work[np.uint64(sizes[1] + indices[row, 3])]
        )


@jit_without_allocation
def _rates(machine: _Machine, state: int) -> tuple[float, float]:
    peaks, matrices, count = machine.arrays[1], machine.matrices, machine.matrices.shape[1]
    for place in range(len(peaks)):
        peaks[place] = 0
    call_kernel(machine.kernel, machine.arrays, (RATES, state, state, state, state, state))
    for place in range(len(peaks)):
        first = place - place % LANES
        peaks[first] = peaks[first] if math.isnan(peaks[first]) or peaks[first] > peaks[place] else peaks[place]
    size = 0.0
    for row in range(count):
        for column in range(count):
            place = machine.couplings[row, column]
            matrices[0, row, column] = peaks[place * LANES] if place else 0.0
            size += matrices[0, row, column]
    bound = size
    for squaring in range(SQUARINGS if count > 1 else 0):
        old, new, scale, size = squaring % 2, 1 - squaring % 2, 1 / size if size > 0 else 1.0, 0.0
        for row in range(count):
            for column in range(count):
                entry = 0.0
                for middle in range(count):
                    entry += (scale * matrices[old, row, middle]) * (scale * matrices[old, middle, column])
                matrices[new, row, column], size = entry, size + entry
        bound *= size ** (0.5 / 2**squaring)
    return peaks[0], bound


@jit_without_allocation
def _step(machine: _Machine, own: int, time: float, length: float, weights: np.ndarray, stages: int) -> int:
    """From the buffer of that number. It stays as it is, and the result lies in the one returned."""
    values, buffers, result = machine.arrays[2], machine.buffers, own
    first = latest = before = buffers[own]
    for stage in range(stages):
        result = (own + 1 + stage % 3) % 4
        for place in range(STAGE_WEIGHTS):
            values[place] = weights[stage, place] * (length if place > 2 else 1.0)
        # The three-stage method needs neither, and reads the latest state again, which is in the cache.
        earlier, opening = (before, buffers[4]) if stages > 3 else (latest, latest)
        call_kernel(machine.kernel, machine.arrays, (STAGE, latest, first, earlier, opening, buffers[result]))
        before, latest = latest, buffers[result]
        _bound(machine, latest, time + length * weights[stage, STAGE_WEIGHTS])
    return result


@jit_without_allocation
def _is_rough(machine: _Machine, own: int) -> bool:
    """After three stages from that buffer. The second holds the mean of the first state and Heun's step."""
    work, inside, count = machine.arrays[0], machine.inside, machine.matrices.shape[1]
    first, second, third = machine.buffers[own], machine.buffers[(own + 2) % 4], machine.buffers[(own + 3) % 4]
    nodes, largest, worst = len(inside) // count, 0.0, 0.0
    for variable in range(count):
        size = error = 0.0
        for at in range(variable * nodes, (variable + 1) * nodes):
            before, after = work[np.uint64(first + inside[at])], work[np.uint64(third + inside[at])]
            size = max(size, abs(before), abs(after))
            error = max(error, abs(after + before - 2 * work[np.uint64(second + inside[at])]))
        largest, worst = max(largest, size), max(worst, error if error > LARGEST_ERROR * size else 0.0)
    return worst > LARGEST_ERROR * NEGLIGIBLE * largest


@jit_without_allocation
def _demand(machine: _Machine, decay: float, waves: float, least: float) -> float:
    return math.nan if math.isnan(decay + waves) else max(decay / machine.longest_decay, waves / COURANT, least)


@jit_without_allocation
def _advance(machine: _Machine, tables: Any, start: float, count: int, span: float, least: float) -> tuple[int, int]:
    """From the first buffer. Returns that of the result, or -1 if the member was lost, and the stages that it took."""
    reaches, stages, weights = tables
    own: Any = np.int64(0)
    work = 0
    _bound(machine, machine.buffers[own], start)
    decay, waves = _rates(machine, machine.buffers[own])
    demand = _demand(machine, decay, waves, least)
    most = min(max(GROWTH_ALLOWED * span * demand, FEWEST_ALLOWED), MOST_STEPS)
    for number in range(count):
        left = span
        while left > 0:
            if not span * demand <= most:
                return -1, work
            pieces, time, method = np.ceil(left * demand - SLACK), start + (number * span + (span - left)), 0
            length = left / pieces if pieces > 1 else left
            while method < len(reaches) - 1 and length * (decay + 2 * waves) > SHARE_OF_REACH * reaches[method]:
                method += 1
            made, work = _step(machine, own, time, length, weights[method], stages[method]), work + stages[method]
            if machine.reacts and method == 0 and 4 * span <= most * length and _is_rough(machine, own):
                demand = 2 / length
                _bound(machine, machine.buffers[own], time)
                continue
            if not machine.steady_rates:
                new_decay, new_waves = _rates(machine, machine.buffers[made])
                if not (length * new_waves <= 2 * COURANT and length * (new_decay + new_waves) <= reaches[method]):
                    demand = 2 / length
                    _bound(machine, machine.buffers[own], time)
                    continue
                decay, waves = new_decay, new_waves
            own, left, demand = made, left - length, _demand(machine, decay, waves, least)
    return own, work


@jit_without_allocation
def _advance_rows(low: int, high: int, machine: _Machine, tables: Any, members: Any, course: Any, results: Any) -> None:
    (states, starts, numbers, number_places, fields, field_places), (out, stages) = members, results
    (counts, spans, least), work, values, inside = course, machine.arrays[0], machine.arrays[2], machine.inside
    for row in range(low, high):
        for each in range(len(number_places)):
            values[number_places[each]] = numbers[row, each]
        for each in range(len(field_places)):
            for at in range(fields.shape[2]):
                work[np.uint64(field_places[each] + at)] = fields[row, each, at]
        own: Any = np.int64(0)
        for leg in range(len(counts)):
            for at in range(len(inside)):
                work[np.uint64(machine.buffers[0] + inside[at])] = out[leg - 1, row, at] if leg else states[row, at]
            if own >= 0 and counts[leg]:
                own, count = _advance(machine, tables, starts[leg, row], counts[leg], spans[leg], least)
                stages[row] = stages[row] + count if own >= 0 else -1
            first = machine.buffers[max(own, 0) if counts[leg] else 0]
            for at in range(len(inside)):
                out[leg, row, at] += work[np.uint64(first + inside[at])] if own >= 0 else math.nan


class FusedPath:
    """It computes in float64, whatever the state is kept in."""

    def __init__(self, path: TorchPath) -> None:
        lattice, variables = path.lattice, len(path.scheme.states)
        self._path, self._source = path, KernelSource(path.scheme, path.data, lattice.grid.dimensions)
        self._kernel: Any = _compiled_kernel(self._source.text)
        # A stencil in the outermost ghosts reads beyond its field.
        self._margin = LANES * math.ceil(np.dot(path.scheme.reach, lattice.strides) / LANES)
        self._buffers = self._margin + variables * lattice.size * np.arange(STATE_BUFFERS)
        self._shared = self._margin + variables * lattice.size * STATE_BUFFERS
        self._places = {node: STAGE_WEIGHTS + place for place, node in enumerate(self._source.numbers)}
        self._places |= {node: self._shared + at * lattice.size for at, node in enumerate(self._source.fields) if node}
        self._idle: list[_Machine] = []
        self._stages = 0

    def _machine(self) -> _Machine:
        path, lattice, scheme, count = self._path, self._path.lattice, self._path.scheme, len(self._path.scheme.states)
        work = aligned_zeros(self._shared + len(self._source.fields) * lattice.size + self._margin, np.float64)
        values, series, samples = np.zeros(STAGE_WEIGHTS + len(self._source.numbers)), [], np.zeros((3, 0))
        for node, place in self._places.items():
            if node.fixed:
                (values if node.uniform else work)[place : place + path.fixed[node].numel()] = path.fixed[node].numpy()
            elif node.op == "series":
                first, samples = samples.shape[1], np.hstack([samples, path.evaluate.known[node.value].table])
                series.append([place, first, samples.shape[1] - 1])
        on_sides = sum(
            (lattice.mask(side) for side in range(2 * lattice.grid.dimensions) if not lattice.grid.periodic[side // 2]),
            np.zeros(lattice.size),
        )
        edges = LANES * np.flatnonzero(on_sides.reshape(-1, LANES).any(1))
        sizes = np.array([lattice.size, self._shared, len(edges), *lattice.strides, 0], dtype=np.int64)
        couplings = np.zeros((count, count), dtype=np.int64)
        for place, pair in enumerate(scheme.couplings, 1):
            couplings[pair] = place
        return _Machine(
            self._kernel.address,
            (work, aligned_zeros(LANES * len(scheme.rates), np.float64), values, sizes, edges),
            self._buffers,
            (lattice.size * np.arange(count)[:, None] + lattice.inside).ravel(),
            np.concatenate([each.indices for each in lattice.ghosts]),
            np.concatenate([each.weights for each in lattice.ghosts]),
            couplings,
            np.zeros((2, count, count)),
            np.array(series, dtype=np.int64).reshape(-1, 3),
            np.ascontiguousarray(samples),
            path.steady_rates,
            scheme.reacts,
            path.longest_decay,
        )

    def _rows(self, low: int, high: int, *arguments: Any) -> None:
        try:
            machine = self._idle.pop()
        except IndexError:
            machine = self._machine()
        _advance_rows(low, high, machine, tuple(methods()), *arguments)
        self._idle.append(machine)

    def advance(
        self, state: Tensor, parameters: Values, starts: np.ndarray, legs: Legs, added: Tensor | None
    ) -> tuple[Tensor, np.ndarray]:
        """As `Run.advance` for one leg after another, from their `starts` `(leg, row)`. It gives each leg's end."""
        rows, lattice = len(state), self._path.lattice
        members = [np.ascontiguousarray(state.numpy(force=True), np.float64), starts]
        for op, width in (("parameter", 1), ("field", lattice.size)):
            nodes = [each for each in parameters if each.op == op and each in self._places]
            table = np.empty((rows, len(nodes), width))
            for column, node in enumerate(nodes):
                table[:, column] = (lattice.extended(parameters[node]) if op == "field" else parameters[node]).numpy(
                    force=True
                )
            members += [
                table[..., 0].copy() if op == "parameter" else table,
                np.array([self._places[each] for each in nodes], np.int64),
            ]
        ends = (
            np.zeros((len(starts), *state.shape)) if added is None else np.array(added.numpy(), np.float64, order="C")
        )
        results = ends, np.zeros(rows, np.int64)
        # The last call tells how much work there is to share.
        work = state.numel() * max(3 * int(legs.counts.sum()), self._stages * len(starts))
        run_rows(self._rows, rows, 1, work, (tuple(members), tuple(legs), results))
        self._stages = int(results[1].max(initial=0)) // len(starts)
        return torch.from_numpy(results[0]).to(state.dtype), results[1] < 0

"""The products around the analysis's Cholesky factorisation, compiled for small CPU problems."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.gain import well_conditioned
from mgenkf_torch.compiled import jit, matrices

# Beyond this many multiply-adds BLAS is faster, dispatch included.
MOST_PRODUCTS = 1 << 20


@jit
def _depart(
    predicted: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    anomalies: np.ndarray,
    innovation: np.ndarray,
) -> None:
    experiments, members, sensors = predicted.shape
    for batch in range(experiments):
        mean, weight = innovation[batch, 0], weights[batch % len(weights), 0]
        mean[:] = 0
        for member in range(members):
            for sensor in range(sensors):
                mean[sensor] += predicted[batch, member, sensor]
        mean /= members
        for member in range(members):
            for sensor in range(sensors):
                anomalies[batch, member, sensor] = (predicted[batch, member, sensor] - mean[sensor]) * weight[sensor]
        for sensor in range(sensors):
            mean[sensor] = (values[batch % len(values), 0, sensor] - mean[sensor]) * weight[sensor]


def whitened_departures(predicted: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    given = matrices(predicted)
    shape = predicted.shape
    anomalies, innovation = np.empty(shape, given.dtype), np.empty((*shape[:-2], 1, shape[-1]), given.dtype)
    _depart(
        given,
        matrices(values),
        matrices(weights),
        anomalies.reshape(given.shape),
        innovation.reshape(len(given), 1, -1),
    )
    return torch.from_numpy(anomalies), torch.from_numpy(innovation)


@jit
def _gram(anomalies: np.ndarray, gram: np.ndarray) -> float:
    """YᵀY + (N - 1) I; returns its largest entry."""
    experiments, members, sensors = anomalies.shape
    largest = 0.0
    for batch in range(experiments):
        columns = np.ascontiguousarray(anomalies[batch].T)
        for row in range(sensors):
            for column in range(row + 1):
                total = 0.0
                for member in range(members):
                    total += columns[row, member] * columns[column, member]
                gram[batch, row, column] = gram[batch, column, row] = total
            gram[batch, row, row] += members - 1
            largest = max(largest, gram[batch, row, row])
    return largest


@jit
def _add_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out += left @ right, four rows of `right` at a time to spare loads and stores of `out`."""
    inner, columns = right.shape
    whole = inner - inner % 4
    for row in range(len(out)):
        for k in range(0, whole, 4):
            a, b, c, d = left[row, k], left[row, k + 1], left[row, k + 2], left[row, k + 3]
            for j in range(columns):
                out[row, j] += a * right[k, j] + b * right[k + 1, j] + c * right[k + 2, j] + d * right[k + 3, j]
        for k in range(whole, inner):
            a = left[row, k]
            for j in range(columns):
                out[row, j] += a * right[k, j]


@jit
def _substitute(upper: np.ndarray, values: np.ndarray) -> None:
    """values ← (Uᵀ U)⁻¹ values."""
    size, columns = values.shape
    for row in range(size):
        for k in range(row):
            weight = upper[k, row]
            for j in range(columns):
                values[row, j] -= weight * values[k, j]
        values[row] *= 1 / upper[row, row]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            weight = upper[row, k]
            for j in range(columns):
                values[row, j] -= weight * values[k, j]
        values[row] *= 1 / upper[row, row]


@jit
def _update(
    ensemble: np.ndarray,
    anomalies: np.ndarray,
    innovation: np.ndarray,
    errors: np.ndarray,
    upper: np.ndarray,
    extra: np.ndarray,
    analysed: np.ndarray,
    extra_increment: np.ndarray,
) -> None:
    experiments, members, entries = ensemble.shape
    sensors = anomalies.shape[2]
    gain = np.empty((sensors, entries), ensemble.dtype)
    innovations = np.empty((members, sensors), ensemble.dtype)
    for batch in range(experiments):
        work = analysed[batch]
        for member in range(members):
            for entry in range(entries):
                work[member, entry] = ensemble[batch, member, entry] - ensemble[batch, 0, entry]
            for sensor in range(sensors):
                own = errors[batch, member, sensor] - anomalies[batch, member, sensor]
                innovations[member, sensor] = innovation[batch, 0, sensor] + own
        gain[:] = 0
        _add_product(np.ascontiguousarray(anomalies[batch].T), work, gain)
        _substitute(upper[batch], gain)
        for member in range(members):
            for entry in range(entries):
                work[member, entry] = ensemble[batch, member, entry]
        _add_product(innovations, gain, work)
        _add_product(extra[batch], gain, extra_increment[batch])


def stochastic_update(
    ensemble: Tensor, anomalies: Tensor, innovation: Tensor, errors: Tensor, extra: Tensor | None
) -> tuple[Tensor, Tensor | None] | None:
    """As `Stochastic.update`; `None` if the problem is too ill-conditioned for Cholesky."""
    given, spread = matrices(ensemble), matrices(anomalies)
    experiments, members, sensors = spread.shape
    gram = np.empty((experiments, sensors, sensors), given.dtype)
    if not well_conditioned(_gram(spread, gram), members, ensemble.dtype):
        return None
    # torch returns the factor by columns, which read by rows is its transpose.
    upper = torch.linalg.cholesky_ex(torch.from_numpy(gram))[0].numpy().swapaxes(1, 2)
    rows = np.empty((experiments, 0, sensors), given.dtype) if extra is None else matrices(extra)
    analysed = np.empty_like(given)
    increment = np.zeros((experiments, rows.shape[1], given.shape[2]), given.dtype)
    _update(given, spread, matrices(innovation), matrices(errors), upper, rows, analysed, increment)
    return (
        torch.from_numpy(analysed.reshape(ensemble.shape)),
        None if extra is None else torch.from_numpy(increment.reshape(*extra.shape[:-1], -1)),
    )

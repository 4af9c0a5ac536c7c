"""Small CPU analyses as one call for the whole batch. The products are BLAS's, one experiment at a time in cache."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.analysis.gain import largest_trusted
from mgenkf_torch.kernels.simd import VECTOR_BYTES, load, store
from mgenkf_torch.native import jit, matrices

# Beyond this many multiply-adds, torch's dispatch no longer counts and its threads do.
_MOST_PRODUCTS = 1 << 21

Updated = tuple[Tensor, Tensor | None]


def suits(ensemble: Tensor, anomalies: Tensor, *others: Tensor | None) -> bool:
    members, sensors = anomalies.shape[-2:]
    small = members * min(members, sensors) * (sensors + ensemble.shape[-1]) <= _MOST_PRODUCTS
    return small and native.usable(ensemble, anomalies, *(each for each in others if each is not None))


@jit
def _means(values: np.ndarray, means: np.ndarray) -> None:
    shares = np.full((1, values.shape[1]), 1 / values.shape[1], values.dtype)
    for batch in range(len(values)):
        np.dot(shares[0], values[batch], means[batch, 0])


def member_mean(values: Tensor) -> Tensor:
    """`(..., member, entry)` to `(..., 1, entry)`."""
    if not (0 < values.shape[-2:].numel() < _MOST_PRODUCTS // 256 and native.usable(values)):
        return values.mean(-2, keepdim=True)
    given = matrices(values)
    means = np.empty((len(given), 1, given.shape[2]), given.dtype)
    _means(given, means)
    return torch.from_numpy(means.reshape(*values.shape[:-2], 1, -1))


@jit
def _depart(
    predicted: np.ndarray, values: np.ndarray, weights: np.ndarray, anomalies: np.ndarray, innovation: np.ndarray
) -> None:
    experiments, members, sensors = predicted.shape
    for batch in range(experiments):
        mean, weight = innovation[batch, 0], weights[batch % len(weights), 0]
        for member in range(members):
            for sensor in range(sensors):
                mean[sensor] += predicted[batch, member, sensor]
        for sensor in range(sensors):
            mean[sensor] /= members
        for member in range(members):
            for sensor in range(sensors):
                anomalies[batch, member, sensor] = (predicted[batch, member, sensor] - mean[sensor]) * weight[sensor]
        for sensor in range(sensors):
            mean[sensor] = (values[batch % len(values), 0, sensor] - mean[sensor]) * weight[sensor]


def whitened_departures(predicted: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    given, shape = matrices(predicted), predicted.shape
    anomalies, innovation = np.empty_like(given), np.zeros((len(given), 1, shape[-1]), given.dtype)
    _depart(given, matrices(values), matrices(weights), anomalies, innovation)
    return torch.from_numpy(anomalies.reshape(shape)), torch.from_numpy(innovation.reshape(*shape[:-2], 1, -1))


@jit
def _with_errors(gram: np.ndarray, members: int, limit: float) -> bool:
    """Adds R's part to the diagonal, unless an entry is beyond the `limit`."""
    for row in range(len(gram)):
        if not gram[row, row] < limit:
            return False
        gram[row, row] += members - 1
    return True


@jit
def _offsets(members: np.ndarray, out: np.ndarray) -> None:
    first = members[0]
    for member in range(len(members)):
        for entry in range(len(first)):
            out[member, entry] = members[member, entry] - first[entry]


@jit
def _add(values: np.ndarray, out: np.ndarray) -> None:
    source, target = values.reshape(-1), out.reshape(-1)
    for index in range(len(source)):
        target[index] += source[index]


@jit
def _solve(gram: np.ndarray, values: np.ndarray, work: np.ndarray) -> None:
    """values ← gram⁻¹ values by Cholesky, on the two side by side in `work`. At this size LAPACK is far slower."""
    lanes, (size, pitch) = VECTOR_BYTES // work.itemsize, work.shape
    for row in range(size):
        for column in range(size):
            work[row, column] = gram[row, column]
        for column in range(values.shape[1]):
            work[row, np.uintp(size + column)] = values[row, column]
    for turn in range(2 * size):
        forward, row = turn < size, min(turn, 2 * size - 1 - turn)
        reciprocal = 1 / work[row, row]
        for column in range(row if forward else size, size + values.shape[1], 2 * lanes):
            at = row * pitch + column
            near, far = load(work, at), load(work, at + lanes)
            for other in range(0 if forward else row + 1, row if forward else size):
                weight = work[np.uintp(min(row, other)), np.uintp(max(row, other))]
                near = near - weight * load(work, other * pitch + column)
                far = far - weight * load(work, other * pitch + column + lanes)
            if column == row:
                store(work, at, near)
                reciprocal = 1 / np.sqrt(work[row, row])
            store(work, at, near * reciprocal)
            store(work, at + lanes, far * reciprocal)
    for row in range(size):
        for column in range(values.shape[1]):
            values[row, column] = work[row, np.uintp(size + column)]


@jit
def _gain_update(
    ensemble: np.ndarray,
    anomalies: np.ndarray,
    innovation: np.ndarray,
    errors: np.ndarray,
    limit: float,
    extra: np.ndarray,
    analysed: np.ndarray,
    extra_increment: np.ndarray,
) -> bool:
    experiments, members, sensors = anomalies.shape
    innovations = np.empty((members, sensors), ensemble.dtype)
    work = np.zeros((sensors, sensors + ensemble.shape[2] + 2 * VECTOR_BYTES // ensemble.itemsize), ensemble.dtype)
    for batch in range(experiments):
        gram = anomalies[batch].T @ anomalies[batch]
        if not _with_errors(gram, members, limit):
            return False
        _offsets(ensemble[batch], analysed[batch])
        gain = anomalies[batch].T @ analysed[batch]
        _solve(gram, gain, work)
        for member in range(members):
            for sensor in range(sensors):
                own = errors[batch, member, sensor] - anomalies[batch, member, sensor]
                innovations[member, sensor] = innovation[batch, 0, sensor] + own
        np.dot(innovations, gain, analysed[batch])
        _add(ensemble[batch], analysed[batch])
        if extra.shape[1]:
            np.dot(extra[batch], gain, extra_increment[batch])
    return True


@jit
def _inverse_root(gram: np.ndarray, least: float, tolerance: float) -> np.ndarray:
    """Of a matrix with no eigenvalue below `least`, by scaled Newton-Schulz iterations: a few products beat `eigh`."""
    size, flat, squares = len(gram), gram.reshape(-1), 0.0
    root, inverse, step, spare = np.empty_like(gram), np.zeros_like(gram), np.empty_like(gram), np.empty_like(gram)
    for index in range(len(flat)):
        squares += flat[index] ** 2
    most = np.sqrt(max(squares - (size - 1) * least**2, least**2))
    # Between this and 1 lie the roots of the eigenvalues of `inverse @ root`.
    lowest, first = np.sqrt(least / most), True
    while first or 1 - lowest > tolerance:
        scale = np.sqrt(3 / (1 + lowest + lowest**2))
        product = gram if first else np.dot(inverse, root, spare)
        source, target, factor = product.reshape(-1), step.reshape(-1), -0.5 * scale**3 / (most if first else 1)
        for index in range(len(target)):
            target[index] = factor * source[index]
        for row in range(size):
            step[row, row] += 1.5 * scale
        lowest = scale * lowest * (1.5 - 0.5 * (scale * lowest) ** 2)
        if first:
            step *= 1 / np.sqrt(most)
            root, inverse, step, first = np.dot(gram, step, root), step, inverse, False
            continue
        inverse, spare = np.dot(step, inverse, spare), inverse
        if 1 - lowest > tolerance:
            root, spare = np.dot(root, step, spare), root
    return inverse


@jit
def _transform_update(
    ensemble: np.ndarray,
    anomalies: np.ndarray,
    innovation: np.ndarray,
    tolerance: float,
    limit: float,
    extra: np.ndarray,
    analysed: np.ndarray,
    extra_increment: np.ndarray,
) -> bool:
    experiments, members, entries = ensemble.shape
    offsets = np.empty((members, entries), ensemble.dtype)
    for batch in range(experiments):
        gram = anomalies[batch] @ anomalies[batch].T
        if not _with_errors(gram, members, limit):
            return False
        weights = _inverse_root(gram, members - 1, tolerance)
        _offsets(ensemble[batch], offsets)
        if extra.shape[1]:
            np.dot(extra[batch] @ anomalies[batch].T @ weights @ weights, offsets, extra_increment[batch])
        pull = weights @ (weights @ (anomalies[batch] @ innovation[batch, 0]))
        for row in range(members):
            for column in range(members):
                weights[row, column] = np.sqrt(members - 1) * weights[row, column] + pull[column]
            weights[row, row] -= 1
        np.dot(weights, offsets, analysed[batch])
        _add(ensemble[batch], analysed[batch])
    return True


def _updated(kernel: Callable[..., bool], own: Any, extra: Tensor | None, *tensors: Tensor) -> Updated | None:
    ensemble, anomalies, innovation = map(matrices, tensors)
    (experiments, members, sensors), dtype = anomalies.shape, ensemble.dtype
    rows = np.empty((experiments, 0, sensors), dtype) if extra is None else matrices(extra)
    analysed, increment = np.empty_like(ensemble), np.empty((*rows.shape[:2], ensemble.shape[2]), dtype)
    limit = largest_trusted(members, tensors[0].dtype)
    if not kernel(ensemble, anomalies, innovation, own, limit, rows, analysed, increment):
        return None
    updated = torch.from_numpy(analysed.reshape(tensors[0].shape))
    return updated, None if extra is None else torch.from_numpy(increment.reshape(*extra.shape[:-1], -1))


def stochastic_update(
    ensemble: Tensor, anomalies: Tensor, innovation: Tensor, errors: Tensor, extra: Tensor | None
) -> Updated | None:
    """As `Stochastic.update` in observation space; `None` if that is too ill-conditioned."""
    return _updated(_gain_update, matrices(errors), extra, ensemble, anomalies, innovation)


def transform_update(ensemble: Tensor, anomalies: Tensor, innovation: Tensor, extra: Tensor | None) -> Updated | None:
    """As `ETKF.update` in ensemble space; `None` if that is too ill-conditioned."""
    return _updated(_transform_update, 16 * torch.finfo(ensemble.dtype).eps, extra, ensemble, anomalies, innovation)

"""The products around the analyses' factorisations, compiled for small CPU problems."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.analysis.gain import well_conditioned
from mgenkf_torch.analysis.small_matrices import add_product, column_means, copy, shift_and_scale, substitute
from mgenkf_torch.native import jit, matrices

# Beyond this many multiply-adds BLAS is faster, dispatch included.
_MOST_PRODUCTS = 1 << 21

Updated = tuple[Tensor, Tensor | None]


def suits(ensemble: Tensor, anomalies: Tensor, *others: Tensor | None) -> bool:
    members, sensors = anomalies.shape[-2:]
    small = members * min(members, sensors) * (sensors + ensemble.shape[-1]) <= _MOST_PRODUCTS
    return small and native.usable(ensemble, anomalies, *(each for each in others if each is not None))


@jit
def _means(values: np.ndarray, means: np.ndarray) -> None:
    for batch in range(len(values)):
        column_means(values[batch], means[batch, 0])


def member_mean(values: Tensor) -> Tensor:
    """`(..., member, entry)` to `(..., 1, entry)`."""
    if not (values.numel() and native.usable(values)):
        return values.mean(-2, keepdim=True)
    given = matrices(values)
    means = np.empty((len(given), 1, given.shape[2]), given.dtype)
    _means(given, means)
    return torch.from_numpy(means.reshape(*values.shape[:-2], 1, -1))


@jit
def _depart(
    predicted: np.ndarray, values: np.ndarray, weights: np.ndarray, anomalies: np.ndarray, innovation: np.ndarray
) -> None:
    for batch in range(len(predicted)):
        mean, weight = innovation[batch, 0], weights[batch % len(weights), 0]
        column_means(predicted[batch], mean)
        shift_and_scale(predicted[batch], mean, weight, anomalies[batch])
        shift_and_scale(values[batch % len(values)], mean, weight, innovation[batch])


def whitened_departures(predicted: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    given, shape = matrices(predicted), predicted.shape
    anomalies, innovation = np.empty_like(given), np.empty((len(given), 1, shape[-1]), given.dtype)
    _depart(given, matrices(values), matrices(weights), anomalies, innovation)
    return torch.from_numpy(anomalies.reshape(shape)), torch.from_numpy(innovation.reshape(*shape[:-2], 1, -1))


@jit
def _gram(vectors: np.ndarray, members: int, gram: np.ndarray) -> float:
    """gram += vectorsᵀ vectors + (N - 1) I; returns the largest entry."""
    largest = 0.0
    for batch in range(len(vectors)):
        add_product(vectors[batch], True, vectors[batch], gram[batch])
        for row in range(gram.shape[1]):
            gram[batch, row, row] += members - 1
            largest = max(largest, gram[batch, row, row])
    return largest


def _checked_gram(vectors: np.ndarray, members: int, dtype: torch.dtype) -> Tensor | None:
    gram = np.zeros((len(vectors), vectors.shape[2], vectors.shape[2]), vectors.dtype)
    return torch.from_numpy(gram) if well_conditioned(_gram(vectors, members, gram), members, dtype) else None


@jit
def _stochastic(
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
    ones, innovations = np.ones(max(entries, sensors), ensemble.dtype), np.empty((members, sensors), ensemble.dtype)
    for batch in range(experiments):
        work, gain = analysed[batch], np.zeros((sensors, entries), ensemble.dtype)
        shift_and_scale(ensemble[batch], ensemble[batch, 0], ones, work)
        add_product(anomalies[batch], True, work, gain)
        substitute(upper[batch], gain)
        for member in range(members):
            for sensor in range(sensors):
                own = errors[batch, member, sensor] - anomalies[batch, member, sensor]
                innovations[member, sensor] = innovation[batch, 0, sensor] + own
        copy(ensemble[batch], work)
        add_product(innovations, False, gain, work)
        add_product(extra[batch], False, gain, extra_increment[batch])


def _outputs(given: np.ndarray, extra: Tensor | None, sensors: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The extra innovations, and room for the analysed ensemble and the extra increments."""
    rows = np.empty((len(given), 0, sensors), given.dtype) if extra is None else matrices(extra)
    return rows, np.empty_like(given), np.zeros((len(given), rows.shape[1], given.shape[2]), given.dtype)


def _as_tensors(ensemble: Tensor, extra: Tensor | None, analysed: np.ndarray, increment: np.ndarray) -> Updated:
    own = torch.from_numpy(analysed.reshape(ensemble.shape))
    return own, None if extra is None else torch.from_numpy(increment.reshape(*extra.shape[:-1], -1))


def stochastic_update(
    ensemble: Tensor, anomalies: Tensor, innovation: Tensor, errors: Tensor, extra: Tensor | None
) -> Updated | None:
    """As `Stochastic.update` in observation space; `None` if that is too ill-conditioned."""
    given, spread = matrices(ensemble), matrices(anomalies)
    gram = _checked_gram(spread, spread.shape[1], ensemble.dtype)
    if gram is None:
        return None
    # torch returns the factor by columns, which read by rows is its transpose.
    upper = torch.linalg.cholesky_ex(gram)[0].numpy().swapaxes(1, 2)
    outputs = _outputs(given, extra, spread.shape[2])
    _stochastic(given, spread, matrices(innovation), matrices(errors), upper, *outputs)
    return _as_tensors(ensemble, extra, *outputs[1:])


@jit
def _transform(
    ensemble: np.ndarray,
    by_sensor: np.ndarray,
    innovation: np.ndarray,
    totals: np.ndarray,
    modes: np.ndarray,
    extra: np.ndarray,
    analysed: np.ndarray,
    extra_increment: np.ndarray,
) -> None:
    experiments, members, entries = ensemble.shape
    ones, mean = np.ones(entries, ensemble.dtype), np.empty(entries, ensemble.dtype)
    rows = 1 + extra.shape[1]
    for batch in range(experiments):
        work, along = analysed[batch], np.zeros((members, entries), ensemble.dtype)
        column_means(ensemble[batch], mean)
        shift_and_scale(ensemble[batch], mean, ones, work)
        add_product(modes[batch], False, work, along)
        seen, weights = np.zeros((rows, members), ensemble.dtype), np.zeros((members + rows, members), ensemble.dtype)
        add_product(innovation[batch], False, by_sensor[batch], seen[:1])
        add_product(extra[batch], False, by_sensor[batch], seen[1:])
        for mode in range(members):
            for row in range(rows):
                for member in range(members):
                    weights[members + row, mode] += seen[row, member] * modes[batch, mode, member]
                weights[members + row, mode] /= totals[batch, mode]
            shrinkage = 1 - np.sqrt((members - 1) / totals[batch, mode])
            for member in range(members):
                weights[member, mode] = weights[members, mode] - shrinkage * modes[batch, mode, member]
        copy(ensemble[batch], work)
        add_product(weights[:members], False, along, work)
        add_product(weights[members + 1 :], False, along, extra_increment[batch])


def transform_update(ensemble: Tensor, anomalies: Tensor, innovation: Tensor, extra: Tensor | None) -> Updated | None:
    """As `ETKF.update` in ensemble space; `None` if that is too ill-conditioned."""
    given, by_sensor = matrices(ensemble), matrices(anomalies).swapaxes(1, 2).copy()
    gram = _checked_gram(by_sensor, given.shape[1], ensemble.dtype)
    if gram is None:
        return None
    totals, vectors = torch.linalg.eigh(gram)
    outputs = _outputs(given, extra, by_sensor.shape[1])
    _transform(given, by_sensor, matrices(innovation), totals.numpy(), vectors.numpy().swapaxes(1, 2), *outputs)
    return _as_tensors(ensemble, extra, *outputs[1:])

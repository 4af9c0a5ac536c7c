"""How probable a reading was under the forecast ensemble."""

import math

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.gain import gram_matrix, truncated_svd
from mgenkf_torch.observations.source import Reading


def chi_square_and_log_determinant(departures: Departures) -> tuple[Tensor, Tensor]:
    """dᵀ S⁻¹ d and log det S for the whitened S = Y Yᵀ + I, each of the batch's shape."""
    anomalies, innovation = departures.anomalies, departures.innovation
    members, sensors = anomalies.shape[-2:]
    gram, freedom = gram_matrix(anomalies), members - 1
    if gram is None:
        _, values, right = truncated_svd(anomalies)
        along = innovation @ right.mT
        across = (innovation - along @ right).square().sum((-2, -1))
        ratios = 1 + values**2 / freedom
        return across + (along.squeeze(-2) ** 2 / ratios).sum(-1), ratios.log().sum(-1)
    factor = torch.linalg.cholesky_ex(gram / freedom).L
    determinant = 2 * factor.diagonal(0, -2, -1).log().sum(-1)
    if sensors <= members:
        return torch.linalg.solve_triangular(factor, innovation.mT, upper=False).square().sum((-2, -1)), determinant
    explained = torch.linalg.solve_triangular(factor, anomalies @ innovation.mT, upper=False).square().sum((-2, -1))
    return innovation.square().sum((-2, -1)) - explained / freedom, determinant


def log_likelihood(reading: Reading, departures: Departures) -> Tensor:
    weights, root = reading.weights, reading.correlation_root
    scale = (weights / math.sqrt(2 * math.pi)).where(weights > 0, 1).log().sum((-2, -1))
    if root is not None:
        scale = scale - root.diagonal(0, -2, -1).log().sum(-1)
    chi_square, determinant = chi_square_and_log_determinant(departures)
    return scale - (chi_square + determinant) / 2

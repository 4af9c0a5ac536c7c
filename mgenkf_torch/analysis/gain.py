"""The ensemble Kalman gain, applied without ever being formed.

Observation-space quantities are whitened (divided by the observation error), so R is the identity
and a sensor's units drop out.
"""

import torch
from torch import Tensor

from mgenkf_torch.devices import factorised
from mgenkf_torch.guesses import below

_EPSILON = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


def largest_trusted(members: int, dtype: torch.dtype) -> float:
    """The entry of Yᵀ Y beside which R, which adds N - 1 to the diagonal, still keeps four digits."""
    return 1e-4 * (members - 1) / _EPSILON[dtype]


def truncated_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Singular values that are only rounding error come back as zero."""
    left, values, right = factorised(lambda part: torch.linalg.svd(part, full_matrices=False), matrix)
    noise = values[..., :1] * (torch.finfo(matrix.dtype).eps * 8)
    return left, values * (values > noise), right


def gram_matrix(anomalies: Tensor) -> Tensor | None:
    """Yᵀ Y or Y Yᵀ, whichever is smaller, plus (N - 1) I. `None` if only an SVD of Y can be trusted."""
    members, sensors = anomalies.shape[-2:]
    gram = anomalies.mT @ anomalies if sensors <= members else anomalies @ anomalies.mT
    if not below(gram.detach().max(), largest_trusted(members, gram.dtype)):
        return None
    gram.diagonal(0, -2, -1).add_(members - 1)
    return gram


def _offsets(ensemble: Tensor) -> Tensor:
    # As good as anomalies wherever weights sum to zero over members, for one operation less.
    return ensemble - ensemble[..., :1, :]


def gain_increments(ensemble: Tensor, anomalies: Tensor, innovations: Tensor) -> Tensor:
    """K d for each row d of `innovations`, with K = X Yᵀ (Y Yᵀ + R)⁻¹.

    `ensemble` is `(..., member, entry)`, `anomalies` (Y) `(..., member, sensor)` and `innovations`
    `(..., row, sensor)`. The solve is in observation or ensemble space, whichever is smaller.
    """
    members, sensors = anomalies.shape[-2:]
    gram = gram_matrix(anomalies)
    if gram is None:
        left, values, right = truncated_svd(anomalies)
        weights = (innovations @ right.mT) * (values / (values**2 + (members - 1))).unsqueeze(-2)
        return weights @ (left.mT @ (ensemble - ensemble.mean(-2, keepdim=True)))
    factor = torch.linalg.cholesky_ex(gram).L
    if sensors > members:
        return torch.cholesky_solve(anomalies @ innovations.mT, factor).mT @ _offsets(ensemble)
    covariance = anomalies.mT @ _offsets(ensemble)
    if covariance.shape[-1] < innovations.shape[-2]:
        return innovations @ torch.cholesky_solve(covariance, factor)
    return torch.cholesky_solve(innovations.mT, factor).mT @ covariance


def sampled_gain_increments(ensemble: Tensor, anomalies: Tensor, innovations: Tensor, errors: Tensor) -> Tensor:
    """As `gain_increments`, with R replaced by the covariance E Eᵀ of the drawn `errors`.

    The sum is singular with many sensors; its pseudo-inverse is then used.
    """
    left, values, right = truncated_svd(torch.cat([anomalies, errors], -2))
    weights = (innovations @ right.mT) * torch.where(values > 0, 1 / values, 0).unsqueeze(-2)
    return weights @ (left[..., : anomalies.shape[-2], :].mT @ (ensemble - ensemble.mean(-2, keepdim=True)))

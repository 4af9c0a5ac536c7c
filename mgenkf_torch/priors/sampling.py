"""Members whose mean and covariance are exactly the prior's, as far as their number allows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.randomness import Stream

# Beyond these sizes, finding a field's leading modes costs more than it gives.
_MOST_MODES, _MOST_NUMBERS = 2000, 20_000_000


class Factor(NamedTuple):
    """Some `columns` of the scores, as a linear function of independent standard normal numbers."""

    columns: np.ndarray
    shaped: Callable[[Tensor], Tensor]
    shares: np.ndarray
    """What each of those numbers adds to the variance, falling, with a sum of 1."""


def factor_of_rows(columns: np.ndarray, rows: Tensor, weights: Tensor | float = 1.0) -> Factor:
    """For the covariance `rowsᵀ rows`, by its modes. `weights` make the columns' units alike."""
    weighed = rows * weights
    mixtures, sizes, _ = torch.linalg.svd(weighed if len(rows) > rows.shape[1] else weighed @ weighed.T, False)
    variances = sizes**2 if len(rows) > rows.shape[1] else sizes
    kept = variances > 1e-12 * variances[0]
    modes = mixtures[:, kept].T @ rows
    return Factor(columns, lambda white: white @ modes.to(white), (variances[kept] / variances.sum()).numpy())


def factor_of_noise(columns: np.ndarray, noise: FieldNoise) -> Factor:
    if noise.draws > _MOST_MODES or noise.draws * len(columns) > _MOST_NUMBERS:
        return Factor(columns, noise.shaped, np.full(noise.draws, 1 / noise.draws))
    rows = noise.shaped(torch.eye(noise.draws, dtype=torch.float64))
    return factor_of_rows(columns, rows, rows.norm(dim=0).reciprocal().nan_to_num(posinf=0))


def modes_holding(factors: Sequence[Factor], share: float) -> int:
    """How many numbers it takes to give each factor this share of its variance."""
    return sum(min(len(each.shares), 1 + int((each.shares.cumsum() < share).sum())) for each in factors)


def drawn(factors: Sequence[Factor], width: int, stream: Stream, members: int, exact: int) -> Tensor:
    """Scores `(*batch, member, width)`. From a centred stream, the `exact` leading modes have no sampling error."""
    shares = np.concatenate([each.shares for each in factors])
    white = stream.normal(members, len(shares)).clone()
    leading = np.argsort(-shares, kind="stable")[:exact]
    basis, triangle = torch.linalg.qr(white[..., leading])
    white[..., leading] = basis * triangle.diagonal(0, -2, -1).sign().unsqueeze(-2) * (members - 1) ** 0.5
    scores = white.new_zeros(*white.shape[:-1], width)
    for factor, own in zip(factors, white.split([len(each.shares) for each in factors], -1), strict=True):
        scores[..., factor.columns] = factor.shaped(own)
    return scores

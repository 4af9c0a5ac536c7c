"""Random mixtures of members that keep the ensemble's mean and covariance."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native


@native.jit
def _rotations(noise: np.ndarray, out: np.ndarray) -> None:
    """The same as below, by Gram-Schmidt."""
    members = noise.shape[1]
    for batch in range(len(noise)):
        basis = out[batch]
        for row in range(members):
            for j in range(members):
                basis[row, j] = noise[batch, row, j] if row else 1
        for row in range(members):
            length = 0.0
            for j in range(members):
                length += basis[row, j] ** 2
            for j in range(members):
                basis[row, j] *= 1 / np.sqrt(length)
            for later in range(row + 1, members):
                overlap = 0.0
                for j in range(members):
                    overlap += basis[row, j] * basis[later, j]
                for j in range(members):
                    basis[later, j] -= overlap * basis[row, j]
        share = 1 / np.sqrt(members)
        for j in range(members):
            total = 0.0
            for row in range(members):
                total += basis[row, j]
            reflected = (share * total - basis[0, j]) / (1 - share)
            for row in range(members):
                basis[row, j] -= (share - (row == 0)) * reflected


def mean_preserving_rotation(noise: Tensor) -> Tensor:
    """A uniformly random orthogonal matrix that fixes the vector of ones, from normal `(..., N, N)` noise."""
    members = noise.shape[-1]
    # Gram-Schmidt loses too much orthogonality in float32.
    if members <= 64 and noise.dtype == torch.float64 and native.usable(noise):
        out = noise.new_empty(noise.shape)
        _rotations(native.matrices(noise), native.matrices(out))
        return out
    columns, triangle = torch.linalg.qr(torch.cat([torch.ones_like(noise[..., :1, :]), noise[..., 1:, :]], -2).mT)
    basis = columns.mT * triangle.diagonal(0, -2, -1).sign().unsqueeze(-1)
    # Now basis takes the ones to the first axis; a reflection takes that back to the ones.
    mirror = noise.new_full((members, 1), members**-0.5)
    mirror[0] -= 1
    return basis - mirror @ (mirror.T @ basis / (1 - members**-0.5))

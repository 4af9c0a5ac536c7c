"""Random mixtures of members that keep the ensemble's mean and covariance."""

import torch
from torch import Tensor


def mean_preserving_rotation(noise: Tensor) -> Tensor:
    """A uniformly random orthogonal matrix that fixes the vector of ones, from normal `(..., N, N)` noise."""
    members = noise.shape[-1]
    basis, triangle = torch.linalg.qr(torch.cat([torch.ones_like(noise[..., :1]), noise[..., 1:]], -1))
    basis = basis * triangle.diagonal(0, -2, -1).sign().unsqueeze(-2)
    # Now basis takes the first axis to the ones; a reflection takes the ones back to the first axis.
    mirror = noise.new_full((members, 1), members**-0.5)
    mirror[0] -= 1
    return basis - (basis @ mirror) @ (mirror.T / (1 - members**-0.5))

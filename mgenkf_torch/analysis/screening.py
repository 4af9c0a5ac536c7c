"""The gross-error check."""

from dataclasses import replace

import torch
from torch import Tensor

from mgenkf_torch.observations.source import Reading


def screened(reading: Reading, predicted: Tensor, limit: float) -> Reading:
    """The reading without values further from the forecast than `limit` times their expected distance."""
    predicted = predicted.detach()
    distance = (reading.values - predicted.mean(-2, keepdim=True)).abs() * reading.weights
    kept = distance <= limit * (1 + predicted.var(-2, keepdim=True) * reading.weights.square()).sqrt()
    root = reading.correlation_root
    if root is not None:
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root = torch.linalg.cholesky(torch.where(kept & kept.mT, root @ root.mT, identity))
    return replace(reading, values=reading.values * kept, weights=reading.weights * kept, correlation_root=root)

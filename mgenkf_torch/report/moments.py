"""An ensemble's mean and variance."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native


@native.jit
def _moments(members: np.ndarray, out: np.ndarray) -> None:
    experiments, count, entries = members.shape
    for batch in range(experiments):
        first, mean, variance = members[batch, 0], out[0, batch], out[1, batch]
        for member in range(1, count):
            for entry in range(entries):
                offset = members[batch, member, entry] - first[entry]
                mean[entry] += offset
                variance[entry] += offset * offset
        for entry in range(entries):
            variance[entry] = max(0.0, variance[entry] - mean[entry] ** 2 / count) / max(1, count - 1)
            mean[entry] = first[entry] + mean[entry] / count


def moments(members: Tensor) -> Tensor:
    """Mean and variance of `(..., member, entry)`, stacked as `(2, ..., entry)`."""
    if members.numel() and native.usable(members):
        given = native.matrices(members)
        out = np.zeros((2, len(given), given.shape[2]), given.dtype)
        _moments(given, out)
        return torch.from_numpy(out.reshape(2, *members.shape[:-2], -1))
    mean = members.mean(-2, keepdim=True)
    return torch.stack([mean.squeeze(-2), (members - mean).square().sum(-2) / max(1, members.shape[-2] - 1)])

"""Small operations on fields that several parts need."""

from collections.abc import Sequence

import torch
from torch import Tensor


def rms(values: Tensor, axes: int | tuple[int, ...] = -1) -> Tensor:
    norms = torch.linalg.vector_norm(values.detach(), dim=axes)
    return norms * (norms.numel() / max(1, values.numel())) ** 0.5


def padded(fields: Tensor, reach: int, periodic: Sequence[bool]) -> Tensor:
    """Extends the last axes by wrapping around, or by repeating the end value."""
    for axis, wraps in enumerate(periodic, -len(periodic)):
        nodes = fields.shape[axis]
        index = torch.arange(-reach, nodes + reach, device=fields.device)
        fields = fields.index_select(axis, index % nodes if wraps else index.clamp(0, nodes - 1))
    return fields

"""Brings a coarse ensemble back to the fine run when it has lost it, as it can at an unresolved shock."""

import torch
from torch import Tensor

# As shares of the fine field's range.
_FAR = 0.2
_OVERSHOOT = 0.1


def anchored(ensemble: Tensor, fine: Tensor, variables: int) -> tuple[Tensor, Tensor]:
    """Centre the members on `fine` if their mean is somewhere far from it or beyond its range.

    A distance that the spread explains does not count: in a chaotic flow it is the honest state of affairs.
    Also returns, for each experiment, whether it was done.
    """
    members, fine = ensemble.unflatten(-1, (variables, -1)), fine.unflatten(-1, (variables, -1))
    mean = members.mean(-3, keepdim=True)
    anomalies = members - mean
    spread, distance = anomalies.square().mean(-3, keepdim=True).sqrt(), (fine - mean).abs()
    lowest, highest = fine.aminmax(dim=-1, keepdim=True)
    far = (distance > _FAR * (highest - lowest)) & (distance > 4 * spread)
    beyond = (torch.maximum(mean - highest, lowest - mean) > _OVERSHOOT * (highest - lowest)) & (distance > spread)
    lost = (far | beyond).flatten(-2).any(-1, keepdim=True)
    if not lost.is_meta and not lost.any():
        return ensemble, lost[..., 0, 0]
    # Whatever carried the mean away has also blown up the spread there.
    largest = distance.amax(-1, keepdim=True) / 4
    restarted = fine + anomalies * torch.where((spread > largest) & (largest > 0), largest / spread, 1)
    return torch.where(lost, restarted.flatten(-2), ensemble), lost[..., 0, 0]

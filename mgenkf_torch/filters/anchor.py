"""Brings a coarse ensemble back to the fine run when it has lost it, as it can at an unresolved shock."""

import torch
from torch import Tensor

from mgenkf_torch.numerics.space import Space

# As shares of each variable's range in the fine run.
_FAR = 0.2
_OVERSHOOT = 0.1


def anchored(ensemble: Tensor, fine: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """Centre the members on `fine` if their mean is somewhere far from it or beyond its range.

    A distance that the spread explains does not count: in a chaotic flow it is the honest state of affairs.
    Also returns, for each experiment, whether it was done.
    """

    def highest_of(field: Tensor) -> Tensor:
        return space.per_variable(field, lambda part: part.amax(-1))

    mean = ensemble.mean(-2, keepdim=True)
    anomalies = ensemble - mean
    spread, distance = anomalies.square().mean(-2, keepdim=True).sqrt(), (fine - mean).abs()
    lowest, highest = -highest_of(-fine), highest_of(fine)
    lowest, highest, size = map(space.per_entry, (lowest, highest, space.extents(lowest, highest)))
    far = (distance > _FAR * size) & (distance > 4 * spread)
    beyond = (torch.maximum(mean - highest, lowest - mean) > _OVERSHOOT * size) & (distance > spread)
    lost = ((far | beyond) & (size > 0))[..., : space.evolved].any(-1, keepdim=True)
    if lost.is_cpu and not lost.any():
        return ensemble, lost[..., 0, 0]
    # Whatever carried the mean away has also blown up the spread there.
    largest = space.per_entry(highest_of(distance)) / 4
    restarted = fine + anomalies * torch.where((spread > largest) & (largest > 0), largest / spread, 1)
    return torch.where(lost, restarted, ensemble), lost[..., 0, 0]

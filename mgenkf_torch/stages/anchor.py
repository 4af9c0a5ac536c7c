"""Brings a coarse ensemble back to the fine run when it has lost it, as it can at an unresolved shock."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch.stages.base import OpenCycle
from mgenkf_torch.stages.sampling import Sampled


@dataclass(kw_only=True)
class Anchor(Sampled):
    """Centres the members on the fine run if their mean is somewhere `far` from it, or beyond its range.

    A distance that the spread explains does not count: in chaos it is the honest state of affairs.
    """

    far: float = 0.2
    """A share of each variable's range in the fine run. Beyond that range, half of it is too far."""
    slows_down = True

    def start(self) -> None:
        self.memory["ensemble_restarts"] = self.setup.zero[..., 0, 0].long()

    def after_cycle(self, cycle: OpenCycle) -> None:
        if not self.due(cycle):
            return
        assert self.setup.transfer is not None and cycle.fine is not None
        space, ensemble, fine = self.setup.space, cycle.ensemble, self.setup.transfer.restrict(cycle.fine)

        def highest_of(field: Tensor) -> Tensor:
            return space.per_variable(field, lambda part: part.amax(-1))

        mean = ensemble.mean(-2, keepdim=True)
        anomalies = ensemble - mean
        spread, distance = anomalies.square().mean(-2, keepdim=True).sqrt(), (fine - mean).abs()
        lowest, highest = -highest_of(-fine), highest_of(fine)
        lowest, highest, size = map(space.per_entry, (lowest, highest, space.extents(lowest, highest)))
        far = (distance > self.far * size) & (distance > 4 * spread)
        beyond = (torch.maximum(mean - highest, lowest - mean) > self.far / 2 * size) & (distance > spread)
        lost = ((far | beyond) & (size > 0))[..., : space.evolved].any(-1, keepdim=True)
        if lost.is_cpu and not lost.any():
            return
        # Whatever carried the mean away has also blown up the spread there.
        largest = space.per_entry(highest_of(distance)) / 4
        restarted = fine + anomalies * torch.where((spread > largest) & (largest > 0), largest / spread, 1)
        cycle.ensemble = torch.where(lost, restarted, ensemble)
        if cycle.totals is not None:
            cycle.totals = self.setup.recentred_totals(cycle.totals, cycle.fine).where(lost, cycle.totals)
        self.memory["ensemble_restarts"] = self.memory["ensemble_restarts"] + lost[..., 0, 0]

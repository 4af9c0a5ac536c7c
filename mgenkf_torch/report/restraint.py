"""Keeps a result from claiming a change of the state that may be nothing but the filter's own scatter."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.levels import Forecast
from mgenkf_torch.report.moments import moments
from mgenkf_torch.stages.base import Cycle


@dataclass(frozen=True)
class Restraint:
    """The model left alone stands in for the fine run while the members cannot tell the two apart anywhere.

    Only what is reported changes. The filter goes on from its own state, and so keeps all that it has read.
    """

    transfer: Transfer
    space: Space
    """The ensemble's."""
    threshold: float = 2.0
    """In stds of the members."""
    least_variance: float = 1e-3
    """As a share of each variable's mean variance. At a prescribed value the members agree, but the grids do not."""

    @torch.no_grad()
    def __call__(self, cycle: Cycle, alone: Forecast) -> tuple[Cycle, Tensor]:
        """The cycle to report, and for each experiment whether its estimate is the model left `alone`."""
        assert cycle.fine is not None
        space, variance = self.space, moments(cycle.ensemble)[1].unsqueeze(-2)
        squares = self.transfer.restrict(cycle.fine - alone.state).square()
        if squares.is_cpu and cycle.state_variance is not None:
            # Most cycles are far off, and NumPy tells that in a fraction of the time.
            largest, widest = squares.numpy()[..., 0, : space.evolved].max(-1), variance.numpy()[..., 0, :].max(-1)
            if (largest > self.threshold**2 * (1 + self.least_variance) * widest).all():
                return cycle, torch.zeros(squares.shape[:-2], dtype=torch.bool)
        typical = space.per_entry(space.per_variable(variance, lambda part: part.mean(-1)))
        # NaN fails the comparison.
        near = squares <= self.threshold**2 * variance.add(typical, alpha=self.least_variance)
        near = near[..., : space.evolved].all(-1, keepdim=True)
        # The members are still centred on the filter's own state, so the bands must reach over to that.
        added = squares.where(near, 0) + (0 if cycle.state_variance is None else cycle.state_variance)
        made = cycle.fine_estimated
        if made is not None and alone.made is not None:
            made = alone.made.where(near, made)
        fine = alone.state.where(near, cycle.fine)
        return replace(cycle, fine=fine, fine_estimated=made, state_variance=added), near[..., 0, 0]

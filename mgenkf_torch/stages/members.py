"""Stages without constants that put the members in order."""

from dataclasses import dataclass

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.analysis.rotation import mean_preserving_rotation
from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass
class Constraints(Stage):
    """A taper breaks the space's constraints, and so does noise."""

    def after_analysis(self, cycle: OpenCycle) -> None:
        cycle.ensemble = self.setup.bounded(self.setup.space.admissible(cycle.ensemble), cycle.totals)


@dataclass
class Recentring(Stage):
    """Moves the members' mean onto the fine run. With `readings`, their mean also predicts what the fine run does."""

    readings: bool

    def before_analysis(self, cycle: OpenCycle) -> None:
        if self.readings:
            cycle.offset = cycle.predicted.mean(-2, keepdim=True) - cycle.fine_predicted
            cycle.predicted = cycle.predicted - cycle.offset

    def after_analysis(self, cycle: OpenCycle) -> None:
        assert self.setup.transfer is not None and cycle.fine is not None
        cycle.ensemble = cycle.ensemble + (self.setup.transfer.restrict(cycle.fine) - member_mean(cycle.ensemble))
        if cycle.totals is not None:
            cycle.totals = self.setup.recentred_totals(cycle.totals, cycle.fine)


@dataclass
class Rotation(Stage):
    """Mixes the members at random, keeping mean and covariance, which stops single ones from becoming outliers."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        if cycle.analysed:
            members = cycle.ensemble.shape[-2]
            cycle.mix(mean_preserving_rotation(self.setup.stream("rotation").normal(members, members)).matmul)

"""What an MGEnKF does about the error that its coarse model is left with."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.errors import require, require_choice
from mgenkf_torch.filters.anchor import anchored
from mgenkf_torch.filters.cycle import Cycle, FineStep, OuterStep
from mgenkf_torch.filters.discrepancy import Discrepancy
from mgenkf_torch.filters.fading import faded
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.priors.parameters import ParameterSpace

_PARTS_OF_BIAS = {
    "subtract": ("subtract", "widen", "discount", "fade", "anchor"),
    "widen": ("widen", "discount", "fade", "anchor"),
    "recentre": ("subtract", "recentre", "fade"),
    "ignore": (),
}


@dataclass(frozen=True, kw_only=True)
class ModelError:
    """Switches single parts on or off. A part that is left `None` follows the filter's `bias`.

    `subtract` updates the parameters with the fine run's innovation. `recentre` moves the members' mean onto
    the fine run after each analysis; `anchor` does so only once they have lost it. `widen` adds the measured
    difference between the grids to the observation error and to the reported spread, and `discount` counts it
    twice at the worst sensors. `fade` keeps the parameters' spread open, so that early conclusions fade.
    """

    subtract: bool | None = None
    recentre: bool | None = None
    anchor: bool | None = None
    widen: bool | None = None
    discount: bool | None = None
    fade: bool | None = None

    def completed(self, bias: str) -> "ModelError":
        require_choice("bias", bias, ("auto", *_PARTS_OF_BIAS))
        parts = replace(self, **{name: name in _PARTS_OF_BIAS[bias] for name, on in asdict(self).items() if on is None})
        require(parts.widen or not self.discount, "discount acts on what widen measures; switch widen on too")
        return parts


class ErrorTreatment:
    """A completed `ModelError` at work in one run."""

    def __init__(
        self, parts: ModelError, fine: Space, coarse: Space, transfer: Transfer, parameters: ParameterSpace
    ) -> None:
        self.parts, self._fine, self._coarse = parts, fine, coarse
        self._transfer, self._parameters = transfer, parameters
        self._discrepancy = Discrepancy() if parts.widen or parts.fade or parts.anchor else None

    def weighed(self, reading: Reading) -> Reading:
        return reading if self._discrepancy is None else self._discrepancy.widened(reading, bool(self.parts.discount))

    def treat(self, cycle: Cycle, number: int, outer: OuterStep, fine: FineStep) -> Tensor | None:
        """Amend the members and the reported spread of a `cycle`. Returns the experiments that were anchored."""
        assert cycle.fine is not None
        parts, discrepancy, analysed, lost = self.parts, self._discrepancy, outer.departures is not None, None
        if parts.recentre and analysed:
            cycle.ensemble = cycle.ensemble + (self._transfer.restrict(cycle.fine) - member_mean(cycle.ensemble))
        if discrepancy is None:
            return None
        if discrepancy.due(number, analysed):
            if parts.widen:
                self._measure(discrepancy, outer, fine)
            if parts.anchor:
                cycle.ensemble, lost = anchored(cycle.ensemble, self._transfer.restrict(cycle.fine), self._coarse)
            if parts.fade and analysed and self._parameters.names:
                span = discrepancy.faded_at, discrepancy.analyses
                space = self._parameters
                numbers, ceiling = space.numbers(cycle.theta), space.numbers(space.prior_std)
                cycle.ensemble, numbers = faded(cycle.ensemble, numbers, ceiling, *span)
                cycle.theta, discrepancy.faded_at = space.with_numbers(cycle.theta, numbers), discrepancy.analyses
        cycle.state_variance, cycle.parameter_bias = discrepancy.state_variance, discrepancy.parameter_bias
        return lost

    def _measure(self, discrepancy: Discrepancy, outer: OuterStep, fine: FineStep) -> None:
        mean = member_mean(outer.forecast)
        at_sensors = outer.reading.sensors.on(self._coarse)(mean) - fine.predicted[..., :1, :]
        discrepancy.measure(mean - self._transfer.restrict(fine.forecast), at_sensors)
        if outer.departures is not None and self._parameters.names and not self.parts.subtract:
            assert outer.fine_innovation is not None
            numbers, prior_std = map(self._parameters.numbers, (fine.members_parameters, self._parameters.prior_std))
            discrepancy.measure_bias(numbers, prior_std, outer.departures, outer.fine_innovation[..., :1, :])

    def state_dict(self) -> dict[str, Any] | None:
        return self._discrepancy.state_dict() if self._discrepancy else None

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._discrepancy is not None:
            self._discrepancy = Discrepancy(**state)

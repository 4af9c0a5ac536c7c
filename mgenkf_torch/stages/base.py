"""What a stage is, and what it is given."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.likelihood import log_likelihood
from mgenkf_torch.analysis.update import Update
from mgenkf_torch.inner.base import InnerStep
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.randomness import Stream


class PastState(NamedTuple):
    """Flat, as in a cycle."""

    time: float
    ensemble: Tensor
    fine: Tensor | None = None


@dataclass(slots=True)
class Cycle:
    """What a filter reports after a reading. Fields are flat, `(*batch, member, entry)`; the fine run is one member."""

    time: float
    reading: Reading
    """As it was weighed, and without any rejected values."""
    ensemble: Tensor
    theta: Tensor
    """What the filter estimates beside the state: values, normal scores and fields."""
    parameters: Tensor
    """The values of those that are numbers."""
    fine: Tensor | None = None
    departures: Departures | None = None
    """Of the forecast; `None` when there was no analysis."""
    estimated: Tensor | None = None
    fine_estimated: Tensor | None = None
    """The analysed readings, and then the held-out ones, where the state alone does not give them."""
    psi: Tensor | None = None
    inner: InnerStep | None = None
    solver: dict[str, Tensor] | None = None
    """An implicit fine model's residuals."""
    state_variance: Tensor | None = None
    parameter_bias: Tensor | None = None
    """What the models' errors add to the ensemble's own spread, `(*batch, 1, ...)`."""
    adapted: Tensor | None = None
    """The noise level and the factor on the sensors' std, `(*batch, 1, 2)`."""
    past: Sequence[PastState] = ()
    """With a `lag`: the smoothed states, oldest first, up to the present one."""
    expected: Tensor | None = None
    """The best forecast of the reading, before it was seen."""

    def log_likelihood(self) -> Tensor:
        """log p(reading | earlier readings) under the forecast ensemble; differentiable, of the batch's shape."""
        if self.departures is None:
            return self.ensemble.new_zeros(self.ensemble.shape[:-2])
        return log_likelihood(self.reading, self.departures)


_REPORTED = [each.name for each in fields(Cycle)]


@dataclass(slots=True, kw_only=True)
class OpenCycle(Cycle):
    """A cycle that is still going on, with what its stages may need. Each field is set as soon as it is known."""

    number: int
    analysed: bool
    """Whether this reading is assimilated."""
    stated: Reading
    """As it came."""
    mixer: Callable[["OpenCycle", LinearMap], None]
    forecast: Tensor = field(init=False)
    forecast_theta: Tensor = field(init=False)
    predicted: Tensor = field(init=False)
    """What the sensors would read of the `forecast`."""
    offset: Tensor | None = None
    """To be taken from all that the members predict."""
    totals: Tensor | None = None
    """Of each member's conserved variables. The cycle ends with these, whatever is done to the members."""
    fine_forecast: Tensor = field(init=False)
    fine_predicted: Tensor = field(init=False)
    fine_innovation: Tensor = field(init=False)
    innovation: Tensor = field(init=False)
    """The one that moves the parameters."""
    update: Update = field(init=False)
    global_update: Update = field(init=False)
    """Without localisation."""
    prior: Tensor = field(init=False)
    posterior: Tensor = field(init=False)
    """The members just before and after the `update`."""
    grid_error: Callable[[Tensor], tuple[Tensor, Tensor]] = field(init=False)
    """From θ, an estimate of the fine run's own error on the ensemble's grid, and of that of the numbers in θ."""
    noise: Tensor = field(init=False)
    """The model noise that the innovations call for, in units of the sensors' std."""
    age: Tensor | None = None
    """The analyses since the innovations last changed suddenly, if they are watched."""

    def mix(self, members: LinearMap) -> None:
        """Replace the members by mixtures of them, in all that is kept for each member."""
        self.mixer(self, members)

    def widen(self, state_variance: Tensor | None, parameter_variance: Tensor) -> None:
        """Add to the reported spread."""
        if state_variance is not None:
            self.state_variance = state_variance + (0 if self.state_variance is None else self.state_variance)
        self.parameter_bias = (
            parameter_variance + (0 if self.parameter_bias is None else self.parameter_bias**2)
        ).sqrt()

    def closed(self) -> Cycle:
        return Cycle(*[getattr(self, name) for name in _REPORTED])


@dataclass(frozen=True)
class Setup:
    """The fixed facts of a run."""

    space: Space
    """The ensemble's."""
    parameters: ParameterSpace
    bounded: StateBounds
    """Makes a state one that the physics allows."""
    stream: Callable[[str], Stream]
    """The run's random numbers for a purpose."""
    zero: Tensor
    """`(*batch, 1, 1)`, in the run's dtype and on its device."""
    transfer: Transfer | None = None
    fine_bounded: StateBounds | None = None

    def recentred_totals(self, totals: Tensor, fine: Tensor) -> Tensor:
        """The members' conserved `totals` about those of the `fine` run, which its restriction may not have kept."""
        own = self.fine_bounded.totals(fine) if self.fine_bounded else None
        return totals if own is None else totals - totals.mean(-2, keepdim=True) + own


class Stage:
    """One step of a filter's cycle. Override the moments at which it acts, and change the `cycle` there.

    Replace tensors, and never change one in place. What must last from one cycle to the next goes into `self.memory`,
    a dict of tensors and numbers that checkpoints keep. Each filter works on its own copy of the stage.
    """

    setup: Setup
    memory: dict[str, Any]

    def start(self) -> None:
        """Called with `setup` in place, and again for new sensors. What it puts in `memory` is only a first value."""

    def before_analysis(self, cycle: OpenCycle) -> None:
        """The forecast is made. A stage may change `cycle.reading`."""

    def after_analysis(self, cycle: OpenCycle) -> None:
        """The members and the fine run are updated. A stage may change `cycle.ensemble` and `cycle.theta`."""

    def after_cycle(self, cycle: OpenCycle) -> None:
        """As `after_analysis`, but later, and also for a reading that was not assimilated."""

    def mix(self, members: LinearMap) -> None:
        """The members have been redrawn or rotated. Do the same to whatever `memory` holds for each member."""

    def started(self, setup: Setup) -> Self:
        own = copy.copy(self)
        vars(own).update(setup=setup, memory={})
        own.start()
        return own

"""What a filter reports after each reading, and what the stages of a cycle hand on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.likelihood import chi_square_and_log_determinant
from mgenkf_torch.filters.smoother import PastState
from mgenkf_torch.inner.base import InnerStep
from mgenkf_torch.observations.source import Reading


class FineStep(NamedTuple):
    initial: Tensor
    forecast: Tensor
    predicted: Tensor
    """What the sensors would read of the forecast, and below it of a shadow run's."""
    parameters: Tensor
    members_parameters: Tensor
    """Of which `parameters` is the mean."""


class OuterStep(NamedTuple):
    forecast: Tensor
    """The first one, before any parameter update."""
    reading: Reading
    """Without any rejected values."""
    departures: Departures | None = None
    fine_innovation: Tensor | None = None
    fine_increment: Tensor | None = None
    """On the coarse grid."""
    parameter_increment: Tensor | None = None
    """These three have a second row for a shadow run."""
    analysed: Tensor | None = None
    """The members before inflation."""


@dataclass(slots=True)
class Cycle:
    """Fields are flat, `(*batch, member, entry)`; the fine run is an ensemble of one."""

    time: float
    ensemble: Tensor
    theta: Tensor
    """What the filter estimates beside the state: values, normal scores and fields."""
    reading: Reading
    departures: Departures | None = None
    """Of the forecast; `None` when there was no analysis."""
    fine: Tensor | None = None
    psi: Tensor | None = None
    inner: InnerStep | None = None
    state_variance: Tensor | None = None
    parameter_bias: Tensor | None = None
    """What the models' errors add to the ensemble's own spread, `(*batch, 1, ...)`."""
    adapted: Tensor | None = None
    """The noise level and the factor on the sensors' std, `(*batch, 1, 2)`."""
    solver: dict[str, Tensor] | None = None
    """An implicit fine model's residuals."""
    parameters: Tensor = field(init=False)
    """The values of those that are numbers."""
    past: Sequence[PastState] = ()
    """With a `lag`: the smoothed states, oldest first, up to the present one."""

    def widen(self, state_variance: Tensor | None, parameter_variance: Tensor) -> None:
        if state_variance is not None:
            self.state_variance = state_variance + (0 if self.state_variance is None else self.state_variance)
        self.parameter_bias = (
            parameter_variance + (0 if self.parameter_bias is None else self.parameter_bias**2)
        ).sqrt()

    def log_likelihood(self) -> Tensor:
        """log p(reading | earlier readings) under the forecast ensemble; differentiable, of the batch's shape."""
        if self.departures is None:
            return self.ensemble.new_zeros(self.ensemble.shape[:-2])
        weights, root = self.reading.weights, self.reading.correlation_root
        scale = (weights / math.sqrt(2 * math.pi)).where(weights > 0, 1).log().sum((-2, -1))
        if root is not None:
            scale = scale - root.diagonal(0, -2, -1).log().sum(-1)
        chi_square, determinant = chi_square_and_log_determinant(self.departures)
        return scale - (chi_square + determinant) / 2

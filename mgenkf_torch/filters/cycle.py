"""What a filter reports after each reading."""

from dataclasses import dataclass

from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.inner.base import InnerStep
from mgenkf_torch.observations.source import Reading


@dataclass(slots=True)
class Cycle:
    """Fields are flat, `(*batch, member, entry)`; the fine run is an ensemble of one."""

    time: float
    ensemble: Tensor
    parameters: Tensor
    reading: Reading
    departures: Departures | None = None
    """Of the forecast; `None` when there was no analysis."""
    fine: Tensor | None = None
    psi: Tensor | None = None
    inner: InnerStep | None = None
    state_variance: Tensor | None = None
    parameter_bias: Tensor | None = None
    """What the coarse model's remaining error adds to the ensemble's own spread, `(*batch, 1, ...)`."""

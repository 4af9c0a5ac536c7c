"""The analysis with perturbed observations (Burgers, van Leeuwen and Evensen, 1998)."""

from dataclasses import dataclass

from torch import Tensor

from mgenkf_torch.analysis import fused
from mgenkf_torch.analysis.base import Analysis, Departures, stacked, unstacked
from mgenkf_torch.analysis.gain import gain_increments, sampled_gain_increments


@dataclass(frozen=True)
class Stochastic(Analysis):
    """`sampled_covariance` puts the perturbations' own covariance in the gain in place of R."""

    sampled_covariance: bool = False
    perturbs_observations = True

    def update(
        self, ensemble: Tensor, departures: Departures, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        anomalies, errors = departures.anomalies, departures.perturbations
        assert errors is not None
        in_observation_space = anomalies.shape[-1] <= anomalies.shape[-2] and not self.sampled_covariance
        if in_observation_space and fused.suits(ensemble, anomalies, departures.innovation, errors, extra):
            updated = fused.stochastic_update(ensemble, anomalies, departures.innovation, errors, extra)
            if updated is not None:
                return updated
        innovations = stacked(departures.innovation + errors - anomalies, extra)
        if not self.sampled_covariance:
            return unstacked(ensemble, gain_increments(ensemble, anomalies, innovations))
        # The draws of a missing sensor must not enter the others' covariance.
        informative = (anomalies != 0).any(-2, keepdim=True)
        return unstacked(ensemble, sampled_gain_increments(ensemble, anomalies, innovations, errors * informative))

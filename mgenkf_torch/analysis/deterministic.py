"""Analyses that need no perturbed observations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch.analysis import fused
from mgenkf_torch.analysis.base import Analysis, Departures, stacked, unstacked
from mgenkf_torch.analysis.gain import gram_matrix, truncated_svd
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.devices import factorised


@dataclass(frozen=True)
class DEnKF(Analysis):
    """The Kalman update for the mean and half of it for the anomalies (Sakov and Oke, 2008)."""

    def update(
        self, ensemble: Tensor, departures: Departures, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        # Half of each anomaly takes the place of a perturbation.
        halved = Departures(departures.anomalies, departures.innovation, departures.anomalies * 0.5)
        return Stochastic().update(ensemble, halved, extra)


@dataclass(frozen=True)
class ETKF(Analysis):
    """The ensemble transform filter, with the symmetric square root.

    `rotate` mixes the members at random afterwards, keeping mean and covariance; this stops single
    members from becoming outliers.
    """

    rotate: bool = False

    def update(
        self, ensemble: Tensor, departures: Departures, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        anomalies, innovation = departures.anomalies, departures.innovation
        if anomalies.shape[-1] > anomalies.shape[-2] and fused.suits(ensemble, anomalies, innovation, extra):
            updated = fused.transform_update(ensemble, anomalies, innovation, extra)
            if updated is not None:
                return updated
        basis, pulls, shrinkage = _modes(anomalies, stacked(innovation, extra))
        weights = stacked(pulls[..., :1, :] - basis * shrinkage, None if extra is None else pulls[..., 1:, :])
        return unstacked(ensemble, weights @ (basis.mT @ (ensemble - ensemble.mean(-2, keepdim=True))))


@dataclass(frozen=True)
class LETKF(ETKF):
    """An ETKF for each node, all in one batch. The filter must be given a `localisation`."""

    needs_localisation = True


def _modes(anomalies: Tensor, innovations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A basis B of member combinations, each innovation's weights in it, and f with T = I - B f Bᵀ."""
    members, sensors = anomalies.shape[-2:]
    gram, freedom = gram_matrix(anomalies), members - 1
    if gram is None:
        basis, values, right = truncated_svd(anomalies)
        total = (values**2 + freedom).unsqueeze(-2)
        return basis, innovations @ right.mT * values.unsqueeze(-2) / total, 1 - (freedom / total).sqrt()
    total, vectors = factorised(torch.linalg.eigh, gram)
    total = total.unsqueeze(-2)
    if sensors <= members:
        return anomalies @ vectors, innovations @ vectors / total, 1 / (total + (freedom * total).sqrt())
    return vectors, innovations @ anomalies.mT @ vectors / total, 1 - (freedom / total).sqrt()

"""What every analysis takes and gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.analysis.fused import whitened_departures
from mgenkf_torch.observations.source import Reading


@dataclass(slots=True)
class Departures:
    """How an ensemble's predictions differ from a reading, in units of the observation error."""

    anomalies: Tensor
    """Predictions minus their mean, `(*batch, member, sensor)`."""
    innovation: Tensor
    """The reading minus the mean prediction, `(*batch, 1, sensor)`."""
    perturbations: Tensor | None = None
    """Centred draws of the observation error, for a stochastic analysis."""


def departures_from(reading: Reading, predicted: Tensor, perturbations: Tensor | None) -> Departures:
    if reading.correlation_root is None and native.usable(predicted, reading.values, reading.weights):
        return Departures(*whitened_departures(predicted, reading.values, reading.weights), perturbations)
    mean = predicted.mean(-2, keepdim=True)
    return Departures(reading.whiten(predicted - mean), reading.whiten(reading.values - mean), perturbations)


class Analysis(ABC):
    """A rule that turns a forecast ensemble into an analysed one."""

    perturbs_observations = False
    needs_localisation = False
    rotate = False

    @abstractmethod
    def update(
        self, ensemble: Tensor, departures: Departures, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The analysed `ensemble`, and the gain times the `extra` innovation (the fine run's)."""


def stacked(innovations: Tensor, extra: Tensor | None) -> Tensor:
    return innovations if extra is None else torch.cat([innovations, extra], -2)


def unstacked(ensemble: Tensor, increments: Tensor) -> tuple[Tensor, Tensor | None]:
    members = ensemble.shape[-2]
    if increments.shape[-2] == members:
        return ensemble + increments, None
    own, extra = increments.split_with_sizes([members, increments.shape[-2] - members], -2)
    return ensemble + own, extra

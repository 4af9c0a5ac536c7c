"""Whether an ensemble's spread is honest: CRPS, ranks and innovations."""

import functools

import numpy as np
import scipy.special
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.likelihood import chi_square_and_log_determinant
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading

_MOST_SHOWN = 6


@functools.cache
def _dressing(members: int) -> np.ndarray:
    """Normal quantiles in a fixed shuffle, so that scoring uses up none of the run's randomness."""
    return np.random.default_rng(0).permutation(scipy.special.ndtri((np.arange(members) + 0.5) / members))[:, None]


def ensemble_scores(
    members: Tensor, target: Tensor, extra_std: Tensor | None, counted: Tensor | None = None
) -> dict[str, Tensor]:
    """The mean CRPS, and how often `target` has each rank, over the `counted` entries of `(..., member, entry)`.

    `extra_std` is uncertainty that the members do not carry themselves.
    """
    size = members.shape[-2]
    if extra_std is not None:
        members = members + extra_std * members.new_tensor(_dressing(size))
    offsets = (members - target).mT.contiguous()
    # NumPy's vectorised sort is ten times quicker on a CPU.
    offsets = torch.from_numpy(np.sort(offsets.numpy())) if offsets.is_cpu else offsets.sort(-1).values
    counted = (
        torch.ones_like(offsets[..., 0])
        if counted is None
        else counted.squeeze(-2).expand_as(offsets[..., 0]).to(offsets)
    )
    order = (2 * torch.arange(size, dtype=offsets.dtype, device=offsets.device) + 1 - size) / size**2
    crps = ((offsets.abs().mean(-1) - offsets @ order) * counted).sum(-1) / counted.sum(-1).clamp(min=1)
    # A prescribed boundary value has no spread, and so no rank.
    ranked = counted * (offsets[..., -1] > offsets[..., 0])
    histogram = offsets.new_zeros(*offsets.shape[:-2], size + 1).scatter_add_(-1, (offsets < 0).sum(-1), ranked)
    return {"crps": crps, "rank_counts": histogram}


def innovation_figures(reading: Reading, departures: Departures) -> dict[str, Tensor]:
    """The innovation's RMS in the sensors' units, and its chi-square per sensor."""
    root, count = reading.correlation_root, reading.present[..., 0, 0].clamp(min=1)
    scaled = departures.innovation if root is None else departures.innovation @ root.mT
    squares = torch.where(reading.weights > 0, scaled / reading.weights, 0).square().sum((-2, -1))
    chi_square, _ = chi_square_and_log_determinant(departures)
    return {"innovation_rms": (squares / count).sqrt(), "innovation_chi_square": chi_square / count}


def innovation_ratio(innovation: Tensor, variance: Tensor) -> Tensor:
    """The squared innovation over its expected value, averaged over the sensors that have a reading."""
    squares = innovation.square()
    return (squares / (1 + variance)).sum(-1) / (squares > 0).sum(-1).clamp(min=1)


def shown_sensors(sensors: Sensors) -> list[int]:
    """A few, spread evenly over the variables and places."""
    order = np.lexsort([*sensors.positions.T[::-1], sensors.variables])
    return order[np.linspace(0, len(order) - 1, min(len(order), _MOST_SHOWN)).round().astype(int)].tolist()

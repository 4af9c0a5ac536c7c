"""What a calibration's residuals hold beyond the sensors' stated noise."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import chdtri, ndtr
from torch import Tensor

from mgenkf_torch.analysis.misfit import Misfit, first_sums
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.observations.sensors import Sensors

# A longer series is cut into pieces, which are gone through side by side.
_LONGEST = 2048


class Remainder(NamedTuple):
    """In units of the readings' error."""

    lasting: float
    """The χ² that lasts from one reading to the next."""
    suspect: float
    """The χ² that is taken to last. A few readings cannot show that theirs does not."""
    scatter: float
    """The variance beyond 1."""
    residuals: np.ndarray
    parts: np.ndarray
    """Each reading's part in the misfit. Both tables are `(time, sensor)`, with zero in the gaps."""


def _neighbouring(sensors: Sensors) -> np.ndarray:
    """An order in which each sensor mostly follows a near one of the same quantity. Without places, the given one."""
    order = KDTree(sensors.positions, leafsize=1).indices if sensors.located else np.arange(len(sensors))
    return order[np.lexsort([sensors.variables[order], sensors.outputs[order]])]


def _down_the_columns(residuals: np.ndarray, present: np.ndarray) -> tuple[float, np.ndarray]:
    count, pieces = len(residuals), -(-len(residuals) // _LONGEST)
    padded = np.pad(np.stack([residuals, present]), [(0, 0), (0, -count % pieces), (0, 0)])
    rows = padded.reshape(2, pieces, -1, residuals.shape[1]).transpose(2, 0, 1, 3)
    sums, parts = {name: each.numpy() for name, each in first_sums(torch.zeros(1, 1).double()).items()}, []
    for row in rows:
        sums, part = Misfit.seen(sums, *row.reshape(2, 1, -1))
        parts.append(part.reshape(pieces, -1))
    return float(Misfit().lasting(sums)), np.concatenate(np.stack(parts, 1))[:count]


def remainder_of(record: Record, members: Tensor, centre: Tensor) -> Remainder:
    """From the readings of the posterior's `members` and of its `centre`. If either fits, the model can."""
    predicted, residuals = record.whiten(members), np.zeros(record.present.shape)
    misses = (record.values - each for each in (predicted.mean(0), record.whiten(centre)))
    residuals[record.present] = min(misses, key=lambda each: float(each.norm())).numpy(force=True)
    found = [_down_the_columns(residuals, record.present)]
    if residuals.shape[1] > len(residuals):
        order = _neighbouring(record.observations.sensors)
        lasting, parts = _down_the_columns(residuals.T[order], record.present.T[order])
        found.append((lasting, parts[np.argsort(order)].T))
    lasting, parts = max(found, key=lambda each: each[0])
    # The members' variance at a reading is the share of its noise that the unknowns have fitted.
    freedom = max(1.0, len(record.values) - float(predicted.var(0).clamp(max=1).sum()))
    scatter = max(0.0, float((residuals**2).sum() - chdtri(freedom, ndtr(-Misfit().threshold))) / freedom)
    suspect = max(lasting, scatter * freedom * (freedom < 2 * Misfit().threshold ** 2))
    return Remainder(lasting, suspect, scatter, residuals, parts if lasting else residuals**2 - record.present)

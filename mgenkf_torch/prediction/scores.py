"""What a sensor may read: a member's value plus the sensor's normal error. Members are `(member, sensor)`."""

import math

import numpy as np
from scipy.special import erf, ndtr, ndtri

_MOST_PARTNERS, _HALVINGS = 64, 24


def _mean_distance(offsets: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The mean size of a normal number about these `offsets`."""
    scaled = offsets / (std * math.sqrt(2))
    return offsets * erf(scaled) + std * math.sqrt(2 / math.pi) * np.exp(-(scaled**2))


def crps(members: np.ndarray, std: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The mean distance of a prediction from the reading, less half of that between two predictions."""
    shifts = range(1, min(len(members) // 2, _MOST_PARTNERS) + 1)
    apart = [_mean_distance(members - np.roll(members, shift, 0), std * math.sqrt(2)).mean(0) for shift in shifts]
    return _mean_distance(members - readings, std).mean(0) - np.mean(apart, 0) / 2


def quantile(members: np.ndarray, std: np.ndarray, share: float) -> np.ndarray:
    """By bisection."""
    low, high = (each + std * ndtri(share) for each in (members.min(0), members.max(0)))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = ndtr((middle - members) / std).mean(0) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2

"""The time steps of both back ends: each member's length and method follow from its own rates.

The method is the three-stage SSP one, or where diffusion is too stiff for that, a Runge-Kutta-Chebyshev method of
second order, whose reach grows with the square of its stages.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

LARGEST_ERROR, NEGLIGIBLE = 0.02, 1e-6
"""How far a step may be from Heun's, as a share of the variable, which counts as at least so much of the largest."""
COURANT = 0.8
"""A step's length times the rate of the waves. It is taken back if that has doubled by its end."""
SHARE_OF_REACH = 0.9
SQUARINGS = 8
"""Of the matrix of rates, whose 256th power shows its largest eigenvalue."""
SLACK = 1e-4
"""Rounding must not add a step."""
FEWEST_ALLOWED, GROWTH_ALLOWED, MOST_STEPS = 1e5, 100.0, 1e8
"""A member is lost if it asks for this many steps, and this many times those at the start; or for the most."""
_MOST_STAGES = 64
# Strong damping widens the stable region, which leaves room for advection.
_DAMPING = 10


class Methods(NamedTuple):
    reaches: np.ndarray
    """Each is stable while the step times the rate of decay is below this."""
    stages: np.ndarray
    weights: np.ndarray
    """`(method, stage, 6)`: those of the step's first state, the latest, the one before, the latest tendency and the
    first one; and the share of the step at which the result stands. Further stages change nothing."""


def _chebyshev(stages: int) -> tuple[float, list[list[float]]]:
    centre, series = 1 + _DAMPING / stages**2, [Chebyshev.basis(degree) for degree in range(stages + 1)]
    value, slope, bend = (np.array([each.deriv(order)(centre) for each in series]) for order in range(3))
    scale, b = slope[-1] / bend[-1], np.r_[[bend[2] / slope[2] ** 2] * 2, bend[2:] / slope[2:] ** 2]
    rows = [[0, 1, 0, b[1] * scale, 0, b[1] * scale]]
    for j in range(2, stages + 1):
        latest, before, tendency = 2 * centre * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * scale * b[j] / b[j - 1]
        first = -(1 - b[j - 1] * value[j - 1]) * tendency
        rows.append([1 - latest - before, latest, before, tendency, first, scale * bend[j] / slope[j]])
    return (1 + centre) / scale, rows


@functools.cache
def methods() -> Methods:
    ssp = [[0, 1, 0, 1, 0, 1], [3 / 4, 1 / 4, 0, 1 / 4, 0, 1 / 2], [1 / 3, 2 / 3, 0, 2 / 3, 0, 1]]
    counts = [*range(4, 12), *range(12, 24, 2), *range(24, _MOST_STAGES + 1, 8)]
    reaches, tables = zip((2.51, ssp), *map(_chebyshev, counts), strict=True)
    padded = [own + [[0, 1, 0, 0, 0, 1]] * (_MOST_STAGES - len(own)) for own in tables]
    return Methods(np.array(reaches), np.array([3, *counts]), np.array(padded, dtype=np.float64))


def longest_decay(cells: int) -> float:
    """The limit of a step times the rate of decay. Stability would allow more, but up to here the step's error stays
    below the grid's, for waves as short as a quarter of the domain."""
    return float(np.clip(cells / 6, 2, SHARE_OF_REACH * methods().reaches[-1] - 2 * COURANT))

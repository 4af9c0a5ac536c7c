"""The Gaspari-Cohn taper, and who lies within its reach."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from mgenkf_torch.numerics.space import Space


def gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    """The fifth-order taper of distance over half-width: 1 at 0, and 0 from 2 on."""
    near, far = ratio.clip(0, 1), ratio.clip(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(ratio <= 1, inner, outer)


def _tree(space: Space, positions: np.ndarray, half_width: Any) -> cKDTree:
    """In units of the half-width, from the domain's corner."""
    # A box this wide never wraps within reach.
    box = np.where(space.periodic, space.lengths / half_width, 2 * space.lengths / half_width + 4)
    return cKDTree(((positions - space.domain[:, 0]) / half_width).clip(min=0) % box, boxsize=box)


def nearby_sensors(
    space: Space, points: np.ndarray, positions: np.ndarray, half_width: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For each point the nearest sensors and their tapers, as many as the best-served point has within reach."""
    tree, points = _tree(space, positions, half_width), (points - space.domain[:, 0]) / half_width
    most = max(1, int(tree.query_ball_point(points, 2, return_length=True).max()))
    distances, nearby = tree.query(points, range(1, most + 1))
    return nearby, gaspari_cohn(distances)


def within_reach(space: Space, positions: np.ndarray, half_width: Any) -> np.ndarray:
    """The entries that have a sensor within one half-width."""
    return _tree(space, positions, half_width).query((space.coordinates - space.domain[:, 0]) / half_width)[0] <= 1


def mean_in_sight(space: Space, positions: np.ndarray, half_width: float) -> float:
    """How many sensors an analysis at a sensor's place sees, each counted by its taper."""
    sample = positions[:: 1 + len(positions) // 64]
    tree, own = (_tree(space, each, half_width) for each in (positions, sample))
    radii = np.linspace(0, 2, 33)
    counts = np.diff(own.count_neighbors(tree, radii[1:] - 1e-7), prepend=0)
    return float(counts @ gaspari_cohn((radii[1:] + radii[:-1]) / 2) / len(sample))

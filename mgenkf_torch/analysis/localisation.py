"""Analyses in which each node sees only the sensors near it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures
from mgenkf_torch.devices import PerDevice, constant
from mgenkf_torch.errors import require_positive
from mgenkf_torch.numerics.grid import Grid

_NUMBERS_AT_ONCE = 1 << 23


def gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    """The fifth-order taper of distance over half-width: 1 at 0, and 0 from 2 on."""
    near, far = ratio.clip(0, 1), ratio.clip(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(ratio <= 1, inner, outer)


class LocalDomains:
    """For each node of a grid, the nearby sensors, whose error variance is divided by the taper."""

    def __init__(self, grid: Grid, positions: np.ndarray, half_width: float) -> None:
        # A box this wide never wraps within reach.
        box = np.where(grid.periodic, grid.lengths, 2 * grid.lengths + 4 * half_width)
        tree = cKDTree((positions - grid.domain[:, 0]).clip(min=0) % box, boxsize=box)
        points = grid.points - grid.domain[:, 0]
        most = max(1, int(tree.query_ball_point(points, 2 * half_width, return_length=True).max()))
        distances, nearby = tree.query(points, range(1, most + 1))
        self._variables, self._nodes, self._most = grid.variables, len(points), most
        self._nearby = PerDevice(lambda _, device: torch.tensor(nearby, device=device))
        self._root_taper = constant(np.sqrt(gaspari_cohn(distances / half_width))[:, None, :])

    def _gathered(self, values: Tensor | None, nodes: slice) -> Tensor | None:
        """`(..., row, sensor)` to `(..., node, row, nearby sensor)`."""
        if values is None:
            return None
        return values[..., self._nearby.like(values)[nodes]].transpose(-3, -2) * self._root_taper.like(values)[nodes]

    def update(
        self, analysis: Analysis, ensemble: Tensor, departures: Departures, extra: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """As `analysis.update`, with the nodes as one more batch axis."""
        local = ensemble.unflatten(-1, (self._variables, self._nodes)).movedim(-1, -3)
        at_once = max(1, _NUMBERS_AT_ONCE // (math.prod(ensemble.shape[:-1]) * self._most))
        parts = []
        for first in range(0, self._nodes, at_once):
            nodes = slice(first, first + at_once)
            anomalies, innovation, errors, own_extra = (
                self._gathered(values, nodes)
                for values in (departures.anomalies, departures.innovation, departures.perturbations, extra)
            )
            assert anomalies is not None and innovation is not None
            parts.append(analysis.update(local[..., nodes, :, :], Departures(anomalies, innovation, errors), own_extra))
        analysed, increments = zip(*parts, strict=True)
        return _flat(analysed), None if extra is None else _flat(increments)


def _flat(parts: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(parts, -3).movedim(-3, -1).flatten(-2).contiguous()


@dataclass(frozen=True)
class Localisation:
    """A Gaspari-Cohn taper that reaches zero at twice `half_width`, and wraps where the grid is periodic."""

    half_width: float

    def __post_init__(self) -> None:
        require_positive("half_width", self.half_width)

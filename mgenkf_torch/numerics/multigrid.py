"""The full approximation scheme (FAS) on one-dimensional grids, each half as fine as the last.

The unknowns are the nodes that a scheme updates: all but the two ends of an open grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.numerics.relaxation import Operator, Smoother
from mgenkf_torch.numerics.tensors import padded, rms


class Level(NamedTuple):
    """The equation `operator(values) = right side` on one grid."""

    operator: Operator
    smooth: Smoother
    to_finer: Operator | None
    """Interpolates a correction to the level above."""


def smooth_part(values: Tensor, ratio: int, periodic: bool) -> Tensor:
    """The full weighting of a grid `ratio` times coarser, taken around every node."""
    return padded(values, ratio - 1, [periodic]).unfold(-1, ratio, 1).mean(-1).unfold(-1, ratio, 1).mean(-1)


class Multigrid:
    """V-cycles over `levels`, finest first, with `sweeps` sweeps before and after each correction."""

    def __init__(self, levels: Sequence[Level], periodic: bool, sweeps: int) -> None:
        self.levels, self._periodic, self._sweeps = levels, periodic, sweeps

    def residual(self, values: Tensor, right_side: Tensor, depth: int = 0) -> Tensor:
        return right_side - self.levels[depth].operator(values)

    def cycle(self, values: Tensor, right_side: Tensor, depth: int = 0) -> Tensor:
        return self.corrected(self.levels[depth].smooth(values, right_side, self._sweeps), right_side, depth)

    def corrected(self, values: Tensor, right_side: Tensor, depth: int = 0) -> Tensor:
        """The second half of a cycle: iterate on the coarser grids, add their change, and smooth it."""
        if depth + 1 < len(self.levels):
            coarser = self.levels[depth + 1]
            assert coarser.to_finer is not None
            start = values[..., 0 if self._periodic else 1 :: 2]
            target = coarser.operator(start) + self._weighted(self.residual(values, right_side, depth))
            values = values + coarser.to_finer(self.cycle(start, target, depth + 1) - start)
        return self.levels[depth].smooth(values, right_side, self._sweeps)

    def _weighted(self, residual: Tensor) -> Tensor:
        if self._periodic:
            residual = torch.cat([residual[..., -1:], residual], -1)
        return torch.lerp(residual[..., 1:-1:2], (residual[..., :-2:2] + residual[..., 2::2]) / 2, 0.5)

    def solve(self, values: Tensor, right_side: Tensor, allowed: Tensor, most: int) -> "Solution":
        """Cycle until each member's RMS residual is within `allowed`, or `most` times.

        All members take the same cycles, which keeps a difference between two of them smooth.
        """
        # A member that arrives broken is the filter's to repair.
        broken = ~rms(self.residual(values, right_side)).isfinite()
        cycles, unsolved = torch.zeros_like(allowed), ~broken
        for _ in range(most):
            values, cycles = self.cycle(values, right_side), cycles + unsolved
            residual = rms(self.residual(values, right_side))
            unsolved = ~(broken | (residual <= allowed))
            if not unsolved.any():
                break
        return Solution(values, residual, cycles, unsolved)


class Solution(NamedTuple):
    """`values` is `(..., node)`; the rest has one entry per member."""

    values: Tensor
    residual: Tensor
    cycles: Tensor
    unsolved: Tensor

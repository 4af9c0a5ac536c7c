"""Finds the members that have blown up and redraws them, for filters and calibrations."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.numerics.space import LinearMap


@dataclass(frozen=True, kw_only=True)
class Survival:
    outlier: float = 1e4
    """A member this many times the size of the median one has blown up."""
    jump: float = 1e6
    """So has a run that grows by this factor in one interval."""

    def outliers(self, sizes: Tensor, broken: Tensor) -> tuple[Tensor, Tensor]:
        """From `(..., member, measure)` and those known to be `broken`: all that are, and the typical sizes."""
        broken = broken | ~sizes.isfinite().all(-1)
        typical = sizes.masked_fill(broken.unsqueeze(-1), torch.nan).nanmedian(-2, keepdim=True).values
        return broken | ((sizes > self.outlier * typical) & (typical > 0)).any(-1), typical


def too_many(broken: np.ndarray, most_failed: float = 0.5) -> bool:
    """By default the median member, by which the others are judged, must be a sound one."""
    return bool(broken.mean() > most_failed or (~broken).sum() < 2)


def redrawing_weights(broken: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each row draws a new member from the Gaussian of the sound ones; copies would never part."""
    weights, sound = np.zeros((len(broken), len(broken))), int((~broken).sum())
    draws = random.standard_normal((len(broken), sound)) / np.sqrt(sound - 1)
    weights[:, ~broken] = draws - draws.mean(1, keepdims=True) + 1 / sound
    return weights


def redrawing(broken: Tensor, weights: Tensor) -> LinearMap:
    """Mends any `(..., member, entry)` alike."""
    lost = broken.unsqueeze(-1)
    return lambda values: torch.where(lost, weights @ values.masked_fill(lost, 0), values)

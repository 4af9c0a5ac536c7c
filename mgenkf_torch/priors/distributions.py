"""Priors as rising functions of a standard normal score.

Updates act on the score, so no update can leave a prior's bounds.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require, require_positive

_FEWEST_SAMPLES = 5


def _share_below(score: Tensor) -> Tensor:
    """Φ, with all its digits in the lower tail."""
    return torch.erfc(score * -math.sqrt(0.5)) / 2


class Prior(ABC):
    @abstractmethod
    def value(self, score: Tensor) -> Tensor: ...

    def at_least(self, limit: float) -> "Prior":
        """For a model that makes no sense below `limit`."""
        return self

    def quantile(self, score: float) -> float:
        return float(self.value(torch.tensor(score, dtype=torch.float64)).mean())


@dataclass(frozen=True)
class Normal(Prior):
    """A normal distribution, cut off at `lower` and `upper`."""

    mean: float
    std: float
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        require_positive("a prior's std", self.std)
        require(
            math.isfinite(self.mean) and self.lower <= self.mean <= self.upper and self.lower < self.upper,
            f"a prior's mean {self.mean:g} is not between its bounds {self.lower:g} and {self.upper:g}; move one",
        )

    def at_least(self, limit: float) -> Prior:
        return replace(self, lower=max(self.lower, limit))

    def value(self, score: Tensor) -> Tensor:
        if (self.lower, self.upper) == (-math.inf, math.inf):
            return self.mean + self.std * score
        cuts = ndtr((self.lower - self.mean) / self.std), ndtr((self.mean - self.upper) / self.std)
        # Each half is counted from its own end, where the digits are.
        below, above = (
            (cut + (1 - sum(cuts)) * _share_below(side)).clamp(torch.finfo(score.dtype).tiny, 0.75)
            for cut, side in zip(cuts, (score, -score), strict=True)
        )
        standard = torch.where(below < 0.5, torch.special.ndtri(below), -torch.special.ndtri(above))
        return (self.mean + self.std * standard).clamp(self.lower, self.upper)


@dataclass(frozen=True)
class LogNormal(Prior):
    """A positive value whose logarithm is normal. `mean`, `std` and the bounds are those of the value itself."""

    mean: float
    std: float
    lower: float = 0.0
    upper: float = math.inf

    def __post_init__(self) -> None:
        require_positive("a log-normal prior's mean", self.mean)
        require_positive("a prior's std", self.std)
        require(
            0 <= self.lower < self._median < self.upper,
            f"the log-normal prior's median {self._median:g} is not between {self.lower:g} and {self.upper:g}, "
            "or a bound is negative; move the bounds",
        )

    @property
    def _median(self) -> float:
        return self.mean / math.hypot(1, self.std / self.mean)

    def value(self, score: Tensor) -> Tensor:
        std = math.sqrt(math.log1p((self.std / self.mean) ** 2))
        lower = math.log(self.lower) if self.lower else -math.inf
        return Normal(math.log(self._median), std, lower, math.log(self.upper)).value(score).exp()


@dataclass(frozen=True)
class Uniform(Prior):
    """All values between `lower` and `upper` are equally likely."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        require(
            -math.inf < self.lower < self.upper < math.inf,
            f"a prior's bounds are {self.lower:g} and {self.upper:g}; give two finite ones, the lower first",
        )

    def value(self, score: Tensor) -> Tensor:
        return self.lower + (self.upper - self.lower) * _share_below(score)


@dataclass(frozen=True)
class LogUniform(Uniform):
    """Each factor of ten between `lower` and `upper` is equally likely."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("a log-uniform prior's lower bound", self.lower)

    def value(self, score: Tensor) -> Tensor:
        return self.lower * (self.upper / self.lower) ** _share_below(score)


class Samples(Prior):
    """The distribution of your own `values`: numbers `(sample,)`, or fields `(sample, *shape)` on the ensemble's grid.

    Parameters with equally many samples are taken row by row, so their correlation is kept. Numbers keep their
    histogram, with normal tails beyond the extremes. Fields keep their mean and covariance; if they are
    positive throughout, those of their logarithm, so that they stay positive.
    """

    def __init__(self, values: Any) -> None:
        self.values = as_array(values)
        require(
            self.values.ndim and len(self.values) >= _FEWEST_SAMPLES and np.isfinite(self.values).all(),
            f"a prior's samples have shape {self.values.shape}; give {_FEWEST_SAMPLES} or more, all finite",
        )
        require(np.ptp(self.values, axis=0).any(), "a prior's samples are all equal; put the number in the model")
        self.is_field = self.values.ndim > 1
        self._positive = bool(self.values.min() > 0)
        self.scores = (np.log(self.values) if self._positive else self.values).reshape(len(self.values), -1)
        if not self.is_field:
            scores = ndtri((rankdata(self.values) - 0.5) / len(self.values))
            self.scores = ((scores - scores.mean()) / scores.std(ddof=1))[:, None]
            self._knots = constant(np.stack([np.unique(self.scores), np.unique(self.values)]))

    def value(self, score: Tensor) -> Tensor:
        if self.is_field:
            return score.exp() if self._positive else score
        scores, values = self._knots.like(score)
        inside = score.clamp(scores[0], scores[-1])
        right = torch.searchsorted(scores, inside.contiguous()).clamp(min=1)
        share = (inside - scores[right - 1]) / (scores[right] - scores[right - 1])
        # Beyond the samples it goes on at their overall slope, in the logarithm if they are all positive.
        tail = (score - inside) / (scores[-1] - scores[0])
        within = values[right - 1].lerp(values[right], share)
        if self._positive:
            return within * (values[-1] / values[0]) ** tail
        return within + (values[-1] - values[0]) * tail

    def quantile(self, score: float) -> float:
        return super().quantile(self.scores.mean() + score * self.scores.std() if self.is_field else score)

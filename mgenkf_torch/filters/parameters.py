"""Estimated parameters θ: their priors, bounds and random walk."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require, require_kind
from mgenkf_torch.randomness import Stream


@dataclass(frozen=True)
class Parameter:
    """A Gaussian prior, kept within `lower` and `upper`; `walk` is the std added before each analysis.

    In a batch, `mean`, `std` and `walk` may each hold one value per experiment.
    """

    mean: Any
    std: Any
    lower: float = -math.inf
    upper: float = math.inf
    walk: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("std", "walk"):
            value = as_array(getattr(self, name))
            require((np.isfinite(value) & (value >= 0)).all(), f"a parameter's {name} is {value}; give 0 or more")
        mean = as_array(self.mean)
        require(
            self.lower < self.upper and (np.isfinite(mean) & (self.lower <= mean) & (mean <= self.upper)).all(),
            f"a parameter's mean {mean} is not between its bounds {self.lower:g} and {self.upper:g}; move one of them",
        )


class Bounds:
    """Keeps values between limits by reflection, which unlike clipping preserves their spread."""

    def __init__(self, lower: Any, upper: Any, like: Tensor) -> None:
        self._active = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self._between_two = bool((np.isfinite(lower) & np.isfinite(upper)).any())
        self._lower, self._upper = (like.new_tensor(limit) for limit in (lower, upper))

    def __call__(self, values: Tensor) -> Tensor:
        if not self._active:
            return values
        if self._between_two:
            # Far outside, one reflection would end beyond the other limit.
            period = 2 * (self._upper - self._lower)
            turns = torch.where(period.isfinite(), (values - self._lower) / period + 0.25, 0).floor()
            values = values - turns * period.nan_to_num(posinf=0)
        return (2 * values.clamp(self._lower, self._upper) - values).clamp(self._lower, self._upper)


class ParameterSpace:
    """Named parameters as the columns of `(*batch, member, parameter)` tensors."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        batch: tuple[int, ...],
        like: Tensor,
        non_negative: Collection[str] = (),
    ) -> None:
        self.names = list(parameters)
        for name, prior in parameters.items():
            require_kind(f"parameter '{name}'", prior, Parameter, "Parameter(mean, std)")
            sizes = {np.size(as_array(value)) for value in (prior.mean, prior.std, prior.walk)}
            require(sizes <= {1, *batch}, f"parameter '{name}' holds several values; give one, or one per seed")
        priors = [
            replace(prior, lower=max(prior.lower, 0.0)) if name in non_negative else prior
            for name, prior in parameters.items()
        ]
        self.priors = dict(zip(self.names, priors, strict=True))

        def columns(field: str) -> Tensor:
            values = [np.broadcast_to(as_array(getattr(prior, field)), batch) for prior in priors]
            return like.new_tensor(np.stack(values, -1) if values else np.zeros((*batch, 0))).unsqueeze(-2)

        self._mean, self.prior_std, self._walk = columns("mean"), columns("std"), columns("walk")
        self._walks = any(np.any(as_array(prior.walk)) for prior in priors)
        self.bounded = Bounds([prior.lower for prior in priors], [prior.upper for prior in priors], like)

    def draw(self, stream: Stream, members: int) -> Tensor:
        """A sample with exactly the prior's mean and spread, unless the bounds fold it."""
        noise = stream.normal(members, len(self.names))
        spread = (noise.square().sum(-2, keepdim=True) / (members - 1)).sqrt()
        return self.bounded(self._mean + self.prior_std * noise / spread)

    def walked(self, values: Tensor, stream: Stream) -> Tensor:
        if not self._walks:
            return values
        return self.bounded(torch.addcmul(values, self._walk, stream.normal(*values.shape[-2:])))

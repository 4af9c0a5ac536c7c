"""The members that a prediction runs: drawn from those of a result, with any further parameters beside them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import require
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.prediction.members import Members
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.parameters import INITIAL_STATE, Parameter, ParameterSpace
from mgenkf_torch.priors.sampling import drawn, factor_of_rows
from mgenkf_torch.randomness import Stream

_HOST = torch.zeros(0, dtype=torch.float64)


class Draws:
    """θ holds the columns of the `members`, and then those of the `given` parameters, which replace their namesakes."""

    def __init__(
        self,
        members: Members,
        given: Mapping[str, Any],
        grid: Space | None,
        non_negative: Collection[str] = (),
        initial: FieldNoise | None = None,
    ) -> None:
        """`initial` is the uncertainty of a new first state."""
        for name in (name for name, each in given.items() if each is None):
            require(name in members.unknowns, f"the result has no '{name}' to leave out; correct the name")
        self.members = replace(members, unknowns={n: each for n, each in members.unknowns.items() if n not in given})
        priors = {
            name: Parameter(float(each), 0.0) if isinstance(each, Real) else each
            for name, each in given.items()
            if each is not None
        }
        self._given, self._rows = ParameterSpace(priors, (), _HOST, non_negative, grid, initial), self.members.rows
        self.fields = [*self._given.fields, *(name for name, each in self.members.unknowns.items() if each.places)]
        self.laws = [name for name, each in self.members.unknowns.items() if isinstance(each.prior, Law)]

    @property
    def most(self) -> float:
        """How many can be drawn."""
        return np.inf if self.members.normal or not self._rows.shape[1] else len(self._rows)

    def draw(self, count: int, seed: int, purpose: str) -> Tensor:
        """With exactly the members' mean, and if they are normal also their covariance, as far as `count` allows."""
        rows, given = self._rows, self._given
        width, anomalies = rows.shape[1], rows - rows.mean(0)
        factors = [each._replace(columns=each.columns + width) for each in given.factors]
        if self.members.normal and anomalies.any():
            weights = anomalies.norm(dim=0).reciprocal().nan_to_num(posinf=0)
            factors.insert(0, factor_of_rows(np.arange(width), anomalies / (len(rows) - 1) ** 0.5, weights))
        scores = _HOST.new_zeros(count, width + given.width)
        if factors:
            stream = Stream(seed, purpose, _HOST.dtype, _HOST.device, centred=True)
            scores = drawn(factors, scores.shape[1], stream, count, count - 1)
        own = scores[:, :width]
        if width and not self.members.normal:
            own = anomalies[:count] - anomalies[:count].mean(0)
        return torch.cat([rows.mean(0) + own, given.bounded(given.centre + given.prior_std * scores[:, width:])], -1)

    def _own(self, theta: Tensor) -> Members:
        return self.members.with_rows(theta[:, : self._rows.shape[1]])

    def offsets(self, theta: Tensor, grid: Space) -> Tensor | None:
        """From the first state, on the ensemble's `grid`."""
        if block := self._given.blocks.get(INITIAL_STATE):
            return theta[:, self._rows.shape[1] :][:, block]
        return own.on(grid) if (own := self._own(theta).offsets) else None

    def named(self, theta: Tensor, grid: Any) -> dict[str, Any]:
        """As a model on that grid takes them."""
        named = {name: each.on(grid, name) for name, each in self._own(theta).unknowns.items()}
        return named | self._given.named(theta[:, self._rows.shape[1] :], grid)

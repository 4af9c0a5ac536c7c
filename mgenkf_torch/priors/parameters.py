"""Estimated parameters θ: their priors, bounds and random walk."""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.laws import known_law
from mgenkf_torch.numerics.model import Model, check_laws, named_columns
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.priors.distributions import LogNormal, Prior, Samples
from mgenkf_torch.priors.fields import FieldBlock, RandomField, is_field
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.sampling import Factor, drawn, factor_of_noise, factor_of_rows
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


Priors = Mapping[str, Parameter | Prior]
INITIAL_STATE = "initial_state"
_QUANTILES = 200


def is_law(prior: object) -> bool:
    """An unknown function, or a known one."""
    return isinstance(prior, Law) or (callable(prior) and not isinstance(prior, type))


def check_priors(model: Model, priors: Priors) -> None:
    laws = [name for name, prior in priors.items() if is_law(prior)]
    check_laws(model, laws, priors.keys() - laws)


def centre_of(prior: Parameter | Prior) -> float:
    return prior.quantile(0) if isinstance(prior, Prior) else float(as_array(prior.mean).mean())


def as_gaussian(prior: Parameter | Prior, mean: float, std: float) -> Parameter:
    """A `Parameter` with that `mean` and `std`; for another prior, one with its centre, spread and range."""
    if isinstance(prior, Parameter):
        return replace(prior, mean=min(max(mean, prior.lower), prior.upper), std=std)
    values = prior.value(torch.special.ndtri((torch.arange(_QUANTILES, dtype=torch.float64) + 0.5) / _QUANTILES))
    lower, upper = getattr(prior, "lower", -math.inf), getattr(prior, "upper", math.inf)
    # Zero is no obstacle to a log-normal value, however near.
    lower = -math.inf if isinstance(prior, LogNormal) and not lower else lower
    return Parameter(float(values.mean()), float(values.std()), lower, upper)


def at_least_zero(prior: Parameter | Prior) -> Parameter | Prior:
    return prior.at_least(0.0) if isinstance(prior, Prior) else replace(prior, lower=max(prior.lower, 0.0))


class ParameterSpace:
    """The columns of θ, `(*batch, member, width)`: one for each number in `names`, then a block for each law and field.

    A `Parameter`'s column holds its value, and any other prior's a normal score. Fields need the ensemble's `grid`.
    With `initial`, the last block is what is added to the first state.
    """

    def __init__(
        self,
        parameters: Priors,
        batch: tuple[int, ...],
        like: Tensor,
        non_negative: Collection[str] = (),
        grid: Space | None = None,
        initial: FieldNoise | None = None,
    ) -> None:
        self.known: dict[str, Any] = {
            name: each for name, each in parameters.items() if callable(each) and is_law(each)
        }
        parameters = {name: each for name, each in parameters.items() if name not in self.known}
        for name, prior in parameters.items():
            require(
                isinstance(prior, Parameter | Prior),
                f"parameter '{name}' is {prior!r:.60}; give, for example, Parameter(mean, std)",
            )
        self.priors = {name: at_least_zero(each) if name in non_negative else each for name, each in parameters.items()}
        self.laws = {name: prior for name, prior in self.priors.items() if isinstance(prior, Law)}
        self.names = [name for name, prior in self.priors.items() if not (is_field(prior) or name in self.laws)]
        self.count, self._initial = len(self.names), initial
        self.fields: dict[str, FieldBlock] = {}
        for name, prior in self.priors.items():
            if isinstance(prior, RandomField | Samples) and is_field(prior):
                if grid is None:
                    raise InputError(f"'{name}' is a field, which needs a grid to lie on; give one")
                self.fields[name] = FieldBlock(name, prior, grid)
        self.spaces = {name: block.space for name, block in self.fields.items()}
        if initial is not None and grid is not None:
            require(INITIAL_STATE not in parameters, f"the name {INITIAL_STATE} is taken; rename that parameter")
            self.spaces[INITIAL_STATE] = grid
        widths = {name: law.width for name, law in self.laws.items()}
        widths |= {name: space.size for name, space in self.spaces.items()}
        ends = np.cumsum([self.count, *widths.values()]).tolist()
        self.blocks, self.width = dict(zip(widths, map(slice, ends, ends[1:]), strict=True)), ends[-1]
        self._plain = all(isinstance(prior, Parameter) for prior in self.priors.values()) and initial is None
        self._lay_out(batch, like)

    def _lay_out(self, batch: tuple[int, ...], like: Tensor) -> None:
        gaussians = [each if isinstance(each := self.priors[name], Parameter) else _SCORE for name in self.names]
        for name, prior in zip(self.names, gaussians, strict=True):
            sizes = {np.size(as_array(value)) for value in (prior.mean, prior.std, prior.walk)}
            require(sizes <= {1, *batch}, f"parameter '{name}' holds several values; give one, or one per seed")

        def columns(key: str, shape: tuple[int, ...] = batch) -> np.ndarray:
            values = np.full((*shape, self.width), getattr(_SCORE, key), np.float64)
            for column, prior in enumerate(gaussians):
                values[..., column] = as_array(getattr(prior, key))
            return values

        means = columns("mean")
        for name, block in self.fields.items():
            if isinstance(block.prior, Samples):
                means[..., self.blocks[name]] = block.prior.scores.mean(0)
        self.centre, self.prior_std, self._walk = (
            like.new_tensor(each).unsqueeze(-2) for each in (means, columns("std"), columns("walk"))
        )
        self._walks = any(np.any(as_array(prior.walk)) for prior in gaussians)
        self.bounded = Bounds(columns("lower", ()), columns("upper", ()), like)

    @functools.cached_property
    def factors(self) -> list[Factor]:
        """The prior's covariance, in units of `prior_std`."""
        columns = {name: np.array([column]) for column, name in enumerate(self.names)}
        columns |= {name: np.arange(block.start, block.stop) for name, block in self.blocks.items()}
        factors = [] if self._initial is None else [factor_of_noise(columns[INITIAL_STATE], self._initial)]
        joint: dict[int, dict[str, Samples]] = defaultdict(dict)
        for name, prior in self.priors.items():
            if isinstance(prior, Samples):
                joint[len(prior.values)][name] = prior
            elif name in self.fields:
                factors.append(factor_of_noise(columns[name], self.fields[name].noise))
            else:
                factors.append(Factor(columns[name], torch.clone, np.full(len(columns[name]), 1 / len(columns[name]))))
        for count, group in joint.items():
            parts = [torch.tensor(each.scores - each.scores.mean(0)) / (count - 1) ** 0.5 for each in group.values()]
            weights = torch.cat([part.norm().reciprocal().expand(part.shape[1]) for part in parts])
            factors.append(
                factor_of_rows(np.concatenate([columns[name] for name in group]), torch.cat(parts, 1), weights)
            )
        return factors

    def draw(self, stream: Stream, members: int, independent: bool = False) -> Tensor:
        """A sample with exactly the prior's mean and spread, unless the bounds fold it or it is `independent`."""
        if not self._plain:
            scores = drawn(self.factors, self.width, stream, members, 0 if independent else members - 1)
            return self.bounded(torch.addcmul(self.centre, self.prior_std, scores))
        noise = stream.normal(members, self.count)
        spread = (noise.square().sum(-2, keepdim=True) / (members - 1)).sqrt()
        return self.bounded(self.centre + self.prior_std * noise / spread)

    def walked(self, values: Tensor, stream: Stream) -> Tensor:
        if not self._walks:
            return values
        return self.bounded(torch.addcmul(values, self._walk, stream.normal(*values.shape[-2:])))

    def numbers(self, theta: Tensor) -> Tensor:
        """The columns that are not a law's or a field's."""
        return theta[..., : self.count] if self.blocks else theta

    def with_numbers(self, theta: Tensor, numbers: Tensor) -> Tensor:
        return self.bounded(torch.cat([numbers, theta[..., self.count :]], -1) if self.blocks else numbers)

    def values(self, theta: Tensor) -> Tensor:
        """Of the numbers in `names`."""
        if self._plain or not self.names:
            return self.numbers(theta)
        columns = zip(map(self.priors.get, self.names), self.numbers(theta).split(1, -1), strict=True)
        return torch.cat([prior.value(each) if isinstance(prior, Prior) else each for prior, each in columns], -1)

    def in_values(self, change: Tensor, theta: Tensor) -> Tensor:
        """The size of a `change` of the numbers' columns, in their own units."""
        if self._plain:
            return change
        centre = self.numbers(theta).mean(-2, keepdim=True)
        return (self.values(centre + change) - self.values(centre - change)) / 2

    def named(self, theta: Tensor, grid: Space) -> dict[str, Tensor]:
        """As a model on that grid takes them."""
        named = named_columns(self.names, self.values(theta))
        for name, block in self.fields.items():
            named[name] = block.on(grid, theta[..., self.blocks[name]])
        named |= {name: law.members(name, theta[..., self.blocks[name]]) for name, law in self.laws.items()}
        return named | {name: known_law(name, function, theta) for name, function in self.known.items()}


_SCORE = Parameter(0.0, 1.0)

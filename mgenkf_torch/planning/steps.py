"""The time steps that were left out. They follow the priors and the first state, and are the same for every seed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.numerics.laws import known_law
from mgenkf_torch.numerics.model import Model, split_interval, unflattened
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.priors.distributions import Prior
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.parameters import Parameter, Priors, at_least_zero, is_law
from mgenkf_torch.randomness import Stream

_SAMPLES, _PRIOR_STDS = 4, 3

Extremes = tuple[Tensor, dict[str, Tensor]]


def extreme_members(model: Model, first: Tensor, noises: Sequence[FieldNoise], priors: Priors) -> Extremes:
    """Flat first states, with each parameter at either end of its prior."""
    stream, fields = Stream(0, "trial", torch.float64, torch.device("cpu")), first.reshape(-1, model.grid.size)
    state = fields[fields.abs().amax(-1).argmax()].detach().cpu().double()
    for noise in noises:
        state = state + noise(stream, _SAMPLES)

    def ends(name: str, prior: Parameter | Prior) -> Tensor:
        if is_law(prior):
            rows = state.new_zeros(_SAMPLES, 1)
            return prior.extremes(name, _SAMPLES) if isinstance(prior, Law) else known_law(name, prior, rows)
        own = _range_of(at_least_zero(prior) if name in model.non_negative else prior)
        return state.new_tensor(own * (_SAMPLES // 2))[:, None]

    return model.grid.admissible(state), {name: ends(name, prior) for name, prior in priors.items()}


def _range_of(prior: Parameter | Prior) -> list[float]:
    if isinstance(prior, Prior):
        low, high = prior.quantile(-_PRIOR_STDS), prior.quantile(_PRIOR_STDS)
    else:
        mean, reach = as_array(prior.mean), _PRIOR_STDS * as_array(prior.std)
        low, high = max(prior.lower, np.min(mean - reach)), min(prior.upper, np.max(mean + reach))
    # Zero and below may be ill-posed for a coefficient that is expected to be positive.
    return [high / 100 if low <= 0 < low + high else low, high]


def longest_step(model: Model, extremes: Extremes, ensemble: Space, corrected: bool) -> float | None:
    """If the model can tell. One that may be `corrected` needs more room."""
    return model.suitable_step(*unflattened(model.grid, *extremes), ensemble.cell_size, corrected)


def fitted_step(dt: float, interval: float, space: Space, ensemble: Space) -> float:
    """Whole steps in the usual `interval` between readings."""
    # The run that measures the fine grid's error then takes exactly half the steps.
    span = interval / 2 if round(ensemble.cell_size / space.cell_size) == 2 else interval
    return split_interval(span, min(dt, span))[1]

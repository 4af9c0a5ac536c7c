"""The settings left out of a file that only its models and sensors can decide."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.config.initial import initial_field
from mgenkf_torch.config.models import build_model, truth_outline
from mgenkf_torch.config.schema import Config, InflationConfig, LegendreConfig
from mgenkf_torch.filters import choices
from mgenkf_torch.io.corrections import stored_step
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, split_interval, unflattened
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.steps import step_by_trial
from mgenkf_torch.observations.source import Source
from mgenkf_torch.priors.distributions import Prior
from mgenkf_torch.priors.parameters import Parameter, Priors, at_least_zero
from mgenkf_torch.randomness import Stream

_SAMPLES, _PRIOR_STDS = 4, 3


def chosen_values(config: Config) -> dict[str, Any]:
    return {key: functools.reduce(getattr, key.split("."), config) for key in config.chosen}


def _extreme_members(config: Config, model: Model, priors: Priors) -> tuple[Tensor, dict[str, Tensor]]:
    """First states, with each parameter at either end of its prior. They are the same for every seed."""
    grid, initial, stream = model.grid, config.initial, Stream(0, "trial", torch.float64, torch.device("cpu"))
    state = torch.from_numpy(initial_field(config, grid)).flatten()
    state = state + FieldNoise(grid, initial.length, initial.std, "initial.std")(stream, _SAMPLES)
    if initial.develop:
        state = state + FieldNoise(grid, initial.develop.length, initial.develop.std)(stream, _SAMPLES)
    ends = {
        name: _range_of(at_least_zero(each) if name in model.non_negative else each) for name, each in priors.items()
    }
    return grid.admissible(state), {
        name: state.new_tensor(own * (_SAMPLES // 2))[:, None] for name, own in ends.items()
    }


def _range_of(prior: Parameter | Prior) -> list[float]:
    if isinstance(prior, Prior):
        low, high = prior.quantile(-_PRIOR_STDS), prior.quantile(_PRIOR_STDS)
    else:
        low, high = (
            max(prior.lower, prior.mean - _PRIOR_STDS * prior.std),
            min(prior.upper, prior.mean + _PRIOR_STDS * prior.std),
        )
    # Zero and below may be ill-posed for a coefficient that is expected to be positive.
    return [high / 100 if low <= 0 < low + high else low, high]


def _first_that_builds(with_step: Callable[[float], Model], interval: float) -> Model:
    """The user's model may refuse a long step. Any other fault shows again at the short one."""
    try:
        return with_step(interval)
    except Exception:
        return with_step(interval * 1e-6)


@torch.no_grad()
def step_choices(
    config: Config, coarse: Grid, fine: Grid, interval: float, loads: bool, priors: Priors
) -> dict[str, Any]:
    if config.grid.cfl or config.grid.dt:
        return {}

    def step_on(grid: Grid, equation: Any = config.equation) -> float:
        def with_step(dt: float) -> Model:
            return build_model(config, equation, grid, dt, grid is not coarse or grid is fine, loads)

        model = _first_that_builds(with_step, interval)
        state, parameters = _extreme_members(config, model, priors)
        dt = model.suitable_step(*unflattened(model.grid, state, parameters), coarse.dx, grid is coarse is not fine)
        dt = dt or step_by_trial(with_step, state, parameters, config.start_time, interval)
        # The run that measures the fine grid's error then takes exactly half the steps.
        span = interval / 2 if grid is fine and fine.cells[0] == 2 * coarse.cells[0] else interval
        return split_interval(span, min(dt, span))[1]

    stored = config.correction.file and stored_step(config.correction.file)
    steps: dict[str, Any] = {"grid.dt": stored or step_on(coarse)}
    if "shorten" not in config.grid.model_fields_set:
        steps["grid.shorten"] = True
    if fine is not coarse and not config.grid.fine_dt:
        steps["grid.fine_dt"] = step_on(fine)
    twin, own = config.twin, truth_outline(config, fine)
    if twin and not twin.dt and not twin.exact and (twin.equation or own is not fine):
        steps["twin.dt"] = step_on(own, config.true_equation)
    return steps


def filter_choices(config: Config, coarse: Model, fine: Model, source: Source, priors: Priors) -> dict[str, Any]:
    values: dict[str, Any] = {}
    outer, method = config.outer, config.inner.method
    # Only a run with something left to choose needs its scheme examined.
    chaotic = functools.cache(lambda: choices.may_be_chaotic(coarse, priors))
    if method == "auto":
        section = config.correction
        wanted = section.terms if config.is_flow else section.legendre
        fits = config.filter == "mgenkf" and (section.neural or (wanted and choices.correction_for(coarse)))
        method = values["inner.method"] = "iterated" if fits else "none"
        if not fits and config.inner.model_dump(exclude={"method"}, exclude_defaults=True) and not config.is_flow:
            warnings.warn("the settings under inner have no effect, as there is no correction to fit", stacklevel=2)
        if fits and not config.is_flow and "correction.legendre" in config.chosen:
            values["correction.legendre"] = LegendreConfig(order=choices.legendre_order(coarse.grid))
    if "outer.analysis" in config.chosen and outer.analysis == "denkf":
        values["outer.analysis"] = type(choices.analysis(coarse.grid, chaotic())).__name__.lower()
    if "outer.inflation" in config.chosen:
        relaxation = choices.inflation(source.sensors_as_read, config.members).relaxation
        values["outer.inflation"] = InflationConfig(relaxation=relaxation)
    if outer.localisation == "auto":
        space = (fine if config.filter == "fine-enkf" else coarse).grid
        correlated, needed = source.correlation is not None, outer.analysis == "letkf"
        values["outer.localisation"] = choices.half_width(
            space, source.sensors_as_read, config.members, chaotic(), correlated, needed
        )
    if outer.bias == "auto" and config.filter == "mgenkf" and outer.adaptation and outer.adaptation.noise:
        values["outer.bias"] = choices.bias(chaotic(), method != "none" or config.correction.file is not None)
    return values

"""The settings left out of a file that only its models and sensors can decide."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.config.initial import initial_field
from mgenkf_torch.config.models import build_model, truth_outline
from mgenkf_torch.config.schema import Config, InflationConfig, LegendreConfig
from mgenkf_torch.filters import choices
from mgenkf_torch.filters.parameters import Parameter, ParameterSpace
from mgenkf_torch.io.corrections import stored_step
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, named_columns, split_interval, unflattened
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.steps import step_by_trial
from mgenkf_torch.observations.source import Source
from mgenkf_torch.randomness import Stream

_SAMPLES, _PRIOR_STDS = 4, 3
# Enough to excite an instability, and too little to change a run's accuracy.
_ROUGHNESS = 1e-6


def chosen_values(config: Config) -> dict[str, Any]:
    return {key: functools.reduce(getattr, key.split("."), config) for key in config.chosen}


def _extreme_members(config: Config, model: Model, priors: Mapping[str, Parameter]) -> tuple[Tensor, dict[str, Tensor]]:
    """First states, with each parameter at either end of its prior. They are the same for every seed."""
    grid, initial, stream = model.grid, config.initial, Stream(0, "trial", torch.float64, torch.device("cpu"))
    state = torch.from_numpy(initial_field(config, grid)).flatten()
    state = state + FieldNoise(grid, initial.length, initial.std, "initial.std")(stream, _SAMPLES)
    if initial.develop:
        state = state + FieldNoise(grid, initial.develop.length, initial.develop.std)(stream, _SAMPLES)
    state = state + _ROUGHNESS * state.abs() * FieldNoise(grid)(stream, _SAMPLES)
    space = ParameterSpace(priors, (), state, model.non_negative)
    ends = [
        [max(each.lower, each.mean - _PRIOR_STDS * each.std), min(each.upper, each.mean + _PRIOR_STDS * each.std)]
        for each in space.priors.values()
    ]
    # A coefficient that must be positive gets no nearer to zero than a drawn member is likely to.
    ends = [[max(low, high / 100) if low == 0 else low, high] for low, high in ends]
    theta = state.new_tensor(ends).reshape(-1, 2).T.repeat(_SAMPLES // 2, 1)
    return grid.admissible(state), named_columns(space.names, theta)


@torch.no_grad()
def step_choices(
    config: Config, coarse: Grid, fine: Grid, interval: float, loads: bool, priors: Mapping[str, Parameter]
) -> dict[str, Any]:
    if config.grid.cfl or config.grid.dt:
        return {}

    def step_on(grid: Grid, equation: Any = config.equation) -> float:
        def with_step(dt: float) -> Model:
            return build_model(config, equation, grid, dt, grid is not coarse or grid is fine, loads)

        model = with_step(interval)
        state, parameters = _extreme_members(config, model, priors)
        dt = model.suitable_step(*unflattened(model.grid, state, parameters), coarse.dx, grid is coarse is not fine)
        dt = dt or step_by_trial(with_step, state, parameters, config.start_time, interval)
        return split_interval(interval, min(dt, interval))[1]

    stored = config.correction.file and stored_step(config.correction.file)
    steps = {"grid.dt": stored or step_on(coarse), "grid.shorten": True}
    if fine is not coarse and not config.grid.fine_dt:
        steps["grid.fine_dt"] = step_on(fine)
    twin, own = config.twin, truth_outline(config, fine)
    if twin and not twin.dt and not twin.exact and (twin.equation or own is not fine):
        steps["twin.dt"] = step_on(own, config.true_equation)
    return steps


def filter_choices(
    config: Config, coarse: Model, fine: Model, source: Source, priors: Mapping[str, Parameter]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    outer, method = config.outer, config.inner.method
    chaotic = choices.may_be_chaotic(coarse, priors)
    if method == "auto":
        fits = config.filter == "mgenkf" and (config.correction.neural or choices.correction_for(coarse))
        method = values["inner.method"] = "iterated" if fits else "none"
        if fits and not config.is_flow and "correction.legendre" in config.chosen:
            values["correction.legendre"] = LegendreConfig(order=choices.legendre_order(coarse.grid))
    if "outer.inflation" in config.chosen:
        relaxation = choices.inflation(source.sensors_as_read, config.members).relaxation
        values["outer.inflation"] = InflationConfig(relaxation=relaxation)
    if outer.localisation == "auto":
        space = (fine if config.filter == "fine-enkf" else coarse).grid
        correlated, needed = source.correlation is not None, outer.analysis == "letkf"
        values["outer.localisation"] = choices.half_width(
            space, source.sensors_as_read, config.members, chaotic, correlated, needed
        )
    if outer.bias == "auto" and config.filter == "mgenkf" and outer.adaptation and outer.adaptation.noise:
        values["outer.bias"] = choices.bias(chaotic, method != "none" or config.correction.file is not None)
    return values

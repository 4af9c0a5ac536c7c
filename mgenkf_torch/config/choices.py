"""The settings left out of a file that only its models and sensors can decide."""

import functools
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch

from mgenkf_torch.config.initial import initial_field
from mgenkf_torch.config.models import build_model, truth_outline
from mgenkf_torch.config.schema import AdaptationConfig, Config, InflationConfig, TextConfig
from mgenkf_torch.corrections.stored import stored_step
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.steps import step_by_trial
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.planning.plan import Plan
from mgenkf_torch.planning.steps import Extremes, extreme_members, fitted_step, longest_step
from mgenkf_torch.priors.parameters import Priors


def chosen_values(config: Config) -> dict[str, Any]:
    return {key: functools.reduce(getattr, key.split("."), config) for key in config.chosen}


def _extreme_members(config: Config, model: Model, priors: Priors, measured: Observations | None) -> Extremes:
    grid, initial = model.grid, config.initial
    noises = [FieldNoise(grid, each.length, each.std, "initial.std") for each in (initial, initial.develop) if each]
    return extreme_members(model, torch.from_numpy(initial_field(config, grid, measured)), noises, priors)


def _first_that_builds(with_step: Callable[[float], Model], interval: float) -> Model:
    """The user's model may refuse a long step. Any other fault shows again at the short one."""
    try:
        return with_step(interval)
    except Exception:
        return with_step(interval * 1e-6)


@torch.no_grad()
def step_choices(
    config: Config,
    coarse: Grid,
    fine: Grid,
    interval: float,
    loads: bool,
    priors: Priors,
    measured: Observations | None,
) -> dict[str, Any]:
    if config.grid.cfl or config.grid.dt:
        return {}

    def step_on(grid: Grid, equation: Any = config.equation) -> float | None:
        if isinstance(equation, TextConfig):
            return None

        def with_step(dt: float) -> Model:
            return build_model(config, equation, grid, dt, grid is not coarse or grid is fine, loads)

        model = _first_that_builds(with_step, interval)
        extremes, ensemble = (
            _extreme_members(config, model, priors, measured),
            fine if config.filter == "fine-enkf" else coarse,
        )
        dt = longest_step(model, extremes, ensemble, config.filter == "mgenkf" and grid is coarse is not fine)
        dt = dt or step_by_trial(with_step, *extremes, config.start_time, interval)
        return fitted_step(dt, interval, grid, ensemble if grid is fine else grid)

    stored = config.correction.file and stored_step(config.correction.file)
    steps: dict[str, Any] = {"grid.dt": stored or step_on(coarse)}
    if "shorten" not in config.grid.model_fields_set and {config.equation.name, config.true_equation.name} != {"text"}:
        steps["grid.shorten"] = True
    if fine is not coarse and not config.grid.fine_dt:
        steps["grid.fine_dt"] = step_on(fine)
    twin, own = config.twin, truth_outline(config, fine)
    if twin and not twin.dt and not twin.exact and (twin.equation or own is not fine):
        steps["twin.dt"] = step_on(own, config.true_equation)
    return {key: value for key, value in steps.items() if value}


def plan_as_keys(plan: Plan) -> dict[str, Any]:
    """What the plan chose, so that the stored file repeats the run."""
    keys: dict[str, dict[str, Any]] = {
        "members": {"members": plan.members},
        "update": {"outer.update": plan.update},
        "reforecast": {"outer.estimation": "dual" if plan.reforecast else "joint", "outer.reforecast": True},
        "analysis": {"outer.analysis": type(plan.analysis).__name__.lower()},
        "localisation": {"outer.localisation": plan.localisation and plan.localisation.half_width},
        "inflation": {"outer.inflation": InflationConfig(relaxation=plan.inflation.relaxation)},
        "adaptation": {"outer.adaptation": AdaptationConfig(**asdict(plan.adaptation))},
        "bias": {"outer.bias": plan.bias},
    }
    return {key: value for name in keys if name in plan.chosen for key, value in keys[name].items()}

"""Builds the filter that a config describes, and joins it to its observations."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mgenkf_torch.analysis.base import Analysis
from mgenkf_torch.analysis.deterministic import ETKF, LETKF, DEnKF
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.config.choices import chosen_values, plan_as_keys, step_choices
from mgenkf_torch.config.defaults import is_auto, left_out
from mgenkf_torch.config.external import with_own_models
from mgenkf_torch.config.external_schema import EXTERNAL
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.imports import made
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.inner import inner_choices, multigrid_options
from mgenkf_torch.config.limits import check_memory
from mgenkf_torch.config.models import build_models, build_truth
from mgenkf_torch.config.priors import parameters_of, per_experiment, truth_of
from mgenkf_torch.config.schema import Config, OuterConfig
from mgenkf_torch.config.sources import (
    measured_source,
    twin_interval,
    twin_source,
)
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.filters.enkf import DualEnKF, EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.io.tables.options import axis_numbers
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import FORCES
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.source import Source
from mgenkf_torch.planning.plan import make_plan
from mgenkf_torch.planning.switches import NO_ADAPTATION, Adaptation, ModelError
from mgenkf_torch.stages.inflation import Inflation

# In usual intervals between readings.
_LONGEST_LEAD = 10_000


class Setup(NamedTuple):
    coarse: Model
    fine: Model
    truth: Model
    interval: float
    """The usual time between readings."""
    measured: Observations | None
    config: Config
    """With all that was left out."""


def _limit(given: Any, none: float) -> Any:
    return [_limit(each, none) for each in given] if isinstance(given, list) else none if given is None else given


def _analysis(outer: OuterConfig) -> Analysis:
    name = outer.analysis
    require(not outer.rotate or name in ("etkf", "letkf"), f"outer.rotate is for etkf and letkf; drop it for {name}")
    require(
        not outer.sampled_covariance or name == "stochastic",
        f"outer.sampled_covariance is for stochastic; drop it for {name}",
    )
    if name in ("etkf", "letkf"):
        return (ETKF if name == "etkf" else LETKF)(outer.rotate)
    return DEnKF() if name == "denkf" else Stochastic(outer.sampled_covariance)


def _settings(config: Config) -> dict[str, Any]:
    """Those that a plan may choose, as a filter's arguments."""
    outer, width = config.outer, config.outer.localisation
    settings = {
        "members": config.members,
        "update": outer.update,
        **({"reruns": outer.reruns} if outer.reruns else {}),
        "reforecast": outer.reforecast and outer.estimation == "dual",
        "analysis": _analysis(outer),
        "localisation": width if width in (None, "auto") else Localisation(width, outer.localisation_method),
        "inflation": Inflation(**outer.inflation.model_dump()),
        "adaptation": Adaptation(**outer.adaptation.model_dump()) if outer.adaptation else NO_ADAPTATION,
    }
    if config.filter != "mgenkf":
        return settings
    return settings | {"bias": outer.bias, "model_error": ModelError(**outer.model_error.model_dump())}


def _filter_choices(config: Config, setup: Setup, multigrid: dict[str, Any], source: Source) -> dict[str, Any]:
    """From the same plan that Python's filters make."""
    keys, auto, values = left_out(config), is_auto(config), {}
    if "outer.analysis" in keys and auto and (config.outer.rotate or config.outer.sampled_covariance):
        values = {"outer.analysis": "stochastic" if config.outer.sampled_covariance else "etkf"}
        keys.remove("outer.analysis")
    said = _settings(config.with_chosen(values))
    said = {name: value for name, value in said.items() if name not in keys and f"outer.{name}" not in keys}
    if "outer.estimation" not in keys:
        said["reforecast"] = config.outer.reforecast and config.outer.estimation == "dual"
    if config.filter == "mgenkf":
        said |= multigrid | {"fine": setup.fine}
    model, known_start = setup.fine if config.filter == "fine-enkf" else setup.coarse, not np.any(config.initial.std)
    plan = make_plan(model, parameters_of([config]), auto, said, known_start)
    return values | plan_as_keys(plan.for_sensors(source.sensors_as_read, source.correlation is not None))


def _filter(configs: Sequence[Config], setup: Setup, multigrid: dict[str, Any], first: FirstState) -> EnKF:
    config, outer, coarse, fine = configs[0], configs[0].outer, setup.coarse, setup.fine
    options: dict[str, Any] = _settings(config) | {
        "parameters": parameters_of(configs),
        "initial_std": config.initial.std,
        "initial_length": config.initial.length,
        "spin_up": config.initial.spin_up,
        "bounds": (_limit(outer.lower, -math.inf), _limit(outer.upper, math.inf)),
        **outer.model_dump(include={"gross_error", "start", "lag", "every"}),
        "stages": [made(each, "outer.stages") for each in outer.stages],
        "start_time": config.start_time,
        "seed": per_experiment([each.seed for each in configs]),
        "dtype": getattr(torch, config.dtype),
        "device": config.device,
    }
    if config.filter == "mgenkf":
        transfer = Transfer(fine.grid, coarse.grid, restriction=config.grid.restriction)
        return MGEnKF(fine, coarse, first.on(fine.grid), transfer=transfer, **multigrid, **options)
    require(config.inner.method == "none", f"filter={config.filter} has no inner loop; set inner.method=none")
    require(config.correction.file is None, f"filter={config.filter} takes no correction; set correction.file=null")
    model = fine if config.filter == "fine-enkf" else coarse
    return DualEnKF(model, first.of(model), **options)


def build(configs: Sequence[Config]) -> tuple[EnKF, Source]:
    return build_and_resolve(configs)[:2]


def build_and_resolve(configs: Sequence[Config]) -> tuple[EnKF, Source, list[Config]]:
    """Several configs make one batch; they may differ only in the keys that `per_experiment` reads."""
    config = configs[0]
    require(not config.is_function, "a function has no state to filter; use mgenkf calibrate")
    require(not config.calibrate.steady, "this experiment is steady, which a filter is not; use mgenkf calibrate")
    setup = build_setup(config)
    configs = [each.with_chosen(chosen_values(setup.config)) for each in configs]
    first = FirstState(configs, setup.fine, setup.measured)
    source = setup.measured or twin_source(configs, setup.coarse.grid, setup.truth, setup.interval, first)
    config = configs[0].with_chosen(inner_choices(configs[0], setup.coarse, setup.interval))
    multigrid = multigrid_options(config, setup.coarse, setup.interval) if config.filter == "mgenkf" else {}
    settings = chosen_values(config) | _filter_choices(config, setup, multigrid, source)
    configs = [each.with_chosen(settings) for each in configs]
    return _filter(configs, setup, multigrid, first), source, configs


def _check_start(config: Config, times: np.ndarray, interval: float) -> None:
    """With start_time left at its default, times that begin far from 0 are probably an oversight."""
    if "start_time" in config.model_fields_set or config.calibrate.steady:
        return
    fix = f"set start_time, for example to {times[0]:.15g}"
    require(times[0] < _LONGEST_LEAD * interval, f"the readings begin at t = {times[0]:.15g} and the run at 0; {fix}")
    if times[0] < 0:
        warnings.warn(f"{int((times < 0).sum())} times before t = 0 are skipped; to use them, {fix}", stacklevel=2)


def _check_components(config: Config, measured: Observations, is_flow: bool) -> None:
    """Readings without a component's name would all be compared with u."""
    chosen = axis_numbers("component", (config.read | config.observations.read).get("component"))
    require(
        not is_flow or measured.sensors.wanted_names or (chosen and chosen == list(range(len(chosen)))),
        "the readings do not say which of a flow's variables they are; give a table with a row per time and place, "
        "and call its columns u, v, w, p or force_x (for vector probes, set read.component to [x, y]; "
        "for other variables, list them, as in read.value_column: [T])",
    )


def _measured(config: Config, is_flow: bool) -> tuple[Observations, float]:
    """With the usual interval."""
    measured = measured_source(config)
    _check_components(config, measured, is_flow)
    interval = config.observations.interval or measured.interval(config.start_time)
    _check_start(config, measured.times, interval)
    return measured, interval


def _without_equation(config: Config) -> Setup:
    """Both levels are the user's own, and keep their own time steps."""
    stated = config.grid.model_dump(exclude_defaults=True)
    if config.has_case:
        unused = [f"grid.{key}" for key, value in stated.items() if (key, value) != ("domain", [0, 1])]
    else:
        unused = [f"grid.{key}" for key in ("cfl", "speed", "dt", "fine_dt", "shorten", "loads") if key in stated]
    unused += [key for key in ("boundaries", "obstacles", "implicit") if getattr(config, key)]
    unused += [
        f"twin.{key}"
        for key in ("equation", "dx", "cells", "dt", "exact", "whole_steps")
        if getattr(config.twin, key, 0)
    ]
    for key in unused:
        raise InputError(f"{key} is for a built-in equation, and the model is your own; drop it")
    grids = {} if config.has_case else dict(zip(("coarse", "fine"), build_grids(config), strict=True))
    coarse, fine, truth = with_own_models(config, {}, grids, loads=False)
    if config.twin is not None:
        return Setup(coarse, fine, truth, config.twin.interval, None, config)
    listed = config.observations.variables is not None
    measured, interval = _measured(config, config.has_case and "u" in fine.grid.names and not listed)
    return Setup(coarse, fine, truth, interval, measured, config)


def build_setup(config: Config) -> Setup:
    truth_of([config])
    if config.equation.name == EXTERNAL:
        return _without_equation(config)
    coarse, fine = build_grids(config)
    require(
        not (config.has_case and (fine is not coarse or config.grid.fine_dt)),
        "the case is the fine model, with its own mesh and step; drop grid.fine_dx, fine_cells and fine_dt",
    )
    check_memory(config, coarse, fine)
    measured = None
    if config.twin is None:
        measured, interval = _measured(config, config.is_flow)
        parts = [part for part in (measured, measured.held_out) if part is not None]
        read: set[Any] = {name for part in parts for name in part.sensors.wanted_names}
    else:
        interval, read = twin_interval(config, config.twin, coarse), set(config.twin.variables or ())
    loads = config.grid.loads or (config.is_flow and bool(read & {"p", *FORCES}))
    config = config.with_chosen(step_choices(config, coarse, fine, interval, loads, parameters_of([config]), measured))
    models = build_models(config, coarse, fine, interval, loads)
    truth = build_truth(config, coarse, fine, interval, loads)
    if not config.runs_programs:
        return Setup(*models, truth or models[1], interval, measured, config)
    built = {"coarse": models[0], "fine": models[1]} | ({"truth": truth} if truth else {})
    grids = {level: model.grid for level, model in built.items()}
    return Setup(*with_own_models(config, built, grids, loads), interval, measured, config)

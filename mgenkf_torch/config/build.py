"""Builds the filter that a config describes, and joins it to its observations."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mgenkf_torch.analysis.deterministic import ETKF, LETKF, DEnKF
from mgenkf_torch.analysis.inflation import Inflation
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.config.inner import multigrid_options
from mgenkf_torch.config.limits import check_memory
from mgenkf_torch.config.models import build_grids, build_models, initial_field
from mgenkf_torch.config.schema import Config, OuterConfig, ParameterConfig
from mgenkf_torch.config.sources import (
    measured_source,
    per_experiment,
    twin_interval,
    twin_source,
)
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.filters.enkf import DualEnKF, EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.filters.parameters import Parameter
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.source import Source

# In usual intervals between readings.
_LONGEST_LEAD = 10_000


def _limits(section: OuterConfig | ParameterConfig) -> tuple[float, float]:
    return -math.inf if section.lower is None else section.lower, math.inf if section.upper is None else section.upper


def parameters_of(configs: Sequence[Config]) -> dict[str, Parameter]:
    parameters = {}
    for name, prior in configs[0].parameters.items():
        varying = {
            key: per_experiment([getattr(each.parameters[name], key) for each in configs])
            for key in ("mean", "std", "walk")
        }
        lower, upper = _limits(prior)
        try:
            parameters[name] = Parameter(lower=lower, upper=upper, **varying)
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
    return parameters


def _analysis_options(outer: OuterConfig) -> dict[str, Any]:
    name = outer.analysis
    require(not outer.rotate or name in ("etkf", "letkf"), f"outer.rotate is for etkf and letkf; drop it for {name}")
    require(
        not outer.sampled_covariance or name == "stochastic",
        f"outer.sampled_covariance is for stochastic; drop it for {name}",
    )
    analyses = {
        "stochastic": Stochastic(outer.sampled_covariance),
        "denkf": DEnKF(),
        "etkf": ETKF(outer.rotate),
        "letkf": LETKF(outer.rotate),
    }
    return {
        "analysis": analyses[name],
        "localisation": None if outer.localisation is None else Localisation(outer.localisation),
        "inflation": Inflation(**outer.inflation.model_dump()),
        "gross_error": outer.gross_error,
        "bounds": _limits(outer),
    }


def _filter(configs: Sequence[Config], coarse: Model, fine: Model, interval: float) -> EnKF:
    config = configs[0]
    options: dict[str, Any] = {
        "members": config.members,
        "parameters": parameters_of(configs),
        "initial_std": config.initial.std,
        **_analysis_options(config.outer),
        "start": config.outer.start,
        "every": config.outer.every,
        "reforecast": config.outer.reforecast and config.outer.estimation == "dual",
        "start_time": config.start_time,
        "seed": per_experiment([each.seed for each in configs]),
        "dtype": getattr(torch, config.dtype),
        "device": config.device,
    }
    if config.filter == "mgenkf":
        return MGEnKF(
            fine,
            coarse,
            initial_field(config, fine.grid),
            **multigrid_options(config, coarse, interval),
            **options,
        )
    require(config.inner.method == "none", f"filter={config.filter} has no inner loop; set inner.method=none")
    require(config.correction.file is None, f"filter={config.filter} takes no correction; set correction.file=null")
    model = fine if config.filter == "fine-enkf" else coarse
    return DualEnKF(model, initial_field(config, model.grid), **options)


def build(configs: Sequence[Config]) -> tuple[EnKF, Source]:
    """Several configs make one batch; they may differ only in the keys that `per_experiment` reads."""
    config = configs[0]
    for name in config.truth:
        require(name in config.parameters, f"unknown key truth.{name}; parameters are: {', '.join(config.parameters)}")
    coarse, fine, interval, measured = models_and_interval(config)
    source = measured or twin_source(configs, coarse.grid, fine)
    return _filter(configs, coarse, fine, interval), source


def _check_start(config: Config, times: np.ndarray, interval: float) -> None:
    """With start_time left at its default, times that begin far from 0 are probably an oversight."""
    if "start_time" in config.model_fields_set:
        return
    fix = f"set start_time, for example to {times[0]:.15g}"
    require(times[0] < _LONGEST_LEAD * interval, f"the readings begin at t = {times[0]:.15g} and the run at 0; {fix}")
    if times[0] < 0:
        warnings.warn(f"{int((times < 0).sum())} times before t = 0 are skipped; to use them, {fix}", stacklevel=2)


def models_and_interval(config: Config) -> tuple[Model, Model, float, Observations | None]:
    """The coarse and fine models, the usual time between readings, and the readings if they are measured."""
    coarse, fine = build_grids(config)
    check_memory(config, coarse, fine)
    measured = None
    if config.twin is None:
        measured = measured_source(config)
        interval = config.observations.interval or measured.interval(config.start_time)
        _check_start(config, measured.times, interval)
    else:
        interval = twin_interval(config, config.twin, coarse)
    return (*build_models(config, coarse, fine, interval), interval, measured)

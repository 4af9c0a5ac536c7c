"""Builds the filter that a config describes, and joins it to its observations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.config.models import build_grids, build_models, initial_field
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.sources import (
    measured_source,
    per_experiment,
    placed_sensors,
    twin_interval,
    twin_source,
)
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.filters.enkf import DualEnKF, EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.filters.parameters import Parameter
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.source import Source


def _parameters(configs: Sequence[Config]) -> dict[str, Parameter]:
    parameters = {}
    for name, prior in configs[0].parameters.items():
        varying = {
            key: per_experiment([getattr(each.parameters[name], key) for each in configs])
            for key in ("mean", "std", "walk")
        }
        lower = -math.inf if prior.lower is None else prior.lower
        upper = math.inf if prior.upper is None else prior.upper
        try:
            parameters[name] = Parameter(lower=lower, upper=upper, **varying)
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
    return parameters


def _inner_options(config: Config, coarse: Model) -> dict[str, Any]:
    if config.inner.method == "none":
        return {}
    if config.correction.legendre is None:
        raise InputError("the inner loop has nothing to fit; set correction.legendre.order, or inner.method=none")
    sensors = placed_sensors(config.inner.sensors, coarse.grid, "inner.sensors")
    return {
        "correction": Legendre(coarse, config.correction.legendre.order),
        "inner": {"enkf": InnerEnKF, "iterated": Iterated}[config.inner.method](
            start=config.inner.start, sensors=sensors, **getattr(config.inner, config.inner.method).model_dump()
        ),
    }


def _filter(configs: Sequence[Config], coarse: Model, fine: Model) -> EnKF:
    config = configs[0]
    options: dict[str, Any] = {
        "members": config.members,
        "parameters": _parameters(configs),
        "initial_std": config.initial.std,
        "analysis": Stochastic(config.outer.sampled_covariance),
        "start": config.outer.start,
        "every": config.outer.every,
        "reforecast": config.outer.reforecast,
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
            bias=config.outer.bias,
            **_inner_options(config, coarse),
            **options,
        )
    require(config.inner.method == "none", f"filter={config.filter} has no inner loop; set inner.method=none")
    model = fine if config.filter == "fine-enkf" else coarse
    return DualEnKF(model, initial_field(config, model.grid), **options)


def build(configs: Sequence[Config]) -> tuple[EnKF, Source]:
    """Several configs make one batch; they may differ only in the keys that `per_experiment` reads."""
    config = configs[0]
    for name in config.truth:
        require(
            name in config.parameters,
            f"unknown key truth.{name}; parameters are: {', '.join(config.parameters)}",
        )
    coarse_grid, fine_grid = build_grids(config)
    source: Source
    if config.twin is None:
        source = measured_source(config)
        gaps = np.diff(source.times) if len(source.times) > 1 else np.abs(source.times - config.start_time)
        coarse, fine = build_models(config, coarse_grid, fine_grid, float(np.median(gaps)))
    else:
        coarse, fine = build_models(config, coarse_grid, fine_grid, twin_interval(config, config.twin, coarse_grid))
        source = twin_source(configs, config.twin, coarse_grid, fine)
    return _filter(configs, coarse, fine), source

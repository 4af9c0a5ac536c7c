"""Builds the correction and the inner loop that a config describes."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from mgenkf_torch.analysis.placement import GreedySensors
from mgenkf_torch.config.defaults import inner_method, is_auto, left_out
from mgenkf_torch.config.imports import made
from mgenkf_torch.config.schema import Config, LegendreConfig, SurrogateSensorsConfig
from mgenkf_torch.config.sources import placed_sensors
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.corrections.neural import Neural
from mgenkf_torch.corrections.own_terms import own_terms
from mgenkf_torch.corrections.stored import load_correction
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.inner.base import InnerMethod
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.inner.gradient import Gradient
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.planning import choices

_METHODS: dict[str, Callable[..., InnerMethod]] = {"enkf": InnerEnKF, "iterated": Iterated, "gradient": Gradient}


def _own_net(config: Config) -> nn.Module | None:
    if config.correction.neural is None or config.correction.neural.net is None:
        return None
    # Its layers draw their first weights from torch's global generator. `torch.manual_seed` would reseed GPUs too.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        net = made(config.correction.neural.net, "correction.neural.net")
    require(isinstance(net, nn.Module), "correction.neural.net must return an nn.Module when called without arguments")
    return net


def build_correction(config: Config, coarse: Model, interval: float) -> Correction:
    section = config.correction
    if section.file is not None:
        return load_correction(section.file, coarse, net=_own_net(config), interval=interval)
    base: Legendre | FlowTerms | None = None if section.legendre is None else Legendre(coarse, section.legendre.order)
    if config.is_flow and section.terms:
        base = FlowTerms(coarse)
    if section.neural is not None:
        for name in section.neural.parameters:
            require(name in config.parameters, f"correction.neural.parameters names '{name}'; add it to parameters")
        options = section.neural.model_dump(exclude={"net", "each_step"})
        return Neural(
            coarse, None if section.neural.each_step else interval, net=_own_net(config), base=base, **options
        )
    if base is None:
        raise InputError(
            "there is no correction to fit; set correction.neural, or correction.legendre (a flow's: terms)"
        )
    return base


def _surrogate_sensors(section: SurrogateSensorsConfig, coarse: Model) -> Sensors | GreedySensors | None:
    placed = bool(section.model_dump(exclude={"greedy"}, exclude_defaults=True))
    require(
        not (placed and section.greedy), "inner.sensors.greedy chooses the places; drop region, stride and positions"
    )
    if placed:
        return placed_sensors(section, coarse.grid, "inner.sensors")
    return GreedySensors(section.greedy) if section.greedy else None


def inner_choices(config: Config, coarse: Model, interval: float) -> dict[str, Any]:
    """The keys of the inner loop that were left out."""
    section, method, values = config.correction, inner_method(config), dict[str, Any]()
    own = own_terms(coarse) if config.filter == "mgenkf" and (section.legendre or config.is_flow) else None
    if isinstance(own, Legendre) and is_auto(config) and "correction.legendre" in left_out(config):
        values = {} if section.neural or section.file else {"correction.legendre": LegendreConfig(order=own.order)}
    if method != "auto":
        return values
    if config.filter == "mgenkf" and (section.neural or (own is not None and (section.terms or not config.is_flow))):
        chosen = choices.inner_method(build_correction(config, coarse, interval))
        return values | {"inner.method": type(chosen).__name__.lower() if chosen else "none"}
    if config.inner.model_dump(exclude={"method"}, exclude_defaults=True) and not coarse.costly:
        warnings.warn("the settings under inner have no effect, as there is no correction to fit", stacklevel=2)
    return {"inner.method": "none"}


def multigrid_options(config: Config, coarse: Model, interval: float) -> dict[str, Any]:
    """The correction and the inner loop, as arguments of `MGEnKF`."""
    inner, options = config.inner, dict[str, Any](correction=None, inner=None)
    if inner.method != "none" or config.correction.file is not None:
        options["correction"] = build_correction(config, coarse, interval)
    if inner.method != "none":
        settings = getattr(inner, inner.method).model_dump()
        options["inner"] = _METHODS[inner.method](
            start=inner.start, sensors=_surrogate_sensors(inner.sensors, coarse), **settings
        )
    return options

"""Joins models or functions, priors and readings into a calibration."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Course, Function, Runner, Simulation
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.calibration.settings import Settings
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import checked_device, precise
from mgenkf_torch.errors import DivergenceError, require, require_kind, require_non_negative
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.levels import Level
from mgenkf_torch.observations.measured import Observations, plain_readings
from mgenkf_torch.observations.source import Source
from mgenkf_torch.observations.twin import Twin
from mgenkf_torch.priors.distributions import Normal, Prior
from mgenkf_torch.priors.parameters import Parameter, ParameterSpace, Priors
from mgenkf_torch.stopwatch import running_seconds


@dataclass
class Problem:
    """A calibration, and what only scores it."""

    calibration: Calibration
    source: Source
    true_state: Tensor | None = None
    truth_seconds: float = 0.0
    on_fine_grid: bool = True
    """Whether the members count as fine runs where there is a single level."""


def _by_transform(parameters: Priors) -> dict[str, Parameter | Prior]:
    """Reflection at a bound would spoil the regression that a smoother rests on."""
    priors = dict(parameters)
    for name, prior in parameters.items():
        if isinstance(prior, Parameter):
            require(np.size(prior.mean) == np.size(prior.std) == 1, f"'{name}' holds several values; give one")
            if prior.std > 0:
                priors[name] = Normal(float(prior.mean), float(prior.std), prior.lower, prior.upper)
    return priors


def of_functions(
    fine: Callable[..., Any],
    observations: Any,
    *,
    parameters: Priors,
    coarse: Callable[..., Any] | None = None,
    std: Any = None,
    covariance: Any = None,
    grid: Space | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> Problem:
    require(not isinstance(observations, Twin), "a function has no twin; give the readings, or Observations")
    require(coarse is None or callable(coarse), "the fine model is a function; give a function as coarse too")
    require_kind("grid", grid, Space, "Grid(domain, cells)")
    if isinstance(observations, Observations):
        require(std is None and covariance is None, "the observations have their own errors; drop std and covariance")
    else:
        observations = plain_readings(observations, std, covariance)
    like = torch.zeros(0, dtype=torch.float64)
    space, record = ParameterSpace(_by_transform(parameters), (), like, (), grid), Record(observations, like)
    levels = [Function(each, grid, space, record, executor) for each in (coarse, fine) if each is not None]
    return Problem(
        Calibration(levels[0], levels[1] if coarse else None, space, record, Settings(**settings)), observations
    )


def of_models(
    fine: Model,
    observations: Source,
    *,
    parameters: Priors | None = None,
    coarse: Model | Correction | None = None,
    initial: FieldSource = 0.0,
    coarse_initial: FieldSource | None = None,
    initial_std: Any = 0.0,
    initial_length: float | None = None,
    steady: bool = False,
    start_time: float = 0.0,
    spin_up: float = 0.0,
    start: float | None = None,
    end_time: float | None = None,
    transfer: Transfer | None = None,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "auto",
    **settings: Any,
) -> Problem:
    require(isinstance(observations, Source), f"observations is {observations!r:.60}; give Observations or a Twin")
    require(not observations.batch, "a calibration takes a single seed; give the twin one")
    require_non_negative("spin_up", spin_up)
    coarse = coarse.as_model() if isinstance(coarse, Correction) else coarse
    require_kind("coarse", coarse, Model, "a model on a coarser grid, or a correction of one")
    chosen, ensemble = Settings(**settings), coarse or fine
    like = torch.zeros(0, dtype=dtype, device=checked_device(device, dtype))
    exact = precise(like.new_zeros(0))
    noise = FieldNoise(ensemble.grid, initial_length, initial_std, "initial_std", precise=True)
    require(not (steady and noise.active), "a steady state does not depend on the first one; drop the initial std")
    space = ParameterSpace(
        _by_transform(parameters or {}), (), exact, fine.non_negative, ensemble.grid, noise if noise.active else None
    )
    course = Course(start_time - spin_up, steady, observations.interval(start_time))
    window = observations.sensors.window or 0.0
    require(not (steady and window), "a steady state needs no mean over time; drop the window")
    since, until = -math.inf if start is None else start, math.inf if end_time is None else end_time
    span = (since,) if steady else (max(since, start_time), until, course.start)

    first = flat_field(initial, fine.grid)
    require(first.ndim == 1, "a calibration starts from one field; give its uncertainty as initial_std")
    firsts, between = {fine: first}, transfer or (Transfer(fine.grid, coarse.grid) if coarse else None)
    if coarse and between:
        firsts[coarse] = between.restrict(first) if coarse_initial is None else flat_field(coarse_initial, coarse.grid)

    def calibration_on(readings: Observations) -> Calibration:
        record = Record(readings, exact, *span)

        def level(model: Model) -> Runner:
            prolong = between.prolong if between and model is not ensemble else torch.clone
            return Simulation(model, firsts[model].to(like), space, record, course, prolong)

        return Calibration(level(ensemble), level(fine) if coarse else None, space, record, chosen)

    if not isinstance(observations, Twin):
        assert isinstance(observations, Observations)
        return Problem(calibration_on(observations), observations)
    # The truth may share a model whose step is chosen for the priors, so its readings come second.
    blank = observations.as_observations()
    if any(model.awaits_step for model in firsts):
        calibration_on(blank)
    began, record = running_seconds(), Record(blank, exact, *span)
    with torch.no_grad():
        origin, model, state, named = observations.beginning(like)
        require(
            steady or record.times[0] - window >= origin, "a window begins before the truth; give the twin a spin-up"
        )
        truth = course._replace(start=origin).run(Level(model), state, named, record)
    if not truth.predicted.isfinite().all():
        raise DivergenceError("the true run blew up; lower the time step or check the truth")
    values = np.full(blank.values.shape, np.nan)
    values[record.rows] = truth.predicted[0].numpy(force=True)
    seconds = running_seconds() - began
    return Problem(calibration_on(observations.as_observations(values)), observations, truth.state, seconds)

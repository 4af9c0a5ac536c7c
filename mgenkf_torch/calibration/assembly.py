"""Joins models or functions, priors and readings into a calibration."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.lessons import learning_kinds, marks_of
from mgenkf_torch.calibration.levels import Course, Function, Outcome, Runner, Simulation
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.calibration.settings import Settings
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import checked_device, precise
from mgenkf_torch.errors import DivergenceError, require, require_kind, require_non_negative
from mgenkf_torch.numerics.model import FieldSource, Model, coarse_first_field, first_field, flat_field
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.levels import Level
from mgenkf_torch.observations.measured import Observations, plain_readings
from mgenkf_torch.observations.source import Source
from mgenkf_torch.observations.twin import Twin
from mgenkf_torch.priors.distributions import Normal, Prior
from mgenkf_torch.priors.fields import RandomField
from mgenkf_torch.priors.parameters import INITIAL_STATE, Parameter, ParameterSpace, Priors, check_priors
from mgenkf_torch.randomness import Seed, batch_shape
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
    own_restriction: LinearMap | None = None
    """That of the user's own transfer, between spaces that may have nothing else in common."""
    unresolved: list[str] = field(default_factory=list)
    """The unknown fields that vary more finely than their unknowns lie, where the fine grid would see that."""
    experiments: dict[str, int] = field(default_factory=dict)
    """Where several stand side by side, the number of assimilated sensors of each."""


def _by_transform(parameters: Priors) -> dict[str, Parameter | Prior]:
    """Reflection at a bound would spoil the regression that a smoother rests on."""
    priors = dict(parameters)
    for name, prior in parameters.items():
        if isinstance(prior, Parameter):
            require(np.size(prior.mean) == np.size(prior.std) == 1, f"'{name}' holds several values; give one")
            if prior.std > 0:
                priors[name] = Normal(float(prior.mean), float(prior.std), prior.lower, prior.upper)
    return priors


def _each_seed(seed: Seed, settings: dict[str, Any]) -> list[Settings]:
    seeds = np.reshape(seed, batch_shape(seed) or 1).tolist()
    require(len(set(seeds)) == len(seeds), f"seed is {seed!r}; give each seed once")
    return [Settings(seed=each, **settings) for each in seeds]


def _calibrations(
    runners: Sequence[Runner], space: ParameterSpace, records: Sequence[Record], settings: Sequence[Settings]
) -> list[Calibration]:
    """One for each seed. The first of the `runners` is the ensemble's, and a second the fine one."""
    ensemble, fine = runners[0], runners[1] if runners[1:] else None
    batch = [
        Calibration(ensemble, fine, space, *own, experiment)
        for experiment, own in enumerate(zip(records, settings, strict=True))
    ]
    for runner in runners:
        runner.prepare(torch.stack([each.prior for each in batch]), ensemble.grid.cell_size if ensemble.grid else 0.0)
    return batch


def _unresolved(space: ParameterSpace, lengths: dict[str, float], fine: Space) -> list[str]:
    coarser = {name: each.cell_size for name, each in space.spaces.items() if each.cell_size > 1.5 * fine.cell_size}
    return [name for name, cell in coarser.items() if lengths.get(name, cell) < cell]


def _true_run(twin: Twin, course: Course, record: Record, like: Tensor) -> Outcome:
    """The truths of a batch run as the members of one ensemble."""
    with torch.no_grad():
        origin, model, state, named = twin.beginning(like)
        require(
            course.steady or record.times[0] - record.window >= origin,
            "a window begins before the truth; give the twin a spin-up",
        )
        rows = {name: each.flatten(0, -2) for name, each in named.items()}
        truth = course._replace(start=origin).run(Level(model), state.flatten(0, -2), rows, record)
    if not truth.predicted.isfinite().all():
        raise DivergenceError("the true run blew up; lower the time step or check the truth")
    return truth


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
    seed: Seed = 0,
    **settings: Any,
) -> list[Problem]:
    require(not isinstance(observations, Twin), "a function has no twin; give the readings, or Observations")
    require(coarse is None or callable(coarse), "the fine model is a function; give a function as coarse too")
    require_kind("grid", grid, Space, "Grid(domain, cells)")
    if isinstance(observations, Observations):
        require(std is None and covariance is None, "the observations have their own errors; drop std and covariance")
    else:
        observations = plain_readings(observations, std, covariance)
    like = torch.zeros(0, dtype=torch.float64)
    space, record = ParameterSpace(_by_transform(parameters), (), like, (), grid), Record(observations, like)
    observations.take_as_laws([*space.laws, *space.known])
    runners = [Function(each, grid, space, record, executor) for each in (coarse, fine) if each is not None]
    chosen = _each_seed(seed, settings)
    return [Problem(each, observations) for each in _calibrations(runners, space, [record] * len(chosen), chosen)]


def of_models(
    fine: Model,
    observations: Source,
    *,
    parameters: Priors | None = None,
    coarse: Model | Correction | None = None,
    initial: FieldSource = None,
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
    seed: Seed = 0,
    **settings: Any,
) -> list[Problem]:
    require(isinstance(observations, Source), f"observations is {observations!r:.60}; give Observations or a Twin")
    require(observations.batch in ((), batch_shape(seed)), "the twin has several seeds; give as many as seed")
    require_non_negative("spin_up", spin_up)
    given, coarse = coarse, coarse.as_model() if isinstance(coarse, Correction) else coarse
    require_kind("coarse", coarse, Model, "a model on a coarser grid, or a correction of one")
    chosen, ensemble = _each_seed(seed, settings), coarse or fine
    like = torch.zeros(0, dtype=dtype, device=checked_device(device, dtype))
    exact = precise(like.new_zeros(0))
    noise = FieldNoise(ensemble.grid, initial_length, initial_std, "initial_std", precise=True)
    require(not (steady and noise.active), "a steady state does not depend on the first one; drop the initial std")
    space = ParameterSpace(
        _by_transform(parameters or {}), (), exact, fine.non_negative, ensemble.grid, noise if noise.active else None
    )
    for model in (fine, ensemble):
        check_priors(model, parameters or {})
    observations.take_as_laws([*space.laws, *space.known])
    course = Course(start_time - spin_up, steady, observations.interval(start_time))
    require(not (steady and observations.sensors.window), "a steady state needs no mean over time; drop the window")
    since, until = -math.inf if start is None else start, math.inf if end_time is None else end_time
    span = (since,) if steady else (max(since, start_time), until, course.start)

    first = first_field(0.0 if initial is None and fine.own_initial is None else initial, fine)
    require(
        first.ndim == 1 or first.shape[:-1] == (len(chosen), 1),
        "a calibration starts from one field; give its uncertainty as initial_std",
    )
    levels: list[tuple[Model, Tensor, LinearMap]] = [(fine, first, torch.clone)]
    if coarse:
        transfer = transfer or Transfer(fine.grid, coarse.grid)
        coarse_initial = coarse.own_initial if initial is None and coarse_initial is None else coarse_initial
        restricted = coarse_first_field(first, fine, coarse, transfer.restrict)
        coarse_first = restricted if coarse_initial is None else flat_field(coarse_initial, coarse.grid)
        levels = [(coarse, coarse_first, torch.clone), (fine, first, transfer.prolong)]
    own = transfer.restrict if transfer and type(transfer) is not Transfer else None
    lengths = {name: each.length for name, each in space.priors.items() if isinstance(each, RandomField)}
    unresolved = _unresolved(space, lengths | {INITIAL_STATE: initial_length or 0.0}, fine.grid)
    problem = functools.partial(Problem, own_restriction=own, unresolved=unresolved)

    def calibrations_on(readings: list[Observations]) -> list[Calibration]:
        records = [Record(each, exact, *span) for each in readings]
        learns = chosen[0].inner is not False and not steady and marks_of(records[0], course.start).any()
        kinds = learning_kinds(given, fine, transfer.restrict) if given and transfer and learns else None
        runners = [
            kind(model, state.to(like).expand(len(chosen), 1, -1)[:, 0], space, records[0], course, prolong)
            for kind, (model, state, prolong) in zip(kinds or [Simulation] * 2, levels, strict=False)
        ]
        return _calibrations(runners, space, records, chosen)

    if not isinstance(observations, Twin):
        assert isinstance(observations, Observations)
        return [problem(each, observations) for each in calibrations_on([observations] * len(chosen))]
    twins = [observations.experiment(index) for index in range(len(chosen))]
    # The truth may share a model whose step is chosen for the priors, so its readings come second.
    blank = twins[0].as_observations()
    if fine.awaits_step or ensemble.awaits_step:
        calibrations_on([blank] * len(twins))
    began, record = running_seconds(), Record(blank, exact, *span)
    predicted, states, _ = _true_run(observations, course, record, like)
    assert states is not None
    values = np.full((len(twins), *blank.values.shape), np.nan)
    values[:, record.rows] = predicted.numpy(force=True)
    seconds, true_states = (running_seconds() - began) / len(twins), states.expand(len(twins), -1).split(1)
    batch = calibrations_on(list(map(Twin.as_observations, twins, values)))
    return [problem(*each, seconds) for each in zip(batch, twins, true_states, strict=True)]

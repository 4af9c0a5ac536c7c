"""Takes the posterior's and the prior's members from a calibration, a filter, or an earlier release's results."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.calibration.posterior import Posterior
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.numerics.model import Model, first_field
from mgenkf_torch.numerics.space import Space, Variable
from mgenkf_torch.prediction.members import Field, Members, Places, Start, Table, Unknown
from mgenkf_torch.priors.distributions import Prior
from mgenkf_torch.priors.parameters import INITIAL_STATE, ParameterSpace


def _host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _field(values: Tensor, grid: Space) -> Field:
    return Field(_host(values), Places.of_state(grid))


def _unknowns(space: ParameterSpace, theta: Tensor) -> dict[str, Unknown]:
    theta, unknowns = _host(theta), {}
    for column, name in enumerate(space.names):
        scores, prior = theta[:, column : column + 1], space.priors[name]
        value = prior.value if isinstance(prior, Prior) else lambda each, own=prior: each.clamp(own.lower, own.upper)
        unknowns[name] = Unknown(scores, Table.of(value, scores))
    for name, law in space.laws.items():
        scores = theta[:, space.blocks[name]]
        # A law is stored by its settings, which leave out what an earlier run had learned of it.
        unknowns[name] = Unknown(scores if law.learned is None else law.learned[0] + scores @ law.learned[1], law)
    for name, block in space.fields.items():
        scores, places = theta[:, space.blocks[name]], Places([block.space.sites], block.axes, block.domain.tolist())
        unknowns[name] = Unknown(scores, Table.of(block.prior.value, scores), places)
    return unknowns


def _first(model: Model, state: Tensor, time: float, since: float, steady: bool = False) -> Start:
    own = model.own_initial is None or torch.allclose(first_field(None, model), _host(state))
    return Start(state=_field(state, model.grid), time=time, since=since, steady=steady, overrides_model=not own)


@torch.no_grad()
def members_of_calibration(calibration: Calibration) -> dict[str, Any]:
    """As variables of a dataset."""
    space, level, start = calibration.space, calibration.fine or calibration.ensemble, None
    if isinstance(level, Simulation):
        course = level.course
        start = _first(level.model, level.initial[calibration.experiment], course.start, course.start, course.steady)
    variables: dict[str, Any] = {}
    posterior = Posterior(calibration)
    kinds = {"posterior": posterior.members, "prior": calibration.prior}
    kinds |= {} if (narrow := posterior.unstretched()) is posterior else {"unwidened": narrow.members}
    for kind, theta in kinds.items():
        block = space.blocks.get(INITIAL_STATE)
        offsets = _field(theta[:, block], space.spaces[INITIAL_STATE]) if block else None
        variables |= Members(_unknowns(space, theta), offsets, start, normal=True).variables(kind)
    return variables


def _widened(members: Tensor, reported: xr.DataArray, own: Tensor) -> Tensor:
    """A filter's last error bars may be wider than its members' `own`."""
    factors = torch.tensor(reported.values[-1]) / own
    return members.lerp(members.mean(0), 1 - factors.nan_to_num(1, 1).clamp(min=1).to(members))


@torch.no_grad()
def members_of_filter(estimator: EnKF, theta: Tensor, dataset: xr.Dataset, experiment: int = 0) -> dict[str, Any]:
    """As variables for its `dataset`. One that updates only its parameters is run again from its start."""

    def own(values: Tensor) -> Tensor:
        rows = values.expand(*estimator.batch, *values.shape[-2:])
        return _host(rows.reshape(math.prod(estimator.batch), *rows.shape[-2:])[experiment])

    def offsets_of(states: Tensor) -> Field | None:
        return _field(states - states.mean(0), grid) if (states != states[0]).any() else None

    space, grid, theta = estimator.unknowns[0], estimator.model.grid, own(theta).clone()
    model, state, _, origin = estimator.first_guess()
    start, offsets = _first(model, own(state)[0], origin, estimator.time), offsets_of(own(estimator._first))
    prior = Members(_unknowns(space, own(estimator._first_theta)), offsets, start, normal=False)
    if space.count:
        theta[:, : space.count] = _widened(space.numbers(theta), dataset["parameter_std"], space.values(theta).std(0))
    if estimator.plan.update != "parameters":
        states = own(estimator.ensemble.flatten(-len(grid.shape)))
        last = own(estimator.fine.reshape(*estimator.batch, 1, -1)) if isinstance(estimator, MGEnKF) else states
        start = replace(start, state=_field(last.mean(0), model.grid), time=estimator.time, running=True)
        offsets = offsets_of(_widened(states, dataset["spread"], states[:, : grid.evolved].var(0).mean().sqrt()))
    posterior = Members(_unknowns(space, theta), offsets, start, normal=False)
    return posterior.variables("posterior") | prior.variables("prior")


def _numbers(samples: xr.DataArray) -> dict[str, Unknown]:
    columns = zip(samples["parameter"].values.tolist(), torch.tensor(samples.values).T[..., None], strict=True)
    return {name: Unknown(values, Table.of(torch.clone, values)) for name, values in columns}


def _sampled_field(dataset: xr.Dataset, samples: xr.DataArray) -> Unknown:
    """One that is positive throughout is interpolated in its logarithm, and so stays positive."""
    if "position_coarse" in dataset:
        sites = Variable("sites", places=dataset["position_coarse"].values)
    else:
        sites = Variable("sites", tuple(dataset[axis].values for axis in samples.dims[1:]))
    # The domain was not stored, and may reach a cell further.
    low, high = sites.points.min(0), sites.points.max(0)
    cell = (high - low) / (np.array(sites.shape) - 1) * (1 + 1e-9) if sites.axes else 0
    places = Places([sites], list(range(len(low))), np.c_[low - cell, high + cell].tolist())
    values = torch.tensor(samples.values, dtype=torch.float64).flatten(1)
    scores, value = (values.log(), torch.exp) if values.min() > 0 else (values, torch.clone)
    return Unknown(scores, Table.of(value, scores), places)


def members_of_samples(dataset: xr.Dataset) -> tuple[Members, Members | None]:
    """An earlier release's calibration kept the values of its numbers and fields, and its prior's numbers."""
    fields = {
        str(name).removeprefix("field_samples_"): _sampled_field(dataset, samples)
        for name, samples in dataset.items()
        if str(name).startswith("field_samples_")
    }
    prior = None if fields else Members(_numbers(dataset["parameter_prior_samples"]), None, None, False)
    return Members(_numbers(dataset["parameter_samples"]) | fields, None, None, False), prior

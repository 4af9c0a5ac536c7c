"""`mgenkf init CASE`: a first experiment for an OpenFOAM case."""

import contextlib
import itertools
import json
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mgenkf_torch.errors import DivergenceError, InputError, MGEnKFError, require
from mgenkf_torch.external.foam.case import CONTROLS, Case
from mgenkf_torch.external.foam.dictionary import FoamFileError, stored
from mgenkf_torch.external.foam.preparation import amounts_set
from mgenkf_torch.external.foam.unknowns import Unknown, unknowns_of
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.models.openfoam import OpenFOAM
from mgenkf_torch.runs.trials import is_velocity, scales_of, sizes_of

_READINGS, _SENSORS, _ERROR, _TRIAL_SECONDS = 20, 12, 0.01, 60
_TRIAL_STEPS = 200
_FACTORS, _MISFIT = (2, 2.2, 1.8, 2.5, 1.5), 0.25


def _is_plain(case: Case) -> bool:
    """Isothermal, incompressible and of one phase."""
    return not any(stored(case.first_time()[1] / name) for name in ("p_rgh", "alphat", "T"))


def _needs_own_step(case: Case, times: np.ndarray, options: dict[str, Any], own_step: dict[str, float]) -> bool:
    """Whether the coarse mesh's longer step changes the start of a run much, as in a gas that settles under gravity."""
    span = times[0], min(times[1], times[0] + _TRIAL_STEPS * case.number("deltaT"))
    with contextlib.suppress(MGEnKFError), working_in(None), warnings.catch_warnings(action="ignore"):
        models = [_trial_model(case, options | {"set": each}) for each in (own_step, {})]
        first, grid = torch.from_numpy(models[0].initial).reshape(1, -1), models[0].grid
        short = models[0].advance_flat(first, {}, *span)
        try:
            long = models[1].advance_flat(first, {}, *span)
        except DivergenceError:
            return True
        return bool((sizes_of(grid, long - short) / scales_of(grid, first, short)).max() > _MISFIT)
    return False


def _trial_model(case: Case, options: dict[str, Any]) -> OpenFOAM:
    return OpenFOAM(case.folder, workers=1, retries=0, timeout=_TRIAL_SECONDS, **options)


def _ranges(case: Case, times: np.ndarray, options: dict[str, Any]) -> dict[str, float]:
    """Of each variable that changes in a trial run, but for a few extreme cells. A slow run ends early."""
    if case.is_steady:
        end = min(case.number("endTime"), case.first_time()[0] + _TRIAL_STEPS * case.number("deltaT"))
        options = options | {"set": {f"{CONTROLS}/endTime": end}}
    model = _trial_model(case, options)
    states, began = [torch.from_numpy(model.initial)[None]], time.monotonic()
    if (solved := model.steady(states[0], {})) is not None:
        states.append(solved)
    else:
        early = times[0] + (times[1] - times[0]) * np.array([0, 0.01, 0.1])
        for start, stop in itertools.pairwise([*early, *times[1:]]):
            try:
                states.append(model.advance(states[-1], {}, start, stop))
            except DivergenceError:
                if len(states) == 1:
                    raise
                break
            if time.monotonic() - began > _TRIAL_SECONDS / 2:
                break
    values = torch.cat(states).reshape(len(states), len(model.grid.names), -1).numpy()
    ranges = np.ptp(np.quantile(values[1:], [_ERROR, 1 - _ERROR], axis=(0, 2)), axis=0)
    varying = np.minimum(ranges, np.ptp(values, axis=0).max(1)) > 1e-6 * np.abs(values).max((0, 2))
    return {name: size for name, size, varies in zip(model.grid.names, ranges, varying, strict=True) if varies}


def _errors(
    case: Case, unknowns: list[Unknown], times: np.ndarray, options: dict[str, Any]
) -> float | dict[str, float]:
    """One for all velocities where an inlet's speed sets the only scale, or else one for each variable to be read."""
    speed = max((abs(each.value) for each in unknowns if each.field == "U"), default=0.0)
    if speed and _is_plain(case):
        return _ERROR * speed
    try:
        with working_in(None), warnings.catch_warnings(action="ignore"):
            ranges = _ranges(case, times, options)
        require(ranges, "no field varies")
    except MGEnKFError as error:
        warnings.warn(f"a trial run gave no scales for the sensors' errors ({error}); set them yourself", stacklevel=2)
        error_of_speed = _ERROR * (speed or 1.0)
        return {"u": error_of_speed} if stored(case.first_time()[1] / "U") else error_of_speed
    velocities = list(filter(is_velocity, ranges))
    driven = {"T", *(each.field for each in unknowns)}
    others = [name for name in ranges if name in driven or name.startswith(("alpha.", "T."))]
    errors = {name: max(ranges[each] for each in velocities) for name in velocities}
    errors |= {name: ranges[name] for name in (others if velocities or others else ranges)}
    return {name: _ERROR * size for name, size in errors.items()}


def _coarsening(case: Case, tools: list[str]) -> float:
    """A region of a few cells may be twice as wide on another mesh, or be missed."""
    commands, misfits = [[each] for each in ("blockMesh", *tools)], {}
    with contextlib.suppress(MGEnKFError):
        fine = amounts_set(case, 1, commands)
        for factor in _FACTORS:
            coarse = amounts_set(case, factor, commands)
            misfits[factor] = max((abs(coarse.get(place, 0) / fine[place] - 1) for place in fine), default=0)
            if misfits[factor] < _MISFIT:
                break
    return min(misfits, key=misfits.__getitem__, default=2)


def _reading_times(case: Case) -> np.ndarray:
    start, end, step = case.first_time()[0], case.number("endTime"), case.number("deltaT")
    require(end > start and step > 0, f"{case.folder / CONTROLS} leaves no time to run; raise its endTime")
    interval = 2 * step * max(1, round((end - start) / _READINGS / step / 2))
    return start + interval * np.arange(1 + max(1, int((end - start) / interval + 1e-9)))


def _lines(case: Case, place: str) -> Iterator[str]:
    yield "# A twin: its readings come from a run of the case itself. For your own, replace truth and twin by"
    yield "# `data: FILE`, a table with the columns time, x, y, u, v. docs/openfoam.md describes every key."
    yield f"format_version: {FORMAT_VERSION}"
    times = np.zeros(0) if case.is_steady else _reading_times(case)
    tools = [] if case.has_mesh else case.further_tools
    options: dict[str, Any] = {"prepare": ["blockMesh", *tools] if tools else None}
    prepare = f", prepare: [{', '.join(options['prepare'])}]}}  # check these against its Allrun" if tools else "}"
    yield f"fine: {{openfoam: {json.dumps(place, ensure_ascii=False)}{prepare}"
    if case.blocks and (tools or not case.further_tools):
        options["coarsen"] = factor = _coarsening(case, tools) if tools == ["setFields"] else 2
        why = "half the cells along each axis" if factor == 2 else "2 would change the size of what setFields sets"
        own_step, kept = {f"{CONTROLS}/deltaT": float(f"{case.number('deltaT') / factor:.9g}")}, ""
        if len(times) and not _is_plain(case) and _needs_own_step(case, times, options, own_step):
            options["set"], kept = own_step, f", set: {json.dumps(own_step)}"
            why += "; coarsen multiplies deltaT, which this case does not bear"
        yield f"coarse: {{coarsen: {factor}{kept}}}  # {why}"
    else:
        yield "# coarse: {openfoam: FOLDER}  # the same case on a coarser mesh makes the ensemble cheap"
    unknowns = unknowns_of(case, "setFields" in tools)
    errors, sensors = _errors(case, unknowns, times, options), f"random: {_SENSORS}"
    if isinstance(errors, dict) and not any(map(is_velocity, errors)):
        # The solver carries a scalar through a flow that is given.
        unknowns = [each for each in unknowns if each.field != "U"]
    yield "parameters:" if unknowns else "parameters: {}  # NAME: {entry: constant/FILE/KEY, mean: 1, std: 0.2}"
    for name, entry, value, spread, positive, _ in unknowns:
        kind = "prior: log-normal, " * positive
        yield f"  {json.dumps(name)}: {{entry: {entry}, {kind}mean: {value:.9g}, std: {spread:.2g}}}"
    truth = (f"{json.dumps(each.name)}: {each.value + np.copysign(each.std / 2, each.value):.9g}" for each in unknowns)
    yield f"truth: {{{', '.join(truth)}}}"
    if isinstance(errors, dict):
        sensors += f", variables: [{', '.join(errors)}]"
        std = f"{{{', '.join(f'{name}: {error:.2g}' for name, error in errors.items())}}}"
    else:
        std = f"{errors:.2g}"
    yield f"observations: {{std: {std}}}  # the sensors' error, in the units of the fields"
    if case.is_steady:
        yield f"twin: {{{sensors}}}"
        yield "calibrate: {steady: true}"
    else:
        yield f"twin: {{{sensors}, interval: {times[1] - times[0]:.12g}}}"
        yield f"start_time: {times[0]:.12g}"
        yield f"end_time: {case.number('endTime'):.12g}"
    yield "members: 16"


def experiment_of(folder: Path, beside: Path) -> tuple[str, str]:
    """The text of an experiment file that lies in the folder `beside`, and the command that it is for."""
    try:
        case = Case(folder.resolve())
        text = "\n".join(_lines(case, os.path.relpath(case.folder, beside.resolve()))) + "\n"
        return text, "calibrate" if case.is_steady else "run"
    except FoamFileError as error:
        raise InputError(f"{error}; mend that file") from None

"""`mgenkf check`: what was understood, before a long run depends on it."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mgenkf_torch.calibration.levels import Runner, Simulation
from mgenkf_torch.config.calibration import build_calibrations
from mgenkf_torch.config.choices import chosen_values
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.limits import estimated_bytes
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.config.schema import Config, ParameterConfig
from mgenkf_torch.config.section import Section
from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.io.tables import TableOptions
from mgenkf_torch.io.tables.readings import read_readings
from mgenkf_torch.io.tables.sources import open_table
from mgenkf_torch.models.programs import ProgramModel
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.levels import Level
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.presets import preset_paths
from mgenkf_torch.report.console import print_table, printable
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.experiment import build_assimilation
from mgenkf_torch.runs.trials import try_filter, try_parameters, try_restart

_MOST_SENSORS_SHOWN = 40
_USUAL_ITERATIONS = 3


def _print_times(notes: Sequence[str], times: np.ndarray) -> None:
    for note in notes:
        print(printable(note))
    gaps = np.diff(times)
    spacing = f", {gaps.min():.6g} to {gaps.max():.6g} apart" if len(gaps) else ""
    print(f"{len(times)} times from {times[0]:.10g} to {times[-1]:.10g}{spacing}")


def _sensor_rows(names: Sequence[str], values: np.ndarray, positions: Any, std: Any, role: str) -> list[list[Any]]:
    rows = []
    for column, name in enumerate(names[:_MOST_SENSORS_SHOWN]):
        present = values[:, column][~np.isnan(values[:, column])]
        extremes = [float(present.min()), float(present.max())] if len(present) else ["", ""]
        place = "not given" if positions[column] is None else np.squeeze(positions[column]).tolist()
        error = "not given" if std is None else float(np.nanmedian(std[..., column]))
        rows.append([name, place, len(present), len(values) - len(present), *extremes, error, role])
    return rows + [[f"{len(names) - _MOST_SENSORS_SHOWN} more"]] * (len(names) > _MOST_SENSORS_SHOWN)


def _print_sensors(rows: list[list[Any]]) -> None:
    print_table(["sensor", "position", "readings", "missing", "lowest", "highest", "std", ""], rows)


def _print_observations(source: Observations) -> None:
    _print_times(source.notes, source.times)
    rows = []
    for part, role in ((source, "assimilated"), (source.held_out, "held out")):
        if part is not None:
            rows += _sensor_rows(part.names, part.values, part.sensors.positions, part.std, role)
    _print_sensors(rows)


def _size(grid: Any) -> str:
    if isinstance(grid, Mesh):
        return f"{len(grid.centres):,} cells of {', '.join(grid.names)}"
    if grid.constrained:
        return f"{' x '.join(map(str, grid.cells))} cells of {', '.join(grid.names)}, dx {grid.dx:g}"
    return f"shape {grid.shape}" + (f", dx {grid.dx:g}" if hasattr(grid, "dx") else "")


def _in_words(value: Any) -> Any:
    if isinstance(value, Section):
        given = {
            key: each
            for key, each in value.model_dump().items()
            if each and (each is True or each != 1 or isinstance(value, ParameterConfig))
        }
        return ", ".join(key if each is True else f"{key} {each}" for key, each in given.items()) or "none"
    return "none" if value is None else value


def _prior_rows(config: Config) -> list[list[str]]:
    return [
        [f"parameter {key}", f"{prior.mean:g} ± {prior.std:g}" if prior.is_plain else _in_words(prior)]
        for key, prior in config.parameters.items()
    ]


class Load(NamedTuple):
    """A model runs `members` side by side, `rounds` times. `try_one` is one such member."""

    model: Any
    members: int
    rounds: int
    try_one: Callable[[], object]


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 120 else (60, "min") if seconds < 7200 else (3600, "h")
    return f"{seconds / size:,.{int(seconds / size < 10)}f} {unit}"


def print_costs(loads: list[Load], checkpoint_seconds: float, intervals: int = 1) -> None:
    """Runs one member of each program, and works out time and disk. Its run spans `intervals` calls of its program."""
    rows, round_seconds, total, disk = [], 0.0, 0.0, 0.0
    tried = []
    for model, members, rounds, try_one in (load for load in loads if isinstance(load.model, ProgramModel)):
        began = time.perf_counter()
        try_one()
        seconds, at_once = time.perf_counter() - began, min(members, model.workers or members)
        round_seconds += (own := seconds * math.ceil(members / at_once))
        total += rounds * own
        tried.append((model, members, rounds, at_once))
        rows.append([model.name, _duration(seconds), members * rounds, at_once, _duration(rounds * own)])
    for model, members, rounds, at_once in tried:
        template, result = model.sizes_on_disk()
        waiting = min(rounds, 2 + checkpoint_seconds / round_seconds) * intervals
        disk += template + result * (3 * at_once + members * waiting)
    print_table(["program", "one member", "runs", "at once", "in all"], rows)
    print(f"The programs need about {_duration(total)}, without waits in a queue, and {disk / 1e6:,.1f} MB of disk.")


def _check_calibration(config: Config) -> None:
    (problem,), (config,) = build_calibrations([config])
    calibration = problem.calibration
    levels = {"ensemble": calibration.ensemble, "fine runs": calibration.fine}
    rows = [[label, _size(level.grid) if level.grid else "a function"] for label, level in levels.items() if level]
    rows += [*_prior_rows(config), ["calibration", f"{config.members} members, {calibration.space.width} unknowns"]]
    print_table([config.equation.name, ""], rows)
    if isinstance(problem.source, Observations):
        _print_observations(problem.source)

    @torch.no_grad()
    def try_one(level: Runner) -> None:
        predicted = level(calibration.prior.mean(0, keepdim=True), [0]).predicted
        require(predicted.isfinite().all(), "the member at the priors' centre blew up; lower the time step")

    counts = (
        (config.members + 1, 1 + (config.calibrate.iterations or _USUAL_ITERATIONS)),
        (1, config.calibrate.fine_runs),
    )
    loads = [
        Load(getattr(level, "model", None), *count, functools.partial(try_one, level))
        for level, count in zip(levels.values(), counts, strict=True)
        if level
    ]
    if not isinstance(loads[0].model, ProgramModel):
        try_one(calibration.ensemble)
    level, times = calibration.ensemble, calibration.record.times
    try_parameters(
        calibration.space, calibration.prior, lambda rows: [level(rows, [0] * len(rows)).predicted], "the readings"
    )
    if isinstance(level, Simulation) and isinstance(level.model, ProgramModel) and len(times) > 1:
        centres, start = (
            calibration.space.named(calibration.prior.mean(0, keepdim=True), level.grid),
            level.course.start,
        )
        if not config.calibrate.steady:
            try_restart(level.model, level.initial[0], centres, start, float(times[1] - start) / 2)
    if config.runs_programs:
        print_costs(loads, 0.0, 1 if config.calibrate.steady else len(calibration.record.times))
    print("One member ran. Start with: mgenkf calibrate")


@torch.no_grad()
def _try_programs(config: Config, run: Assimilation) -> None:
    estimator, interval = run.estimator, run.source.interval(run.start_time)
    (space, theta), cycles = estimator.unknowns, round((run.end_time - run.start_time) / interval)

    def load(model: Model, state: torch.Tensor, members: int, rounds: int) -> Load:
        parameters = space.named(theta.mean(0, keepdim=True), model.grid)
        given = state.reshape(1, -1), parameters, run.start_time, run.start_time + interval, [run.source.sensors]
        return Load(model, members, max(1, rounds), functools.partial(Level(model).run, *given))

    rounds = cycles * (1 + estimator.reforecast) + round(estimator.spin_up / interval)
    plan, alone = estimator.plan, run.history.contest.left_alone
    members = config.members + plan.measures_grid_error + (alone == "coarse")
    loads = [load(estimator.model, estimator.ensemble.mean(0), members, rounds)]
    # The finest model also makes the run left alone, a twin's truth, and the reruns up to their budget.
    singles = (plan.fine is not None or plan.update == "parameters") + (alone == "fine") + (config.twin is not None)
    single_rounds = singles * cycles + (plan.update == "parameters") * plan.reruns * max(cycles, plan.reruns)
    if isinstance(estimator, MGEnKF):
        loads.append(load(estimator.fine_model, estimator.fine, 1, single_rounds))
    elif single_rounds:
        loads.append(load(estimator.model.apart("alone"), estimator.ensemble.mean(0), 1, single_rounds))
    print_costs(loads, config.output.checkpoint_seconds)
    print("One member ran. Start with: mgenkf run")


def _check_experiment(name: str, overrides: Mapping[str, Any]) -> None:
    config = load_config(name, overrides)
    if (
        config.is_function
        or config.calibrate.steady
        or (config.observations.window and "calibrate" in config.model_fields_set)
    ):
        _check_calibration(config)
        return
    run, (config,) = build_assimilation([config])
    estimator, source = run.estimator, run.source
    models = {"ensemble": estimator.model, "fine run": estimator.plan.fine}
    rows = [
        [label, f"{_size(model.grid)}, dt {f'{model.dt:g}' if model.dt else 'its own'}"]
        for label, model in models.items()
        if model
    ]
    rows += _prior_rows(config)
    rows += [
        ["time", f"{run.start_time:g} to {run.end_time:g}"],
        ["runs in", f"{config.dtype} on {estimator.ensemble.device}"],
    ]
    if not config.has_case:
        rows.append(
            ["memory", f"about {estimated_bytes(config, *build_grids(config)) / 1e6:,.0f} MB beside the libraries"]
        )
    print_table([config.equation.name, ""], rows)
    print_table(["plan", ""], [list(row) for row in estimator.plan.rows() if row[0] not in models])
    if config.chosen:
        chosen = chosen_values(config)
        if config.outer.estimation == "joint":
            # It is stored, but only a dual filter heeds it.
            chosen.pop("outer.reforecast", None)
        print_table(["left out", "chosen"], [[key, _in_words(value)] for key, value in chosen.items()])
    if isinstance(source, Observations):
        _print_observations(source)
    else:
        print(f"Twin experiment: {len(source.sensors)} sensors, read every {source.interval(run.start_time):g}")
    try_filter(estimator, source.interval(run.start_time), run.end_time)
    if config.runs_programs:
        _try_programs(config, run)
        return
    with torch.no_grad():
        next(estimator.assimilating(source))
    print("The first cycle ran.")


def check(name: str, overrides: Mapping[str, Any]) -> None:
    """`name` is a preset, an experiment file, or a file of readings, whose reader takes the `overrides`."""
    if name in preset_paths() or Path(name).suffix.lower() in (".yaml", ".yml"):
        with working_in(None):
            _check_experiment(name, overrides)
        return
    require(Path(name).exists(), f"'{name}' is neither a file nor a preset; presets are {', '.join(preset_paths())}")
    table = open_table(name, TableOptions.of(overrides))
    readings = read_readings(table, None)
    _print_times(table.notes, readings.times)
    _print_sensors(_sensor_rows(readings.names, readings.values, readings.positions, readings.errors, ""))

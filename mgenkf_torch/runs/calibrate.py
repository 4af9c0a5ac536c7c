"""Runs a calibration to its end, with its log, checkpoints and results."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.arrays import as_array
from mgenkf_torch.calibration.assembly import Problem, of_functions, of_models
from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.config.calibration import build_calibration
from mgenkf_torch.config.loading import ConfigSource, load_config, save_config
from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import current_workspace, working_in
from mgenkf_torch.io.tensor_file import load_state
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.report.calibration_result import calibration_result
from mgenkf_torch.report.console import print_iteration
from mgenkf_torch.runs.assimilation import tuned_for
from mgenkf_torch.runs.checkpoints import read_checkpoint, write_checkpoint
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, check_free, prepare
from mgenkf_torch.runs.inputs import check_output, fixed_settings, stored_config, with_own_correction
from mgenkf_torch.runs.interrupts import signals_as_interrupts
from mgenkf_torch.runs.result import Result
from mgenkf_torch.stopwatch import running_seconds

_KIND = "calibration checkpoint"


def calibrate(
    experiment: ConfigSource | Model | Callable[..., Any] | None = None,
    given: Any = None,
    /,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Estimate parameters and fields from a whole record at once. Nothing is written without `out`.

    `calibrate(experiment, overrides)` takes a preset, file or mapping, as `mgenkf calibrate` does.

    `calibrate(model, observations, parameters=...)` takes a model, with a `coarse` one or a correction of that for the
    ensemble. `initial`, `initial_std`, `initial_length`, `spin_up`, `start_time`, `start`, `end_time`, `transfer`,
    `dtype` and `device` are as for a filter; an `initial_std` makes the first state an unknown. With `steady` the
    readings are those of the steady state.

    `calibrate(function, readings, std=..., parameters=...)` takes any function from a dict of parameters to the
    readings, with a cheaper one as `coarse`. Fields reach both on `grid`, and `executor` runs their calls.

    The last two also take `method`, `members`, `iterations`, `fine_runs`, `localisation` and `seed`.
    To `resume`, repeat the call with the same `out`, or for an experiment give `out` alone.
    """
    out = None if out is None else Path(out)
    require(
        not resume or (out and out.is_dir() and not overwrite),
        "to resume, give the directory as out, without overwrite",
    )
    workspace = working_in(out, earlier=out if resume else None, can_go_on=False)
    if isinstance(experiment, Model) or callable(experiment):
        if out and not resume:
            check_free(out, overwrite)
        build: Any = of_models if isinstance(experiment, Model) else of_functions
        if resume and out and options.get("members") is None and (out / CHECKPOINT_FILE).exists():
            # An earlier release may have chosen another count.
            options["members"] = load_state(out / CHECKPOINT_FILE, _KIND)["setup"]["members and unknowns"][0]
        with workspace:
            problem = build(experiment, given, **options)
            if out and not resume:
                prepare(out, overwrite)
            return _carry_out(problem, out, {}, progress)
    overrides = options.pop("overrides", given)
    require(not options, f"an experiment takes its settings as keys; move {', '.join(options)} into the overrides")
    require(overrides is None or isinstance(overrides, Mapping), "give the overrides as a mapping of dotted keys")
    with workspace:
        return _of_experiment(experiment, overrides, out, overwrite, resume, progress)


def _of_experiment(
    experiment: ConfigSource | None, overrides: Any, out: Path | None, overwrite: bool, resume: bool, progress: bool
) -> Result:
    if experiment is None:
        require(resume and out, "give an experiment, a model or a function to calibrate")
        assert out is not None
        config = stored_config(out, overrides)
    else:
        config = load_config(experiment, overrides, command="calibrate")
        if out and not resume:
            check_output(experiment, out, overwrite)
    problem, config = build_calibration(config)
    if out and not resume:
        config = with_own_correction(config, out)
        prepare(out, overwrite=True)
        save_config(config, out / "config.yaml")
    output = config.output
    return _carry_out(problem, out, fixed_settings(config), progress, output.tensorboard, output.figures)


def _signature(values: Any) -> float:
    """Changes with any entry and with their order, but hardly with rounding error."""
    flat = as_array(values).ravel()
    return float(f"{flat @ (2 + np.cos(np.arange(len(flat)))):.5g}")


def _setup(calibration: Calibration) -> dict[str, Any]:
    """What a resumed calibration must share with its checkpoint."""
    space, record, settings = calibration.space, calibration.record, calibration.settings
    sensors, grids = record.observations.sensors, [calibration.ensemble.grid, calibration.fine_grid]
    drawn = space.named(calibration.prior[:2], grids[0])  # type: ignore[arg-type]
    return {
        "parameters": list(space.priors),
        "members and unknowns": list(calibration.prior.shape),
        "priors": [_signature(each) for each in (calibration.prior[:2], *drawn.values())],
        "readings": _signature(record.values),
        "sensors": [_signature(record.positions), str(sensors.variables), record.window, record.widest_box],
        "times": [float(record.times[0]), _signature(record.times - record.times[0])],
        "grids": [grid and grid.size for grid in grids[: 1 + (calibration.fine is not None)]],
        "course": [list(level.course) for level in [calibration.ensemble] if isinstance(level, Simulation)],
        "settings": [
            settings.method,
            settings.iterations,
            settings.fine_runs,
            int(settings.seed),
            str(settings.half_width),
        ],
    }


def _carry_out(
    problem: Problem,
    out: Path | None,
    settings: dict[str, Any],
    progress: bool,
    logged: bool = True,
    figures: bool = True,
) -> Result:
    calibration, began = problem.calibration, running_seconds()
    setup, grid = _setup(calibration) | settings, calibration.ensemble.grid
    if out and (out / CHECKPOINT_FILE).exists():
        saved = read_checkpoint(out, _KIND, setup, calibration.prior.device)
        calibration.load_state_dict(saved["calibration"])
        began -= saved["seconds"]
    elif out:
        require(not (out / "results.nc").exists(), f"{out} holds results but no checkpoint; choose another directory")
    again = f"mgenkf calibrate --resume {out}" if settings else "the same call, and resume=True"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            tuned_for(len(calibration.prior) * (grid.size if grid else 1), calibration.ensemble.own_threads)
        )
        log = None
        if out:
            stack.enter_context(signals_as_interrupts(f"stopped; go on with: {again}"))
        if out and logged:
            from mgenkf_torch.report.tensorboard import RunLog

            log = RunLog(out / "tensorboard", calibration.space.names, [], (0, 1), max(0, len(calibration.rows) - 1))
            stack.callback(log.events.close)
        while not calibration.done:
            row, number = calibration.iterate(), len(calibration.rows) - 1
            if out:
                state = {"calibration": calibration.state_dict(), "seconds": running_seconds() - began}
                write_checkpoint(out, _KIND, setup, state)
                current_workspace().checkpointed()
            if log:
                scalars = {f"calibration/{name}": value for name, value in row.items() if not np.ndim(value)}
                log.events.scalars(number, scalars | log.parameter_scalars(row["parameter_mean"], row["parameter_std"]))
                log.events.flush()
            if progress:
                print_iteration(number, calibration.space.names, row)
    result = Result(*calibration_result(problem, running_seconds() - began))
    if out:
        result.save(out, figures=figures)
    if "warning" in result.summary:
        warnings.warn(result.summary["warning"], stacklevel=3)
    return result

"""Runs a calibration to its end, with its log, checkpoints and results."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.arrays import as_array
from mgenkf_torch.calibration.assembly import Problem, of_functions, of_models
from mgenkf_torch.calibration.batch import work_together
from mgenkf_torch.calibration.calibration import Asking, Calibration
from mgenkf_torch.calibration.free_scale import hold_free_scales
from mgenkf_torch.calibration.joint import of_experiments
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.config.calibration import build_calibrations
from mgenkf_torch.config.loading import ConfigSource, load_config, save_config
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.workspace import current_workspace, working_in
from mgenkf_torch.io.tensor_file import load_state
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.numerics.laws import LawMembers
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.prediction.keeping import members_of_calibration
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.report.calibration_result import calibration_result
from mgenkf_torch.report.console import print_iteration
from mgenkf_torch.runs.assimilation import tuned_for
from mgenkf_torch.runs.checkpoints import read_checkpoint, write_checkpoint
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, RUN_FILES, check_free, prepare
from mgenkf_torch.runs.inputs import check_output, fixed_settings, stored_config, with_own_correction
from mgenkf_torch.runs.interrupts import signals_as_interrupts
from mgenkf_torch.runs.result import Result, load_summary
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
) -> Any:
    """Estimate parameters and fields from a whole record at once. Nothing is written without `out`.

    `calibrate(experiment, overrides)` takes a preset, file or mapping, as `mgenkf calibrate` does.

    `calibrate(model, observations, parameters=...)` takes a model, with a `coarse` one or a correction of that for the
    ensemble. `initial`, `initial_std`, `initial_length`, `spin_up`, `start_time`, `start`, `end_time`, `transfer`,
    `dtype` and `device` are as for a filter; an `initial_std` makes the first state an unknown. With `steady` the
    readings are those of the steady state. Several experiments that share the unknowns are a mapping from their names
    to their observations; the model, `coarse`, `initial` and the times may then be such mappings too.

    `calibrate(function, readings, std=..., parameters=...)` takes any function from a dict of parameters to the
    readings, with a cheaper one as `coarse`. Fields reach both on `grid`, and `executor` runs their calls.

    The last two also take `method`, `members`, `iterations`, `fine_runs`, `inner`, `localisation` and `seed`.
    It returns a `Result`, or for a list of seeds, which run together, a list of them, kept in `out/seed-<number>`.
    To `resume`, repeat the call with the same `out`, or for an experiment give `out` alone.
    """
    out = None if out is None else Path(out)
    require(
        not resume or (out and out.is_dir() and not overwrite),
        "to resume, give the directory as out, without overwrite",
    )
    with working_in(out, earlier=out if resume else None, can_go_on=False):
        several = isinstance(experiment, Mapping) and any(isinstance(each, Model) for each in experiment.values())
        if isinstance(experiment, Model) or callable(experiment) or several:
            return _of_objects(experiment, given, options, out, overwrite, resume, progress)
        overrides = options.pop("overrides", given)
        require(not options, f"an experiment takes its settings as keys; move {', '.join(options)} into the overrides")
        require(overrides is None or isinstance(overrides, Mapping), "give the overrides as a mapping of dotted keys")
        return _of_experiment(experiment, overrides, out, overwrite, resume, progress)


def _of_objects(
    fine: Any, given: Any, options: dict[str, Any], out: Path | None, overwrite: bool, resume: bool, progress: bool
) -> Result | list[Result]:
    if out and not resume:
        check_free(out, overwrite)
    elif out and options.get("members") is None and (out / CHECKPOINT_FILE).exists():
        # An earlier release may have chosen another count.
        options["members"] = load_state(out / CHECKPOINT_FILE, _KIND)["setup"]["members and unknowns"][0]
    several = isinstance(given, Mapping) or isinstance(fine, Mapping)
    build: Any = of_experiments if several else of_models if isinstance(fine, Model) else of_functions
    if isinstance(priors := options.get("parameters"), Mapping):
        # A calibration may hold a law's level, and the caller's own must stay as it is.
        options["parameters"] = {
            name: copy.copy(each) if isinstance(each, Law) else each for name, each in priors.items()
        }
    problems = build(fine, given, **options)
    listed = np.ndim(options.get("seed", 0)) > 0
    folders = [out / f"seed-{each.calibration.settings.seed}" if out and listed else out for each in problems]
    for directory in filter(None, {out, *folders}):
        prepare(directory, overwrite=True, own_files=() if resume else RUN_FILES)
    jobs = [Job(problem, folder, {}) for problem, folder in zip(problems, folders, strict=True)]
    results = run_jobs(jobs, "the same call, and resume=True", progress)
    for result, folder in zip(results, folders, strict=True):
        _hand_over(result, folder, figures=True)
    return results if listed else results[0]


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
    (problem,), (config,) = build_calibrations([config])
    if out and not resume:
        config = with_own_correction(config, out)
        prepare(out, overwrite=True)
        save_config(config, out / "config.yaml")
    job = Job(problem, out, fixed_settings(config), config.output.tensorboard)
    (result,) = run_jobs([job], f"mgenkf calibrate --resume {out}", progress)
    _hand_over(result, out, config.output.figures)
    return result


def _hand_over(result: Result, folder: Path | None, figures: bool) -> None:
    if folder:
        result.save(folder, figures=figures)
    if problem := result.summary.get("failure") or result.summary.get("warning"):
        warnings.warn(problem, stacklevel=4)


def _signature(values: Any) -> float:
    """Changes with any entry and with their order, but hardly with rounding error."""
    flat = as_array(values).ravel()
    return float(f"{flat @ (2 + np.cos(np.arange(len(flat)))):.5g}")


def _values_of(drawn: Any) -> Any:
    """A law's are its weights and its ranges."""
    if not isinstance(drawn, LawMembers):
        return drawn
    return np.append(as_array(drawn.weights), drawn.form.ranges if drawn.form else ())


def _setup(calibration: Calibration) -> dict[str, Any]:
    """What a resumed calibration must share with its checkpoint."""
    space, record, settings = calibration.space, calibration.record, calibration.settings
    sensors, grids = record.observations.sensors, [calibration.ensemble.grid, calibration.fine_grid]
    drawn = space.named(calibration.prior[:2], grids[0])  # type: ignore[arg-type]
    return {
        "parameters": list(space.priors),
        "members and unknowns": list(calibration.prior.shape),
        "priors": [_signature(_values_of(each)) for each in (calibration.prior[:2], *drawn.values())],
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


class Job:
    """One calibration with its `folder`. It goes on from the checkpoint there, which must have the same `settings`."""

    def __init__(self, problem: Problem, folder: Path | None, settings: dict[str, Any], logged: bool = True) -> None:
        self.calibration = calibration = problem.calibration
        hold_free_scales(calibration)
        self._problem, self.folder, self._setup = problem, folder, _setup(calibration) | settings
        self._seconds, self._log = 0.0, None
        if folder and (folder / CHECKPOINT_FILE).exists():
            saved = read_checkpoint(folder, _KIND, self._setup, calibration.prior.device)
            calibration.load_state_dict(saved["calibration"])
            self._seconds = saved["seconds"]
        elif folder and (folder / "results.nc").exists() and "failure" not in load_summary(folder):
            raise InputError(f"{folder} holds results but no checkpoint; choose another directory")
        if folder and logged:
            from mgenkf_torch.report.tensorboard import RunLog

            done = max(0, len(calibration.rows) - 1)
            self._log = RunLog(folder / "tensorboard", calibration.space.names, [], (0, 1), done)

    def iterated(self, seconds: float, progress: bool) -> None:
        """Saves, logs and prints the last iteration."""
        calibration, log, self._seconds = self.calibration, self._log, self._seconds + seconds
        row, number = calibration.rows[-1], len(calibration.rows) - 1
        if self.folder:
            state = {"calibration": calibration.state_dict(), "seconds": self._seconds}
            write_checkpoint(self.folder, _KIND, self._setup, state)
        if log:
            scalars = {f"calibration/{name}": value for name, value in row.items() if not np.ndim(value)}
            log.events.scalars(number, scalars | log.parameter_scalars(row["parameter_mean"], row["parameter_std"]))
            log.events.flush()
        if progress:
            print_iteration(number, calibration.space.names, row)

    def close(self) -> None:
        if self._log:
            self._log.events.close()

    def result(self) -> Result:
        if failure := self.calibration.failure:
            version = {"format_version": FORMAT_VERSION}
            return Result(version | {"failure": str(failure)}, xr.Dataset(attrs=version))
        summary, dataset = calibration_result(self._problem, self._seconds)
        for name, law in self.calibration.space.laws.items():
            summary["laws"][name] |= {"level_held": True} if law.settings.get("level_held") else {}
        directory = self.folder and self.folder.resolve()
        return Result(summary, dataset.assign(members_of_calibration(self.calibration)), directory)


def run_jobs(jobs: Sequence[Job], again: str, progress: bool = False) -> list[Result]:
    """Iterates a batch to its end. A failure is raised only if all fail. `again` says how to go on after a signal."""
    first = jobs[0].calibration
    values = len(jobs) * len(first.prior) * (first.ensemble.grid.size if first.ensemble.grid else 1)

    def work(chosen: Sequence[Job], task: Callable[[Calibration], Asking[None]]) -> None:
        work_together([job.calibration for job in chosen], task)
        if first.failure and all(job.calibration.failure for job in jobs):
            raise first.failure

    with contextlib.ExitStack() as stack:
        stack.enter_context(tuned_for(values, first.ensemble.own_threads))
        if jobs[0].folder:
            stack.enter_context(signals_as_interrupts(f"stopped; go on with: {again}"))
        for job in jobs:
            stack.callback(job.close)
        while going := [job for job in jobs if not job.calibration.done]:
            began = running_seconds()
            work(going, Calibration.iteration)
            seconds = (running_seconds() - began) / len(going)
            for job in going:
                if not job.calibration.failure:
                    job.iterated(seconds, progress)
            if jobs[0].folder:
                current_workspace().checkpointed()
        work([job for job in jobs if not job.calibration.failure], Calibration.completion)
    return [job.result() for job in jobs]

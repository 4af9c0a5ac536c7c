"""Runs a sweep, or what is left of it."""

import contextlib
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import xarray as xr
from torch.utils.tensorboard.summary import hparams

from mgenkf_torch.config.calibration import build_calibrations
from mgenkf_torch.config.defaults import left_out, without
from mgenkf_torch.config.loading import ConfigSource, load_config, lost_input, plain, save_config
from mgenkf_torch.config.paths import anchor_paths, relate_paths, swept_paths
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.yaml_text import dump_yaml, parse_yaml
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import InputError, MGEnKFError, require, require_count
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.io.atomic import write_json, write_text
from mgenkf_torch.io.text import read_text
from mgenkf_torch.io.versions import FORMAT_VERSION, check_version
from mgenkf_torch.report.console import progress_bar
from mgenkf_torch.report.events import EventFile
from mgenkf_torch.runs.calibrate import Job, run_jobs
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, RESULT_FILES, RUN_FILES, prepare
from mgenkf_torch.runs.experiment import build_assimilation
from mgenkf_torch.runs.inputs import fixed_settings
from mgenkf_torch.runs.result import Result, load_summary, write_dataset
from mgenkf_torch.sweeps.gather import csv_text, figures_of, label, sweep_dataset, sweep_table
from mgenkf_torch.sweeps.plan import Run, batches, planned_runs
from mgenkf_torch.sweeps.processes import joined_processes

_NUMBERED = "[0-9]" * 5
# Lists the runs that a batch's checkpoint holds.
_BATCH_FILE = "runs.json"
_OWN_FILES = (
    *("sweep.yaml", "sweep.nc", "table.csv"),
    *(f"runs/{_NUMBERED}/{name}" for name in RUN_FILES),
    *(f"checkpoints/{_NUMBERED}/{name}" for name in (CHECKPOINT_FILE, _BATCH_FILE)),
)
_RELEASED_SURROGATE_STD = 1e-4


def _folder(out: Path, run: Run) -> Path:
    return out / "runs" / f"{run.number:05d}"


def _finished(folder: Path) -> bool:
    try:
        return "failure" not in load_summary(folder) and (folder / "results.nc").exists()
    except InputError:
        return False


def _log_hyperparameters(folder: Path, run: Run, summary: Mapping[str, Any]) -> None:
    settings = {key: value if type(value) in (int, float) else label(value) for key, value in run.settings.items()}
    figures = {f"summary/{name}": value for name, value in figures_of(summary).items()}
    events = EventFile(folder / "tensorboard")
    for record in hparams(settings, figures):
        events.write_event(summary=record)
    events.scalars(0, figures)
    events.close()


def _checkpointed_batches(out: Path) -> list[list[int]]:
    """They go on as they were, however many processes there are now."""
    found = []
    for path in sorted(out.glob(f"checkpoints/{_NUMBERED}/{CHECKPOINT_FILE}")):
        try:
            found.append(json.loads(path.with_name(_BATCH_FILE).read_bytes()))
        except (OSError, ValueError):
            _drop_checkpoints(path.parent)
    return found


def _drop_checkpoints(*folders: Path) -> None:
    for folder in folders:
        for name in (CHECKPOINT_FILE, _BATCH_FILE):
            (folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            folder.rmdir()


def _batches_left(out: Path, runs: Sequence[Run], processes: int, largest: int | None) -> list[list[int]]:
    begun = _checkpointed_batches(out)
    taken = {number for numbers in begun for number in numbers}
    rest = [run for run in runs if run.number not in taken and not _finished(_folder(out, run))]
    return begun + [[run.number for run in chunk] for chunk in batches(rest, processes, largest)]


def _save_configs(configs: Sequence[Config], folders: Sequence[Path]) -> None:
    for config, folder in zip(configs, folders, strict=True):
        save_config(config, folder / "config.yaml")


def _filtered(out: Path, runs: Sequence[Run], folders: Sequence[Path], saved: Path, resuming: bool) -> list[Result]:
    saved.mkdir(parents=True, exist_ok=True)
    write_json(saved / _BATCH_FILE, [run.number for run in runs])
    assimilation, configs = build_assimilation([run.config for run in runs])
    _save_configs(configs, folders)
    output = configs[0].output
    assimilation.keep_checkpoints(saved, output.checkpoint_seconds, resuming, fixed_settings(configs[0]))
    assimilation.log_to([folder / "tensorboard" for folder in folders if output.tensorboard])
    assimilation.run(sweep=out)
    return assimilation.results()


def _calibrated(out: Path, runs: Sequence[Run], folders: Sequence[Path]) -> list[Result]:
    problems, configs = build_calibrations([run.config for run in runs])
    _save_configs(configs, folders)
    jobs = [
        Job(problem, folder, fixed_settings(config), config.output.tensorboard)
        for problem, folder, config in zip(problems, folders, configs, strict=True)
    ]
    return run_jobs(jobs, f"mgenkf sweep --resume {out}")


def _run_batch(out: Path, runs: Sequence[Run]) -> None:
    output, calibrates, folders = runs[0].config.output, runs[0].calibrates, [_folder(out, run) for run in runs]
    # The filters of a batch share one checkpoint, and each calibration has its own.
    saved = folders if calibrates else [out / "checkpoints" / folders[0].name]
    resuming = any((folder / CHECKPOINT_FILE).exists() for folder in saved)
    for folder in folders:
        prepare(folder, overwrite=True, own_files=RESULT_FILES if resuming else RUN_FILES)
    _save_configs([run.config for run in runs], folders)
    try:
        with working_in(folders[0], earlier=folders[0] if resuming else None, can_go_on=False):
            results = (
                _calibrated(out, runs, folders) if calibrates else _filtered(out, runs, folders, saved[0], resuming)
            )
    except OSError:
        raise
    except Exception as error:
        _drop_checkpoints(*saved)
        if resuming and isinstance(error, InputError):
            warnings.warn(f"{error}; these runs start again", stacklevel=2)
            return _run_batch(out, runs)
        if len(runs) > 1:
            # Halving finds the culprit, and also a size that fits when memory ran out.
            _run_batch(out, runs[: len(runs) // 2])
            _run_batch(out, runs[len(runs) // 2 :])
            return
        cause = str(error) if isinstance(error, MGEnKFError) else repr(error)
        write_json(folders[0] / "summary.json", {"format_version": FORMAT_VERSION, "failure": cause})
        return
    for run, folder, result in zip(runs, folders, results, strict=True):
        if output.tensorboard and "failure" not in result.summary:
            _log_hyperparameters(folder, run, result.summary)
        result.save(folder, figures=False)
    _drop_checkpoints(*saved)


def _gather(out: Path, axes: Mapping[str, Sequence[Any]], runs: Sequence[Run]) -> None:
    results = []
    for folder in (_folder(out, run) for run in runs):
        result = Result.load(folder) if _finished(folder) else Result(load_summary(folder), xr.Dataset())
        results.append(Result(result.summary, result.dataset.drop_dims("time", errors="ignore")))
        if problem := result.summary.get("failure") or result.summary.get("warning"):
            warnings.warn(f"{folder}: {problem}", stacklevel=2)
    dataset = sweep_dataset(axes, results)
    write_dataset(dataset, out / "sweep.nc")
    write_text(out / "table.csv", csv_text(*sweep_table(dataset)))


def _check_one_can_run(runs: Sequence[Run]) -> None:
    for run in runs:
        try:
            (build_calibrations if run.calibrates else build_assimilation)([run.config])
            return
        except InputError:
            if run is runs[-1]:
                raise


def _store_plan(plan: Mapping[str, Any], out: Path) -> None:
    relate_paths(base := plain(plan["base"]), out)
    paths = swept_paths(plan["paths"], relate_paths, out)
    write_text(out / "sweep.yaml", dump_yaml({**plan, "base": base, "paths": paths}))


def _stored_plan(out: Path) -> dict[str, Any]:
    path = out / "sweep.yaml"
    require(path.is_file(), f"{out} has no sweep.yaml; give the directory of a sweep")
    plan = parse_yaml(read_text(path)[0], str(path))
    require(isinstance(plan, dict) and {"base", "axes"} <= set(plan), f"{path} is damaged; restore it from a copy")
    check_version(plan.get("format_version"), path)
    anchor_paths(plan["base"], out)
    return plan | {"paths": swept_paths(plan.get("paths", {}), anchor_paths, out)}


def _is_stored(plan: Mapping[str, Any], out: Path) -> bool:
    """A plan from an earlier release lacks the newer keys, and holds that release's defaults."""
    stored = _stored_plan(out)
    newly_chosen = [key for key in plan["left_out"] if key in ("outer.estimation", "outer.reforecast")]
    base = without(load_config(stored["base"]).model_dump(), {*stored.get("left_out", plan["left_out"]), *newly_chosen})
    inner = base["inner"]["enkf"]
    if plan["base"]["inner"]["enkf"]["surrogate_std"] is None and inner["surrogate_std"] == _RELEASED_SURROGATE_STD:
        inner["surrogate_std"] = None
    if "update" not in stored["base"]["outer"] and plan["base"]["outer"]["update"] == "auto":
        base["outer"]["update"] = "auto"
    same_axes = stored["axes"] | stored["paths"] == plan["axes"] | (plan["paths"] if stored["paths"] else {})
    return same_axes and (base, stored.get("command", "run")) == (plan["base"], plan["command"])


def carry_out(
    plan: Mapping[str, Any] | None, out: Path, overwrite: bool, batch: int | None, progress: bool
) -> tuple[xr.Dataset, bool]:
    """Without a `plan`, resume the one in `out`. Returns the dataset, and whether this is the first process."""
    if batch is not None:
        require_count("batch", batch)
    resuming, plan = plan is None, plan or _stored_plan(out)
    command = plan.get("command", "run")
    runs = planned_runs(plan["base"], plan["axes"] | plan["paths"], command)
    if resuming and all(lost := [lost_input(run.config, out / "sweep.yaml", command) for run in runs]):
        raise InputError(lost[0])

    def begin() -> None:
        _check_one_can_run(runs)
        prepare(out, overwrite, _OWN_FILES)
        _store_plan(plan, out)

    with joined_processes() as processes:
        # Every process checks its device, before anything is written.
        for device, dtype in {(run.config.device, run.config.dtype) for run in runs}:
            checked_device(device, getattr(torch, dtype))
        if not resuming:
            processes.first_does(begin)
        left = processes.first_says(processes.rank or _batches_left(out, runs, processes.count, batch))
        own = [[runs[number] for number in numbers] for numbers in left[processes.rank :: processes.count]]
        with progress_bar("sweeping", progress and processes.rank == 0) as report, warnings.catch_warnings():
            # Each run's own warning is in its summary, and is raised with its folder's name below.
            warnings.filterwarnings("ignore", "the filter has diverged")
            for index, chunk in enumerate(own, 1):
                _run_batch(out, chunk)
                report(index / len(own))
        processes.wait()
        if processes.rank == 0:
            _drop_checkpoints(*out.glob(f"checkpoints/{_NUMBERED}"), out / "checkpoints")
            _gather(out, plan["axes"], runs)
        processes.wait()
    return xr.load_dataset(out / "sweep.nc"), processes.rank == 0


def plan_of(
    experiment: ConfigSource,
    over: Mapping[str, Sequence[Any]],
    seeds: int | Sequence[int],
    overrides: Mapping[str, Any],
    calibrate: bool = False,
) -> dict[str, Any]:
    require("seed" not in over, "seeds have their own argument; use --seeds")
    for key in over:
        require(key not in overrides, f"{key} is both set and swept; keep one")
    command = "calibrate" if calibrate else "run"
    base = load_config(experiment, overrides, command)
    require(isinstance(seeds, int) or "seed" not in overrides, "seed is only the first of a count of seeds; drop it")
    listed = list(range(base.seed, base.seed + seeds)) if isinstance(seeds, int) else seeds
    axes = plain({**over, "seed": listed})
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        # A swept path labels its runs as it was typed, and is read from `paths`.
        "axes": axes,
        "paths": swept_paths(axes, anchor_paths, Path.cwd()),
        # What was left out is chosen for each run, as it may depend on what is swept.
        "base": without(base.model_dump(), left_out(base)),
        "left_out": left_out(base),
    }


def sweep(
    experiment: ConfigSource,
    over: Mapping[str, Sequence[Any]] | None = None,
    *,
    out: str | Path,
    seeds: int | Sequence[int] = 1,
    overrides: Mapping[str, Any] | None = None,
    calibrate: bool = False,
    batch: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Run every combination of the values in `over` with every seed, as `mgenkf sweep` does.

    `seeds` is a list, or a count that starts at the experiment's seed. `batch` sets how many runs
    advance together. If `out` holds this same sweep, only its unfinished runs are done.
    With `calibrate`, each run is a calibration.
    """
    out, plan = Path(out), plan_of(experiment, over or {}, seeds, overrides or {}, calibrate)
    resuming = not overwrite and (out / "sweep.yaml").is_file() and _is_stored(plan, out)
    return carry_out(None if resuming else plan, out, overwrite, batch, progress)[0]

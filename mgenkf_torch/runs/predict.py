"""Runs a result's posterior on a new case or into the future."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mgenkf_torch.config.loading import ConfigSource, load_config, load_stored
from mgenkf_torch.config.prediction import build_prediction
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.prediction.assembly import Prediction, Task, centred_on, of_functions, of_models
from mgenkf_torch.prediction.keeping import members_of_filter, members_of_samples
from mgenkf_torch.prediction.members import Members, stored_members
from mgenkf_torch.report.misfit_map import reported_theta
from mgenkf_torch.report.prediction_result import prediction_result
from mgenkf_torch.report.settings import kind_of
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, CORRECTION_FILE, RESULT_FILES, check_beside_runs, prepare
from mgenkf_torch.runs.forecast import restored_filter
from mgenkf_torch.runs.inputs import RESUMABLE_KEYS, stored_config
from mgenkf_torch.runs.result import Result
from mgenkf_torch.stopwatch import running_seconds

_FOR_ESTIMATORS = (
    "outer",
    "inner",
    "train",
    "calibrate",
    "correction.legendre",
    "correction.terms",
    "correction.neural",
)
# A correction is learned for one model on one grid.
_OF_THE_MODEL = ("equation", "grid", "boundaries", "obstacles", "implicit", "filter", "correction", "twin.interval")


def predict(
    result: Result | str | Path,
    model: ConfigSource | Model | Callable[..., Any] | None = None,
    given: Any = None,
    /,
    *,
    until: float | None = None,
    times: Any = None,
    members: int | None = None,
    fine_runs: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Run the posterior of a calibration or a filter, or of its directory, and score it on any readings.

    `predict(result, model, readings)` goes on with the result's own case, or with `initial` starts a new one, which may
    have a `start_time`, `spin_up`, `initial_std` and `initial_length`. It is read at the times of the `readings`, and
    at further `times` or `until` a time. Without readings, `sensors` and their `std` say where. With a `coarse` model
    it makes only `fine_runs` (6) on the fine one. `parameters` adds values, laws or priors, or replaces the result's;
    `None` leaves one out. `steady`, `snapshots`, `transfer`, `dtype` and `device` are as for a run or a calibration.

    `predict(result, function, readings, std=...)` takes a function, with `coarse`, `parameters`, `grid` and `executor`.

    `predict(result, overrides=...)` takes the experiment in the result's directory, as `mgenkf predict` does, and
    `predict(result, experiment, overrides)` another as a new case. Nothing is written without `out`.
    """
    require(isinstance(result, Result | str | Path), f"result is {result!r:.60}; give a Result, or its directory")
    result = result if isinstance(result, Result) else Result.load(result)
    if out is not None:
        check_beside_runs(Path(out), overwrite, "prediction")
    of_objects, began = isinstance(model, Model) or callable(model), running_seconds()
    overrides = {} if of_objects else options.pop("overrides", given) or {}
    require(isinstance(overrides, Mapping), "give the overrides as a mapping of dotted keys, or readings with a model")
    with working_in(None, earlier=result._directory if model is None else None), torch.no_grad():
        posterior, prior = _members_of(result, overrides)
        own_count = result.summary.get("members") or len(posterior.rows)
        asked: dict[str, Any] = {"until": until, "times": times, "members": members, "fine_runs": fine_runs}
        task = Task(posterior=posterior, prior=prior, dataset=result.dataset, own_count=own_count, seed=seed, **asked)
        if of_objects:
            given = options.pop("readings", given)
        else:
            keys = ", ".join(options)
            require(not options, f"an experiment takes its settings as keys; move {keys} into the overrides")

        def built(task: Task) -> tuple[Prediction, bool]:
            if not of_objects:
                return _of_experiment(task, model, overrides, result._directory)  # type: ignore[arg-type]
            build: Any = of_models if isinstance(model, Model) else of_functions
            return build(task, model, given, **options), True

        prediction, figures = built(task)
        if unwidened := stored_members(result.dataset, "unwidened"):
            prediction = centred_on(prediction, built(replace(task, posterior=unwidened))[0])
        summary, dataset = prediction_result(prediction, result.dataset)
    predicted = Result(summary | {"seconds": running_seconds() - began}, dataset)
    if out is not None:
        prepare(Path(out), overwrite, RESULT_FILES)
        predicted.save(out, figures=figures)
    if "warning" in summary:
        warnings.warn(summary["warning"], stacklevel=2)
    return predicted


def _within(overrides: Mapping[str, Any], sections: Any) -> list[str]:
    return [key for key in overrides if f"{key}.".startswith(tuple(f"{each}." for each in sections))]


def _members_of(result: Result, overrides: Mapping[str, Any]) -> tuple[Members, Members | None]:
    """The posterior's and the prior's. A filter of an earlier release has them only in its checkpoint."""
    dataset, directory, kind = result.dataset, result._directory, kind_of(result.summary, result.dataset)
    require(kind in ("run", "calibration"), f"a {kind} has no posterior; give the run or calibration that it came from")
    require("failure" not in result.summary, f"that run stopped early ({result.summary.get('failure')}); finish it")
    if "posterior_members" not in dataset and "parameter_samples" in dataset:
        require(
            not any("law" in each.attrs for each in dataset.values()), "these results keep no members; calibrate again"
        )
        return members_of_samples(dataset)
    if "posterior_members" not in dataset:
        require(
            directory and all((directory / name).is_file() for name in ("config.yaml", CHECKPOINT_FILE)),
            "these results keep no members, and have no config.yaml and checkpoint to give them; repeat the run",
        )
        assert directory is not None
        moved = {key: overrides[key] for key in _within(overrides, RESUMABLE_KEYS) if key != "end_time"}
        with working_in(None, earlier=directory):
            estimator, _ = restored_filter(stored_config(directory, moved), directory)
        dataset = dataset.assign(members_of_filter(estimator, reported_theta(estimator), dataset))
    posterior = stored_members(dataset, "posterior")
    assert posterior is not None
    return posterior, stored_members(dataset, "prior")


def _config(
    task: Task, experiment: ConfigSource | None, overrides: Mapping[str, Any], directory: Path | None
) -> Config:
    learned = [f"parameters.{name}" for name in task.posterior.unknowns]
    places = [f"{each}.entry" for each in learned]
    for key in _within(overrides, _FOR_ESTIMATORS):
        require(key == "calibrate.steady", f"{key} has no part in a prediction; drop it")
    for key in set(_within(overrides, learned)) - set(_within(overrides, places)):
        require(False, f"{key} changes a prior, and a prediction takes the posterior; drop it")
    require("members" not in overrides, "a prediction has its own count; give --members (members=) instead")
    command = "calibrate" if "iteration" in task.dataset.dims else "run"
    if experiment is not None:
        return load_config(experiment, overrides, command)
    require(
        directory and (directory / "config.yaml").is_file(),
        "the result has no directory with a config.yaml; give an experiment, a model or a function to predict with",
    )
    assert directory is not None
    config = load_stored(directory / "config.yaml", overrides, command)
    if (directory / CORRECTION_FILE).is_file() and not _within(overrides, _OF_THE_MODEL):
        return config.with_chosen({"correction.file": str(directory / CORRECTION_FILE)})
    return config


def _of_experiment(
    task: Task, experiment: ConfigSource | None, overrides: Mapping[str, Any], directory: Path | None
) -> tuple[Prediction, bool]:
    """Also whether it is to be drawn."""
    config = _config(task, experiment, overrides, directory)
    own_case = experiment is None and not _within(overrides, ("initial", "start_time"))
    timed = task.until is not None or task.times is not None
    require(not (timed and "end_time" in overrides), "the end is given twice; keep --until or end_time")
    # The stored end_time is where the result's readings ended.
    if (not own_case or "end_time" in overrides) and not (timed or config.calibrate.steady or config.is_function):
        task = replace(task, until=config.end_time)
    # A filter's own case lies wholly in the future.
    further = own_case and (not overrides or "iteration" not in task.dataset.dims)
    return build_prediction(config, task, own_case, further), config.output.figures

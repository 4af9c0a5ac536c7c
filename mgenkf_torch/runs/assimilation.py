"""Feeds a filter from a source, and passes its cycles on to history, TensorBoard and progress."""

import contextlib
import functools
import gc
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from mgenkf_torch.corrections.stored import save_correction
from mgenkf_torch.errors import DivergenceError, MGEnKFError, require, require_count
from mgenkf_torch.external.workspace import current_workspace, working_in
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.kernels.threads import torch_on_one_thread
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.observations.source import Source
from mgenkf_torch.prediction.keeping import members_of_filter
from mgenkf_torch.report.console import progress_bar
from mgenkf_torch.report.dataset import build_dataset
from mgenkf_torch.report.history import History, Table
from mgenkf_torch.report.law_visits import visits_of_filter
from mgenkf_torch.report.laws import law_variables, law_warnings
from mgenkf_torch.report.misfit_map import cannot_fit_warnings, misfit_of_filter, reported_theta
from mgenkf_torch.report.skill import harm_warning, remedy
from mgenkf_torch.report.summary import run_skill, summarise
from mgenkf_torch.report.warnings import (
    divergence_warning,
    judged_series,
    misfit_warnings,
    parameter_warnings,
    runaway_warning,
)
from mgenkf_torch.runs.checkpoints import Checkpoints
from mgenkf_torch.runs.directory import CORRECTION_FILE, prepare
from mgenkf_torch.runs.interrupts import Interrupted, deferred_signals
from mgenkf_torch.runs.result import Result
from mgenkf_torch.stopwatch import running_seconds

# Below this many values in both the ensemble and the fine run, torch's threads cost more than they give.
_SMALL_ENSEMBLE = 30_000
# Where the models run threads of their own, torch's waiting ones would take the cores from them.
_SMALL_BESIDE_OWN_THREADS = 2_000_000
_FEWEST_MEMBERS = 10


@contextlib.contextmanager
def tuned_for(values: int, own_threads: bool = False) -> Iterator[None]:
    """Process settings for a long loop over this many values."""
    small = values < (_SMALL_BESIDE_OWN_THREADS if own_threads else _SMALL_ENSEMBLE)
    # A full collection would walk the million objects that importing torch leaves.
    gc.freeze()
    try:
        with torch_on_one_thread() if small else contextlib.nullcontext():
            yield
    finally:
        gc.unfreeze()


class Assimilation:
    """One filter, or one batch of them, on its way to `end_time`."""

    def __init__(
        self,
        estimator: EnKF,
        source: Source,
        end_time: float | None = None,
        snapshots: int = 100,
        average_from: float | None = None,
        diagnostics_every: int = 23,
        baseline: str = "auto",
    ) -> None:
        require_count("snapshots", snapshots)
        self.estimator, self.source, self.average_from = estimator, source, average_from
        self.start_time = estimator.time
        self.end_time = source.end_time if end_time is None else min(end_time, source.end_time)
        require(
            not estimator.cycles or self.end_time > estimator.time,
            f"this filter has already run to t = {estimator.time:g}; build a new one, or give it later readings",
        )
        require(
            source.has_readings(self.start_time, self.end_time),
            f"no observation lies between t = {self.start_time:g} and {self.end_time:g}; check the start and end times",
        )
        if average_from is not None and average_from > self.end_time:
            warnings.warn(f"average_from={average_from:g} is after the end; the last 10% is averaged", stacklevel=2)
        models = [estimator.model, *([estimator.fine_model] if isinstance(estimator, MGEnKF) else [])]
        for model in models:
            model.check_span(self.start_time, self.end_time)
        estimator.check_source(source)
        self._grids, self._own_threads = [model.grid for model in models], all(model.own_threads for model in models)
        between_snapshots = (self.end_time - self.start_time) / snapshots or 1.0
        self.history = History(estimator, source, between_snapshots, diagnostics_every, baseline)
        self._warned = False
        self.seconds = 0.0
        self._logs: list[Any] = []
        self._checkpoints: Checkpoints | None = None

    def keep_checkpoints(self, directory: Path, period: float, resume: bool, settings: dict[str, Any]) -> None:
        self._checkpoints = Checkpoints(directory, period, self.estimator, self.source, self.history, settings)
        if resume:
            self.seconds = self._checkpoints.restore()
            now = self.estimator.time
            require(now <= self._last_time, f"the run has already reached t = {now:g}; give an end_time after that")

    def log_to(self, directories: Sequence[Path]) -> None:
        """Write TensorBoard events, one directory per experiment."""
        from mgenkf_torch.report.tensorboard import RunLog

        names, span = self.estimator.unknowns[0].names, (self.start_time, self.end_time)
        self._logs = [
            RunLog(path, names, self.history.coefficients, span, self.estimator.cycles) for path in directories
        ]

    @property
    def _last_time(self) -> float:
        return self.end_time + 1e-9 * (self.end_time - self.start_time) + clock_rounding(self.end_time)

    def run(self, progress: bool = False, sweep: Path | None = None) -> None:
        """However it ends, the last cycles are logged and the logs closed. A `sweep` needs no last checkpoint."""
        try:
            self._cycle_to_the_end(progress, sweep)
        finally:
            self._publish()
            for log in self._logs:
                log.events.close()

    def _cycle_to_the_end(self, progress: bool, sweep: Path | None) -> None:
        estimator, like, checkpoints, last = self.estimator, self.estimator.ensemble, self._checkpoints, self._last_time
        began = running_seconds() - self.seconds

        def settle(write: bool) -> None:
            self._publish()
            self.seconds = running_seconds() - began
            if checkpoints:
                checkpoints.mark(self.seconds)
                if write or checkpoints.due:
                    checkpoints.write()
                    current_workspace().checkpointed()

        with (
            torch.no_grad(),
            tuned_for(max(like.numel(), math.prod(estimator.batch) * self._grids[-1].size), self._own_threads),
            progress_bar("assimilating", progress) as report,
            deferred_signals(checkpoints is not None) as signals,
        ):
            settle(write=False)
            readings = self.source.readings(estimator.next_after, like)
            for reading, truth in iter(lambda: estimator.stopwatch.timed("truth", next, readings, None), None):
                if reading.time > last or signals:
                    break
                if self.history.add(estimator.step(reading), truth) or (checkpoints and checkpoints.due):
                    settle(write=False)
                    report((reading.time - self.start_time) / (last - self.start_time or 1))
            settle(write=sweep is None or bool(signals))
            if signals and checkpoints:
                command = f"sweep --resume {sweep}" if sweep else f"run --resume {checkpoints.directory}"
                raise Interrupted(signals[0], f"stopped at t = {estimator.time:g}; go on with: mgenkf {command}")
            report(1.0)

    def _of_experiment(self, table: Table, index: int) -> Table:
        if not self.estimator.batch:
            return table
        return {name: values if name == "time" else values[:, index] for name, values in table.items()}

    def _publish(self) -> None:
        new = self.history.flush()
        if new and not self._warned and not self.estimator.batch:
            message = divergence_warning(
                *judged_series(self.history.recent("cycle")), False, self.estimator.plan.update
            )
            if message:
                self._warned = True
                warnings.warn(message, stacklevel=2)
        for index, log in enumerate(self._logs if new else ()):
            log.rows({name: self._of_experiment(table, index) for name, table in new.items()})
            if log.pictures_due(self.estimator.time, self._grids[0]) and (snapshots := self.history.table("snapshot")):
                log.pictures(self._of_experiment(snapshots, index), self._grids)

    def _timing(self) -> dict[str, float]:
        parts = self.estimator.stopwatch.seconds
        scoring = parts["truth"] + parts["baseline"]
        return parts | {"other": self.seconds - sum(parts.values()), "filter": self.seconds - scoring}

    def _problems(self, dataset: xr.Dataset, tables: dict[str, Table], experiment: int) -> list[str]:
        if "cycle_time" not in dataset.coords:
            return []
        cycles = {"time": dataset["cycle_time"].values, "innovation_ratio": dataset["innovation_ratio"].values}
        diverged = functools.partial(divergence_warning, update=self.estimator.plan.update)
        found = [diverged(*judged_series(cycles))]
        if not found[0] and "analysis_time" in dataset.coords:
            # The sampled χ² also sees an innovation that no mixture of the members explains.
            found = [diverged(dataset["analysis_time"].values, dataset["innovation_chi_square"].values)]
        if self.estimator.adaptation and self.estimator.parameters and self.estimator.members < _FEWEST_MEMBERS:
            found.append(f"{self.estimator.members} members cannot give error bars; use {_FEWEST_MEMBERS} or more")
        found += parameter_warnings(dataset, self.estimator.priors(experiment)) + law_warnings(dataset)
        space = self.estimator.unknowns[0]
        if (
            space.laws
            and (wanted := space.count + sum(law.width for law in space.laws.values())) >= self.estimator.members
        ):
            found.append(f"{self.estimator.members} members do not span the laws' priors. Use more than {wanted}")
        if (reached := self.estimator.inflated_reach(self.source.sensors)) is not None:
            spreads = self._of_experiment(tables["snapshot"], experiment)["ensemble_spread"]
            found.append(runaway_warning(spreads, reached, self._grids[0].entry_variables))
        return [each for each in found if each]

    def _with_laws(self, dataset: xr.Dataset, tables: dict[str, Table], experiment: int) -> xr.Dataset:
        space = self.estimator.unknowns[0]
        if not (space.laws and "snapshot" in tables):
            return dataset
        theta = reported_theta(self.estimator).reshape(-1, self.estimator.members, space.width)[experiment]
        snapshots = self._of_experiment(tables["snapshot"], experiment)
        span = min(self.source.interval(self.start_time), snapshots["time"][-1] - self.start_time)
        visits = visits_of_filter(self.estimator, theta, snapshots["time"], snapshots["ensemble_mean"], float(span))
        return dataset.assign(law_variables(space, theta, visits, self.source.true_laws))

    def results(self) -> list[Result]:
        """One result per experiment, up to where it got."""
        tables = self.history.tables()
        dataset = build_dataset(tables, self.estimator, self.source)
        health, contest, results = self.estimator.health, self.history.contest, []
        if "score" in dataset.dims:
            bases, variables = map(list, zip(*contest.scores, strict=True))
            dataset = dataset.assign_coords(score_basis=("score", bases), score_variable=("score", variables))
            dataset["score_left_alone"].attrs["model"] = contest.left_alone or "none"
        for index, replaced in enumerate(health.replaced):
            own = dataset.isel(experiment=index) if "experiment" in dataset.dims else dataset
            own = self._with_laws(own, tables, index)
            if "analysis_time" in own.dims:
                own = own.assign(misfit_of_filter(self.estimator, self.source, index))
            summary = summarise(own, self.start_time, self.average_from)
            summary |= {"seconds": self.seconds / len(health.replaced), "replaced_members": replaced}
            if update := self.estimator.plan.update_in_words:
                summary["update"] = update
            summary["timing"] = {part: seconds / len(health.replaced) for part, seconds in self._timing().items()}
            problems = self._problems(own, tables, index) + cannot_fit_warnings(summary) + misfit_warnings(summary)
            if "score" in own.dims and own["score_count"].any():
                summary["skill"] = run_skill(own, contest.left_alone, summary["averaged_from"])
                if harm := harm_warning(summary["skill"], remedy(summary["skill"], self.estimator.plan)):
                    problems.insert(0, harm)
            if problems:
                summary["warning"] = "; and ".join(problems)
            summary |= {name: int(counts.reshape(-1)[index]) for name, counts in self.estimator.counts.items()}
            if failure := self.source.failures.get(index) or health.failures.get(index):
                summary["failure"] = failure
            if "cycle_time" in own.coords and "failure" not in summary:
                own = own.assign(members_of_filter(self.estimator, reported_theta(self.estimator), own, index))
            results.append(Result(summary, own))
        return results

    def run_and_save(self, out: Path | None, progress: bool, figures: bool = True) -> Result:
        """Run a single experiment. If it fails or is interrupted, what it had reached is saved first."""
        try:
            self.run(progress)
        except OSError:
            raise
        except (Exception, Interrupted) as error:
            cause = str(error) if isinstance(error, MGEnKFError | Interrupted) else repr(error)
            self.estimator.health.failures.setdefault(0, cause)
            if out is not None:
                self.results()[0].save(out, figures=figures and isinstance(error, DivergenceError))
            if self._checkpoints and not isinstance(error, Interrupted):
                self._checkpoints.write()
            raise
        (result,) = self.results()
        if "warning" in result.summary and not (self._warned and "; and " not in result.summary["warning"]):
            warnings.warn(result.summary["warning"], stacklevel=2)
        if out is not None:
            result.save(out, figures=figures)
            if isinstance(self.estimator, MGEnKF) and self.estimator.correction is not None:
                save_correction(self.estimator.learned_correction(), out / CORRECTION_FILE)
        return result


def assimilate(
    estimator: EnKF,
    observations: Source,
    *,
    end_time: float | None = None,
    snapshots: int = 100,
    average_from: float | None = None,
    baseline: str = "auto",
    out: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Run a filter through the observations, up to `end_time` or their end.

    The result is scored against a `baseline`, the model left alone: the `fine` one, the `coarse` one, or `none`. By
    default that is the fine one, unless it costs as much as the whole ensemble.

    With `out`, TensorBoard events are written there as it runs, and checkpoints every
    minute, and results and figures at the end. To `resume` from there, build the filter as before.
    """
    require(not estimator.batch, "assimilate takes a single seed; for many use sweep, or call step in a loop")
    require(
        not resume or (out and Path(out).is_dir() and not overwrite),
        "to resume, give the run's directory as out, without overwrite",
    )
    assimilation = Assimilation(estimator, observations, end_time, snapshots, average_from, baseline=baseline)
    if out is not None:
        out = Path(out)
        if not resume:
            prepare(out, overwrite)
        assimilation.keep_checkpoints(out, 60.0, resume, {})
        assimilation.log_to([out / "tensorboard"])
    with working_in(out, earlier=out if resume else None):
        return assimilation.run_and_save(out, progress)

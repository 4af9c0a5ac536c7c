"""Goes on from a run's checkpoint without observations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.config.build import build
from mgenkf_torch.config.limits import snapshots_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Source
from mgenkf_torch.prediction.schedule import tenth_further, times_until
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.checkpoints import load_filter
from mgenkf_torch.runs.directory import RESULT_FILES, check_beside_runs, prepare
from mgenkf_torch.runs.inputs import fixed_settings, stored_config
from mgenkf_torch.runs.result import Result


def forecast(
    directory: str | Path,
    until: float | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Result:
    """Run the ensemble and the fine model on to time `until` (default: a tenth further). The run is not changed."""
    directory = Path(directory)
    if out is not None:
        check_beside_runs(Path(out), overwrite, "forecast")
    config = stored_config(directory, overrides)
    with working_in(None, earlier=directory):
        result = _forecast(config, directory, until)
    if out is not None:
        prepare(Path(out), overwrite, RESULT_FILES)
        result.save(out, figures=config.output.figures)
    return result


def _silent(times: np.ndarray, sensors: Sensors) -> Observations:
    return Observations(times, np.full((len(times), len(sensors)), np.nan), sensors, std=1)


def restored_filter(config: Config, directory: Path) -> tuple[EnKF, Source]:
    """The filter where its checkpoint left off, and its readings."""
    estimator, source = build([config])
    load_filter(directory, estimator, fixed_settings(config))
    return estimator, source


def _forecast(config: Config, directory: Path, until: float | None) -> Result:
    estimator, source = restored_filter(config, directory)
    if isinstance(estimator, MGEnKF):
        estimator.stop_learning()
    now, interval = estimator.time, source.interval(config.start_time)
    until = tenth_further(config.start_time, now, interval) if until is None else until
    times = times_until(now, until, interval)
    silence = _silent(times, source.sensors_as_read)
    if source.held_out and source.sensors.window:
        # The open windows hold their sums too.
        silence.held_out = _silent(times, source.held_out.sensors)
        silence.held_out.names = source.held_out.names
    silence.time_origin, silence.names = source.time_origin, source.names_as_read
    snapshots = snapshots_of(config, getattr(estimator, "fine_model", estimator.model).grid)
    assimilation = Assimilation(estimator, silence, snapshots=snapshots, average_from=until, baseline="none")
    assimilation.run()
    (result,) = assimilation.results()
    return Result(result.summary, result.dataset.drop_vars(["crps", "rank_counts"]), directory.resolve())

"""Goes on from a run's checkpoint without observations."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.config.build import build
from mgenkf_torch.config.limits import snapshots_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.checkpoints import load_filter
from mgenkf_torch.runs.directory import RESULT_FILES, check_free, prepare
from mgenkf_torch.runs.inputs import fixed_settings, stored_config
from mgenkf_torch.runs.result import Result

_MOST_CYCLES = 10_000_000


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
        require(
            not (Path(out) / "config.yaml").exists(),
            f"the forecast would replace the run in {out}; choose another --out",
        )
        check_free(Path(out), overwrite)
    config = stored_config(directory, overrides)
    with working_in(None, earlier=directory):
        result = _forecast(config, directory, until)
    if out is not None:
        prepare(Path(out), overwrite, RESULT_FILES)
        result.save(out, figures=config.output.figures)
    return result


def _silent(times: np.ndarray, sensors: Sensors) -> Observations:
    return Observations(times, np.full((len(times), len(sensors)), np.nan), sensors, std=1)


def _forecast(config: Config, directory: Path, until: float | None) -> Result:
    estimator, source = build([config])
    load_filter(directory, estimator, fixed_settings(config))
    if isinstance(estimator, MGEnKF):
        estimator.stop_learning()
    now = estimator.time
    interval = source.interval(config.start_time)
    until = now + max(1, round(0.1 * (now - config.start_time) / interval)) * interval if until is None else until
    require(math.isfinite(until) and until > now, f"the run has reached t = {now:g}; give a later --until")
    require(
        (until - now) / interval <= _MOST_CYCLES,
        f"t = {until:g} is over {_MOST_CYCLES:,} intervals away; give an earlier --until",
    )
    times = np.append(
        now + interval * np.arange(1, math.ceil((until - now - clock_rounding(until)) / interval - 1e-6)), until
    )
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

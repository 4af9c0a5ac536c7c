"""Runs an experiment file or preset."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mgenkf_torch.config.build import build_and_resolve
from mgenkf_torch.config.limits import snapshots_of
from mgenkf_torch.config.loading import ConfigSource, load_config, save_config
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import working_in
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, CORRECTION_FILE, prepare
from mgenkf_torch.runs.inputs import check_output, fixed_settings, stored_config, with_own_correction
from mgenkf_torch.runs.result import Result


def build_assimilation(configs: Sequence[Config]) -> tuple[Assimilation, list[Config]]:
    """Also returns the configs with what was chosen for them."""
    estimator, source, configs = build_and_resolve(configs)
    config = configs[0]
    assimilation = Assimilation(
        estimator,
        source,
        config.end_time,
        snapshots_of(config, getattr(estimator, "fine_model", estimator.model).grid),
        config.output.average_from,
        config.output.diagnostics_every,
        config.output.baseline,
    )
    for loop, start in (("outer", config.outer.start), ("inner", config.inner.start)):
        if start is not None and start > assimilation.end_time:
            message = f"the {loop} loop never runs: {loop}.start={start:g} is after the end, {assimilation.end_time:g}"
            warnings.warn(message, stacklevel=3)
    return assimilation, configs


def run(
    experiment: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Run a preset, an experiment file or a mapping of the same keys, as `mgenkf run` does.

    `overrides` maps dotted keys to values. Nothing is written without `out`.
    """
    config = load_config(experiment, overrides)
    if out is not None:
        out = Path(out)
        check_output(experiment, out, overwrite)
    with working_in(out):
        assimilation, (config,) = build_assimilation([config])
        if out is None:
            return assimilation.run_and_save(None, progress)
        config = with_own_correction(config, out)
        prepare(out, overwrite=True)
        return _run_in(out, config, assimilation, progress, resuming=False)


def _run_in(out: Path, config: Config, assimilation: Assimilation, progress: bool, resuming: bool) -> Result:
    if config.twin is None and config.observations.interval is None:
        # Time steps follow the usual interval, which appended readings must not change.
        pinned = config.observations.model_copy(update={"interval": assimilation.source.interval(config.start_time)})
        config = config.model_copy(update={"observations": pinned})
    assimilation.keep_checkpoints(out, config.output.checkpoint_seconds, resuming, fixed_settings(config))
    save_config(config, out / "config.yaml")
    if config.output.tensorboard:
        assimilation.log_to([out / "tensorboard"])
    return replace(assimilation.run_and_save(out, progress, config.output.figures), _directory=out.resolve())


def resume(directory: str | Path, overrides: Mapping[str, Any] | None = None, *, progress: bool = False) -> Result:
    """Go on from the checkpoint in a run's directory, to a later `end_time` or through appended readings."""
    directory = Path(directory)
    config = stored_config(directory, overrides)
    finished_otherwise = any((directory / name).exists() for name in ("checkpoints", CORRECTION_FILE, "results.nc"))
    require(
        (directory / CHECKPOINT_FILE).exists() or not finished_otherwise,
        f"{directory} holds results but no checkpoint of a run; for a training or a sweep use that command's --resume",
    )
    with working_in(directory, earlier=directory):
        assimilation, (config,) = build_assimilation([config])
        return _run_in(directory, config, assimilation, progress, resuming=True)

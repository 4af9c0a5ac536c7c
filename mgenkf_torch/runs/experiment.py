"""Runs an experiment file or preset."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import ConfigSource, load_config, save_config
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.directory import check_free, prepare
from mgenkf_torch.runs.result import Result

_RESUMABLE_KEYS = (
    "end_time",
    "data",
    "observations.file",
    "boundaries.left.file",
    "boundaries.right.file",
    "device",
    "backend",
    "output.average_from",
    "output.checkpoint_seconds",
    "output.figures",
    "output.tensorboard",
)


def build_assimilation(configs: Sequence[Config]) -> Assimilation:
    config = configs[0]
    assimilation = Assimilation(
        *build(configs),
        config.end_time,
        config.output.snapshots,
        config.output.average_from,
        config.output.diagnostics_every,
    )
    for loop, start in (("outer", config.outer.start), ("inner", config.inner.start)):
        if start is not None and start > assimilation.end_time:
            message = f"the {loop} loop never runs: {loop}.start={start:g} is after the end, {assimilation.end_time:g}"
            warnings.warn(message, stacklevel=3)
    return assimilation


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
        check_free(out, overwrite)
        kept = (
            config.correction.file is None or Path(config.correction.file) != out.resolve() / "correction.safetensors"
        )
        require(kept, f"correction.file is in {out} and would be replaced; copy it elsewhere, or choose another --out")
    assimilation = build_assimilation([config])
    if out is None:
        return assimilation.run_and_save(None, progress)
    prepare(out, overwrite)
    return _run_in(out, config, assimilation, progress, resuming=False)


def _run_in(out: Path, config: Config, assimilation: Assimilation, progress: bool, resuming: bool) -> Result:
    if config.twin is None and config.observations.interval is None:
        # Time steps follow the usual interval, which appended readings must not change.
        pinned = config.observations.model_copy(update={"interval": assimilation.source.interval(config.start_time)})
        config = config.model_copy(update={"observations": pinned})
    assimilation.keep_checkpoints(out, config.output.checkpoint_seconds, resuming)
    save_config(config, out / "config.yaml")
    if config.output.tensorboard:
        assimilation.log_to([out / "tensorboard"])
    return assimilation.run_and_save(out, progress, config.output.figures)


def stored_config(directory: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    require((directory / "config.yaml").is_file(), f"{directory} has no config.yaml; give the directory of a run")
    return load_config(directory / "config.yaml", overrides)


def resume(directory: str | Path, overrides: Mapping[str, Any] | None = None, *, progress: bool = False) -> Result:
    """Go on from the checkpoint in a run's directory, to a later `end_time` or through appended readings."""
    for key in overrides or {}:
        require(key in _RESUMABLE_KEYS, f"{key} cannot change on resuming; only {', '.join(_RESUMABLE_KEYS)} can")
    config = stored_config(Path(directory), overrides)
    return _run_in(Path(directory), config, build_assimilation([config]), progress, resuming=True)

"""Runs an experiment file or preset."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import ConfigSource, load_config, save_config
from mgenkf_torch.config.schema import Config
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.runs.directory import check_free, prepare
from mgenkf_torch.runs.result import Result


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
    assimilation = build_assimilation([config])
    if out is not None:
        prepare(out, overwrite)
        save_config(config, out / "config.yaml")
        if config.output.tensorboard:
            assimilation.log_to([out / "tensorboard"])
    return assimilation.run_and_save(out, progress, config.output.figures)

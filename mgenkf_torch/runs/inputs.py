"""Keeps a run's inputs safe from its own output, and its directory able to resume."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mgenkf_torch.config.external_schema import RUNNING_KEYS
from mgenkf_torch.config.loading import ConfigSource, load_stored
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import require
from mgenkf_torch.io.atomic import replacing
from mgenkf_torch.runs.directory import check_free

_INPUT_CORRECTION = "input-correction.safetensors"
RESUMABLE_KEYS = (
    "end_time",
    "data",
    "observations.file",
    *(f"boundaries.{side}.file" for side in ("left", "right", "bottom", "top")),
    *(f"boundaries.{side}.speed.file" for side in ("left", "right", "bottom", "top", "front", "back")),
    "initial.file",
    *(f"{level}.{key}" for level in ("fine", "coarse") for key in ("openfoam", "program", "launcher", *RUNNING_KEYS)),
    "device",
    "backend",
    "output.average_from",
    "output.checkpoint_seconds",
    "output.figures",
    "output.tensorboard",
)


def check_output(experiment: ConfigSource, out: Path, overwrite: bool) -> None:
    check_free(out, overwrite)
    replaced = not isinstance(experiment, Mapping) and Path(experiment).resolve() == out.resolve() / "config.yaml"
    require(not replaced, f"{experiment} would be replaced by the resolved config; rename it, or choose another --out")


def with_own_correction(config: Config, out: Path) -> Config:
    """Copies a stored correction into `out`, where nothing that this library does removes it."""
    for name, prior in config.parameters.items():
        replaced = prior.file and Path(prior.file).resolve() in (out.resolve(), out.resolve() / "results.nc")
        require(not replaced, f"the file of '{name}' would be replaced by the results; choose another --out")
    if config.correction.file is None:
        return config
    out.mkdir(parents=True, exist_ok=True)
    with replacing(out / _INPUT_CORRECTION) as draft:
        draft.write_bytes(Path(config.correction.file).read_bytes())
    return config.model_copy(update={"correction": config.correction.model_copy(update={"file": _INPUT_CORRECTION})})


def _may_change(key: str) -> bool:
    return f"{key}.".startswith(tuple(f"{each}." for each in RESUMABLE_KEYS))


def stored_config(directory: Path, overrides: Mapping[str, Any] | None) -> Config:
    for key in overrides or {}:
        require(_may_change(key), f"{key} cannot change once a run has begun; only {', '.join(RESUMABLE_KEYS)} can")
    require((directory / "config.yaml").is_file(), f"{directory} has no config.yaml; give the directory of a run")
    return load_stored(directory / "config.yaml", overrides)


def fixed_settings(config: Config) -> dict[str, Any]:
    """The dotted keys that a resumed run must share with its checkpoint. Paths may move, so they are left out."""

    def flattened(section: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for key, value in section.items():
            if isinstance(value, Mapping):
                flat |= flattened(value, f"{prefix}{key}.")
            elif isinstance(value, list) and any(isinstance(each, Mapping) and "file" in each for each in value):
                flat |= flattened(dict(enumerate(value)), f"{prefix}{key}.")
            elif not _may_change(f"{prefix}{key}") and key != "file" and ".py:" not in str(value):
                flat[f"{prefix}{key}"] = value
        return flat

    # In a checkpoint, a bare `fine` is the fine run's shape.
    absent = {key for key in ("fine", "coarse") if getattr(config, key) is None}
    return flattened(config.model_dump(exclude={"train", "format_version", *absent}), "")

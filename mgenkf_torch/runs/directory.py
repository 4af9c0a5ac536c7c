"""Output directories, which are never overwritten unasked."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from mgenkf_torch.errors import InputError, require

RUN_FILES = (
    "config.yaml",
    "summary.json",
    "results.nc",
    "tensorboard",
    "figures",
    "correction.safetensors",
    "checkpoint.safetensors",
    "forecast",
)


def check_free(directory: Path, overwrite: bool) -> None:
    if directory.exists():
        require(directory.is_dir(), f"{directory} is a file; give a directory for the output")
        require(
            overwrite or all(path.name == ".config.yaml.part" for path in directory.iterdir()),
            f"{directory} is not empty; choose another directory, or pass --overwrite (overwrite=True)",
        )


def prepare(directory: Path, overwrite: bool, own_files: Iterable[str] = RUN_FILES) -> None:
    """Create the directory. Overwriting removes what an earlier run wrote there, and nothing else."""
    check_free(directory, overwrite)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {directory} ({error.strerror}); choose another directory") from None
    for path in (directory / name for name in own_files):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

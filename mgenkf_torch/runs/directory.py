"""Output directories, which are never overwritten unasked."""

from collections.abc import Iterable
from pathlib import Path

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.workspace import is_workspace

CHECKPOINT_FILE = "checkpoint.safetensors"
CORRECTION_FILE = "correction.safetensors"
PAGE_FILE = "report.html"
_FIGURES = (
    *("state", "diagnostics", "held_out", "parameters", "correction", "inner", "spectra", "forces", "readings"),
    *("fields", "fit", "iterations", "pairs", "profiles", "skill", "variables"),
    *(f"{name}_{number}" for name in ("state", "fields", "variables") for number in ("[0-9]", "[0-9][0-9]")),
)
RESULT_FILES = (
    "summary.json",
    "results.nc",
    PAGE_FILE,
    "figures/vorticity.gif",
    *(f"figures/{name}.png" for name in _FIGURES),
)
SHARED_FILES = ("config.yaml", "tensorboard/events.out.tfevents.*", CORRECTION_FILE)
_LATER_FILES = (f"{folder}/{name}" for folder in ("forecast", "prediction") for name in RESULT_FILES)
RUN_FILES = (*RESULT_FILES, *SHARED_FILES, CHECKPOINT_FILE, *_LATER_FILES)


def check_free(directory: Path, overwrite: bool) -> None:
    if directory.exists():
        require(directory.is_dir(), f"{directory} is a file; give a directory for the output")
        require(
            overwrite or all(path.name == ".config.yaml.part" or is_workspace(path) for path in directory.iterdir()),
            f"{directory} is not empty; choose another directory, or pass --overwrite (overwrite=True)",
        )


def check_beside_runs(directory: Path, overwrite: bool, kind: str) -> None:
    """For a forecast or a prediction, which may overwrite only its like."""
    taken = any((directory / name).exists() for name in ("config.yaml", CHECKPOINT_FILE))
    require(not taken, f"the {kind} would replace the run in {directory}; choose another --out")
    check_free(directory, overwrite)


def prepare(directory: Path, overwrite: bool, own_files: Iterable[str] = RUN_FILES) -> None:
    """Create the directory. Overwriting removes the files that match `own_files`, and nothing else."""
    check_free(directory, overwrite)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {directory} ({error.strerror}); choose another directory") from None
    for pattern in own_files:
        for path in list(directory.glob(pattern)):
            path.unlink()

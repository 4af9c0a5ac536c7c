"""What comes with the package: ready experiment files, and trained corrections."""

from pathlib import Path


def preset_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def trained_paths() -> dict[str, Path]:
    """By name. An installation has the checkout's folder `models` as `trained`."""
    installed = Path(__file__).parents[1] / "trained"
    folder = installed if installed.is_dir() else Path(__file__).parents[2] / "models"
    return {path.parent.name: path for path in sorted(folder.glob("*/correction.safetensors"))}

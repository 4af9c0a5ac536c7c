"""The trained corrections that come with the package."""

from pathlib import Path


def trained_paths() -> dict[str, Path]:
    """By name. In a checkout, `trained` is a link to the folder `models`."""
    folder = Path(__file__).parents[1] / "trained"
    return {path.parent.name: path for path in sorted(folder.glob("*/correction.safetensors"))}

"""Ready experiment files."""

from pathlib import Path


def preset_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}

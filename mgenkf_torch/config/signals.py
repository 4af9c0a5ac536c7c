"""Values that a config gives as a number, a parameter, waves or a measured series."""

import functools
import json
from pathlib import Path
from typing import Any

from mgenkf_torch.config import physics_schema
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import InputError
from mgenkf_torch.flows.measured_edge import MeasuredEdge
from mgenkf_torch.io.tables import read_observations, read_series
from mgenkf_torch.numerics.boundaries import Inlet, Sinusoid


def data_file(config: Config, section: physics_schema.FileConfig, key: str) -> str:
    path = section.file or config.data
    if path is None:
        raise InputError(f"no file to read for {key}; set {key}.file or data")
    return path


def signal(config: Config, given: Any, key: str) -> Any:
    if isinstance(given, physics_schema.InletConfig):
        return Inlet(given.mean, [Sinusoid(**wave.model_dump()) for wave in given.waves])
    if isinstance(given, physics_schema.SeriesConfig):
        return read_series(data_file(config, given, key), given.column, **config.read | given.read)
    return given


def measured_edge(config: Config, side: physics_schema.MeasuredConfig, key: str) -> MeasuredEdge:
    path = Path(data_file(config, side, key))
    files = [each for each in (sorted(path.iterdir()) if path.is_dir() else [path]) if each.exists()]
    versions = tuple((each, each.stat().st_mtime_ns, each.stat().st_size) for each in files)
    return _read_edge(path, json.dumps(config.read | side.read), versions)


@functools.lru_cache(maxsize=1)
def _read_edge(path: Path, options: str, versions: object) -> MeasuredEdge:
    """Every side of every grid asks for the frames. They are read again only if the files' `versions` change."""
    return MeasuredEdge(read_observations(path, **json.loads(options) | {"std": 1.0, "error_column": False}))

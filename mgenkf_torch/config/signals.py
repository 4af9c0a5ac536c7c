"""Values that a config gives as a number, a parameter, waves or a measured series."""

from typing import Any

from mgenkf_torch.config import physics_schema
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import InputError
from mgenkf_torch.io.tables import read_series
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

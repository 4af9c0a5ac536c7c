"""Tables of sensor readings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.boundaries import Series
from mgenkf_torch.observations.measured import Observations


def _columns(path: str | Path, names: list[str]) -> np.ndarray:
    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    for name in names:
        require(name in table, f"{path} has no column '{name}'; choose from {', '.join(table.columns)}")
    return table[names].to_numpy(dtype=np.float64)


def read_observations(
    source: str | Path, *, columns: Mapping[str, Any], std: Any, time_column: str = "time"
) -> Observations:
    """`columns` maps each sensor's column to its position."""
    table = _columns(source, [time_column, *columns])
    return Observations(table[:, 0], table[:, 1:], list(columns.values()), std=std)


def read_series(source: str | Path, column: str, *, time_column: str = "time") -> Series:
    table = _columns(source, [time_column, column])
    return Series(table[:, 0], table[:, 1])

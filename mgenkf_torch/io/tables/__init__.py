"""Tables of readings: text, OpenFOAM probes, NetCDF, pandas, xarray and arrays.

Each format becomes a `Table`, from which `readings` or `fields` takes what is asked for. The readers
import torch, and are loaded on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mgenkf_torch.io.tables.options import TableOptions

if TYPE_CHECKING:
    from mgenkf_torch.io.tables.api import read_field, read_observations, read_series

__all__ = ["TableOptions", "read_field", "read_observations", "read_series"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.api"), name)

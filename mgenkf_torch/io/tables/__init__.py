"""Tables of readings: text, OpenFOAM probes, NetCDF, pandas, xarray and arrays.

Each format becomes a `Table`, from which `readings` or `fields` takes what is asked for.
"""

from mgenkf_torch.io.tables.api import read_field, read_observations, read_series
from mgenkf_torch.io.tables.options import TableOptions

__all__ = ["TableOptions", "read_field", "read_observations", "read_series"]

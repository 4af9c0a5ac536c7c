"""NetCDF files and xarray objects, unrolled to a row per entry."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mgenkf_torch.arrays import valid_values
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import ERROR, POSITION, SENSOR, TIME, bare, matching, shown
from mgenkf_torch.io.tables.options import TableOptions, listed
from mgenkf_torch.io.tables.table import Table

MOST_ENTRIES = 50_000_000


def netcdf_table(path: str | Path, options: TableOptions, wanted: object = None) -> Table:
    try:
        # An absolute path, so that the library never takes it for an address.
        with xr.open_dataset(Path(path).resolve(), engine="netcdf4", decode_timedelta=False) as dataset:
            return xarray_table(dataset, options, wanted, str(path))
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"{path} cannot be read as NetCDF ({cause}); write the file again") from None


def _main_variable(dataset: xr.Dataset, wanted: object, label: str) -> tuple[str, bool]:
    """The variable whose dimensions the table gets, and whether it is the only candidate."""
    names = [str(name) for name in dataset.data_vars]
    if wanted is not None and (found := matching(names, wanted)):
        return names[found[0]], True
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    names = [name for name in names if name not in bounds and bare(name) not in (*ERROR, *TIME, *POSITION, *SENSOR)]
    require(names, f"{label} has no variable with readings; add one, or set value_column")
    most = max(dataset[name].ndim for name in names)
    largest = [name for name in names if dataset[name].ndim == most]
    require(
        most and len({frozenset(dataset[name].dims) for name in largest}) == 1,
        f"{label}: which variable holds the readings? Set value_column to one of {shown(names)}",
    )
    return largest[0], len(largest) == 1


def xarray_table(
    source: xr.Dataset | xr.DataArray, options: TableOptions, wanted: object = None, label: str = "the xarray object"
) -> Table:
    dataset = source.to_dataset(name=source.name or "value") if isinstance(source, xr.DataArray) else source
    main, alone = _main_variable(dataset, wanted if options.value_column is None else options.value_column, label)
    sizes, entries = dict(dataset[main].sizes), dataset[main].size
    require(entries, f"{label}: variable '{main}' is empty; give a file with readings")
    columns = {str(name): item for name, item in dataset.variables.items() if set(item.dims) <= set(sizes)}
    require(
        entries <= MOST_ENTRIES and entries * len(columns) <= 5 * MOST_ENTRIES,
        f"{label}: variable '{main}' has {entries:,} entries in {len(columns)} columns, and the limit is "
        f"{MOST_ENTRIES:,} in 5; select the times and variables that you need",
    )
    placed = {*TIME, *POSITION, "t", "y", "z", *map(bare, listed(options.position_columns))}
    placed |= set(map(bare, listed(options.time_column)))
    others = [name for name in sizes if bare(name) not in placed and dataset[name].dtype.kind not in "mM"]
    if len(sizes) > 1 and len(others) == 1 and options.sensor_column is None:
        # The remaining dimension counts the sensors. Words name them better than numbers do.
        words = [name for name, item in columns.items() if item.dims == (others[0],) and item.dtype.kind in "OSUT"]
        labels = dataset[words[0] if words else others[0]].variable
        columns = {name: item for name, item in columns.items() if bare(name) not in SENSOR} | {"sensor": labels}
    cells = pd.DataFrame({name: _unrolled(item, sizes) for name, item in columns.items()}, copy=False)

    def locate(row: int) -> str:
        place = np.unravel_index(row, tuple(sizes.values()))
        return "at index " + ", ".join(f"{name}={index}" for name, index in zip(sizes, place, strict=True))

    table = Table(label, list(columns), cells, options, locate, [f"Its dimensions are {sizes}."], options.decimal)
    for name, item in columns.items():
        if bare(name) in TIME and item.attrs.get("units") and cells[name].dtype.kind in "fiu":
            table.notes.append(f"'{name}' is in {item.attrs['units']}, and is not converted.")
    if len(sizes) > 1:
        table.unrolled, table.value_column = True, table.names.index(main) if alone else None
    return table


def _unrolled(variable: xr.Variable, sizes: dict) -> np.ndarray:
    values = xr.Variable(variable.dims, valid_values(variable)).set_dims(sizes).transpose(*sizes).values.ravel()
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values

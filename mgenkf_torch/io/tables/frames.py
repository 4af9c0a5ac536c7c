"""pandas objects and arrays."""

from typing import Any

import numpy as np
import pandas as pd

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import DATE, TIME, bare
from mgenkf_torch.io.tables.options import TableOptions
from mgenkf_torch.io.tables.table import Table


def frame_table(frame: pd.DataFrame | pd.Series, options: TableOptions, label: str = "the DataFrame") -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    require(frame.size, f"{label} holds no data; give a table with a row for each time")
    require(frame.columns.nlevels == 1, f"{label} has several levels of column names; keep one")
    # pandas' default labels 0, 1, 2 are not positions.
    named = frame.columns.tolist() != list(range(frame.shape[1]))
    timed = frame.index.dtype.kind in "mMf" and not any(bare(name) in (*TIME, *DATE, "t") for name in frame.columns)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif timed:
        frame = frame.rename_axis("time").reset_index()
    names = [str(name).strip() for name in frame.columns]
    blank = frame.isna().all(axis=1).to_numpy()
    rows = np.flatnonzero(~blank)
    require(len(rows), f"{label} holds no data; give a table with a row for each time")
    cells = frame[~blank] if blank.any() else frame
    return Table(label, names, cells, options, lambda row: f"row {rows[row]}", [], options.decimal, named)


def array_table(source: Any, options: TableOptions) -> Table:
    try:
        values = source.numpy(force=True) if hasattr(source, "is_cuda") else source
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.names:
            return frame_table(pd.DataFrame(values), options, "the array")
        array = as_array(array).astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot read a table from this {type(source).__name__}; "
            "give a path, a DataFrame, an xarray object or a 2-D array of numbers"
        ) from None
    require(
        array.ndim == 2 and array.shape[1] > 1,
        f"the array has shape {array.shape}; give (rows, columns), with the time or position first",
    )
    return frame_table(pd.DataFrame(array), options, "the array")

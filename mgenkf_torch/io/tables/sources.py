"""Tells the formats apart, by content and never by a file's extension."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from mgenkf_torch.errors import require
from mgenkf_torch.io.tables.frames import array_table, frame_table
from mgenkf_torch.io.tables.options import TableOptions
from mgenkf_torch.io.tables.piv import frame_folder, text_table
from mgenkf_torch.io.tables.piv_frame import looks_like_frame
from mgenkf_torch.io.tables.probes import probe_folder, probe_table
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.text import read_bytes, read_text

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP = b"PK\x03\x04"


def open_table(
    source: Any,
    options: TableOptions,
    variable: object = None,
    is_frame: Callable[[Table], bool] | None = looks_like_frame,
) -> Table:
    """`variable` says which part of a NetCDF file is wanted, if the file has one of that name.

    A text file is a PIV frame if an option says so, or a program's header, or `is_frame`. With `None`, only the first.
    """
    is_path = isinstance(source, str | os.PathLike)
    is_folder = is_path and os.path.isdir(source)
    # NetCDF is read in part, so its limit is on entries and not on bytes.
    start = read_bytes(source, most_bytes=sys.maxsize, count=4) if is_path and not is_folder else None
    require(options.sheet is None or start == _ZIP, "sheet is for .xlsx workbooks; set it for those files only")
    if is_folder:
        table = probe_folder(Path(source), options) or frame_folder(Path(source), options)
    elif start is not None and start not in (*_NETCDF, _ZIP):
        text, encoding = read_text(source, encoding=options.encoding)
        table = probe_table(text, str(source), options) or text_table(text, str(source), options, is_frame)
        assumed = encoding in ("cp1252", "latin-1") and options.encoding is None
        table.notes.insert(0, f"{source} is text in {encoding}{' (assumed: set encoding if not)' * assumed}.")
    else:
        table = _binary_table(source, start, options, variable)
        for name in ("encoding", "delimiter"):
            require(getattr(options, name) is None, f"{name} is for text files, and {table.label} is not one; drop it")
    require(len(table.cells), f"{table.label} holds no data; give a table with a row for each time")
    require(
        options.component is None or table.variables,
        f"component is for OpenFOAM probes, and {table.label} has none; drop it",
    )
    for name in options.for_frames:
        require(table.is_piv, f"{name} is for PIV frames in text files, and {table.label} is not one; drop it")
    return table


def _binary_table(source: Any, start: bytes | None, options: TableOptions, variable: object) -> Table:
    """`start` is a file's first bytes, and `None` for an object."""
    if start == _ZIP:
        from mgenkf_torch.io.tables.workbooks import workbook_table

        return workbook_table(read_bytes(source), str(source), options)
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(source, options)
    if start is None and not hasattr(source, "coords"):
        return array_table(source, options)
    # Importing xarray takes longer than reading most text files.
    from mgenkf_torch.io.tables.netcdf import netcdf_table, xarray_table

    if start is None:
        return xarray_table(source, options, variable)
    table = netcdf_table(source, options, variable)
    table.notes.insert(0, f"{source} is a NetCDF file.")
    return table

"""A sheet of an Excel workbook, read as the text that it would be exported to."""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

import openpyxl

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.delimited import delimited_table
from mgenkf_torch.io.tables.names import matching, shown
from mgenkf_torch.io.tables.numbers import looks_numeric
from mgenkf_torch.io.tables.options import TableOptions
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.text import MOST_BYTES

MOST_CELLS = 20_000_000


def workbook_table(data: bytes, label: str, options: TableOptions) -> Table:
    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require(size <= MOST_BYTES, f"{label} unpacks to more than {MOST_BYTES:,} bytes; give a smaller file")
        with warnings.catch_warnings(action="ignore"):
            title, rows = _sheet(data, label, options.sheet, results=True)
            # A program that writes formulas may not compute them, and they must not pass for gaps.
            if any(None in row for row in rows):
                written = _sheet(data, label, title, results=False)[1]
                pairs = (pair for both in zip(written, rows, strict=True) for pair in zip(*both, strict=True))
                rows = rows if any(cell != result and result is not None for cell, result in pairs) else written
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        cause = " ".join(str(error).split())[:80]
        raise InputError(f"{label} is binary, but no .xlsx workbook ({cause}); unpack it, or save it as CSV") from None
    filled = {place for row in rows for place, cell in enumerate(row) if cell is not None}
    places, text = range(min(filled, default=0), max(filled, default=0) + 1), io.StringIO()
    _check_size(len(rows) * len(places), label)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [_text(row[place], options.decimal or ".") if place < len(row) else "" for place in places] for row in rows
    )
    table = delimited_table(text.getvalue(), label, replace(options, delimiter="\t"))
    table.notes[0] = f"{label} is a workbook, of which sheet '{title}' is read; lines are its rows."
    return table


def _sheet(data: bytes, label: str, wanted: object, results: bool) -> tuple[str, list[tuple[Any, ...]]]:
    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False).worksheets
    for sheet in sheets:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        found = [index for index, sheet in enumerate(sheets) if any(map(_has_number, sheet.values))] or [0]
    else:
        found = matching(titles, wanted)
    require(len(found) == 1, f"{label}: which sheet holds the readings? Set sheet to one of {shown(titles)}")
    rows, count = [], 0
    for row in sheets[found[0]].values:
        rows.append(row)
        _check_size(count := count + len(row) + 1, label)
    return titles[found[0]], rows


def _has_number(row: tuple[Any, ...]) -> bool:
    return any(looks_numeric(str(cell).strip()) for cell in row)


def _check_size(cells: int, label: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{label} spans more than {MOST_CELLS:,} cells; clear the unused ones, or save it as CSV")


def _text(cell: object, decimal: str) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).split())

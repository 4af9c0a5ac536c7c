"""CSV, TSV and white-space text."""

import re

import pandas as pd

from mgenkf_torch.errors import InputError
from mgenkf_torch.io.tables.layout import DELIMITERS, Layout, find_layout
from mgenkf_torch.io.tables.names import SENSOR, bare, matching
from mgenkf_torch.io.tables.numbers import MISSING_WORDS, decimal_mark, is_ambiguous, looks_numeric
from mgenkf_torch.io.tables.options import TableOptions
from mgenkf_torch.io.tables.rows import Rows, without_comments
from mgenkf_torch.io.tables.table import Table

_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")


def delimited_table(text: str, label: str, options: TableOptions) -> Table:
    layout = find_layout(text, label, options)
    width = len(layout.rows[0])
    names = layout.names or [str(place) for place in range(_filled_width(layout))]
    if (headings := pd.Index(filter(None, names))).has_duplicates:
        where = f"{label}, line {layout.header.number}" if layout.header else label
        raise InputError(f"{where}: two columns are called '{headings[headings.duplicated()][0]}'; rename one")
    rows = Rows(_body(text, layout), label, layout.first.number, layout.delimiter, max(width, len(names)), len(names))
    decimal = options.decimal or _decimal(layout, rows)
    labels = [place for place, name in enumerate(names) if bare(name) in SENSOR]
    labels = labels if options.sensor_column is None else matching(names, options.sensor_column)
    if 0 in labels and layout.header:
        _refuse_hidden_sensors(text, layout.header.offset, label)
    # pandas converts ISO date-times fastest while it parses.
    dated = [place for place, cell in enumerate(layout.rows[0][: len(names)]) if _ISO_MOMENT.fullmatch(cell)]
    cells = rows.parse(decimal or ".", labels, [] if options.time_format else dated).iloc[:, : len(names)]
    header = f"the header is on line {layout.header.number}" if layout.header else "columns are numbered from 0"
    notes = [
        f"Cells are separated by {DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}, "
        f"and the decimal mark is a {'comma' if decimal == ',' else 'point'}.",
        f"{len(cells):,} rows of data start on line {layout.first.number}; {header}.",
    ]
    if skipped := layout.first.number - 1 - (layout.header is not None):
        notes.append(f"Lines skipped above the data (titles, units, comments or blanks): {skipped}.")
    if not text.endswith("\n"):
        notes.append("The last line has no line end: check that it was not cut short.")
    return Table(
        label, names, cells, options, lambda row: rows.line_of(cells.index[row]), notes, decimal, bool(layout.names)
    )


def _refuse_hidden_sensors(text: str, start: int, label: str) -> None:
    if found := re.compile(r'\n[ \t]*"?([#%!])[^\s#%!]').search(text, start):
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(
            f"{label}, line {line}: '{found[1]}' may start a comment or a sensor's name; "
            "put a space after it in a comment, or rename the sensor"
        )


def _filled_width(layout: Layout) -> int:
    """Without a header, a delimiter at the end of every line does not open a column."""
    width = len(layout.rows[0])
    return width - (width > 2 and not any(cell for row in layout.rows for cell in row[width - 1 :]))


def _body(text: str, layout: Layout) -> str:
    body = without_comments(text[layout.first.offset :])
    # Files that were joined end to end repeat their header.
    if layout.header and (letter := re.search(r"[^\W\deE]", layout.header.text)) and letter[0] in body:
        body = body.replace(f"\n{layout.header.text}\n", "\n\n")
    cells = [cell for row in layout.rows for cell in row if cell.lower() not in MISSING_WORDS]
    if any("d" in cell.lower() for cell in cells) and all(map(looks_numeric, cells)):
        # Fortran exponents, respelled for the fast parser.
        for exponent in ("D+", "D-", "d+", "d-"):
            body = body.replace(exponent, f"E{exponent[1]}")
    return body


def _decimal(layout: Layout, rows: Rows) -> str | None:
    cells = [cell for row in layout.rows for cell in row]
    if mark := decimal_mark(cells):
        return mark
    doubtful = next(filter(is_ambiguous, cells), "")
    # Where semicolons separate cells, points commonly group thousands.
    grouping = "." in doubtful and layout.delimiter == ";"
    if grouping or "," in doubtful or (layout.delimiter != "," and "," in rows.body):
        mark = decimal_mark(cell for _, row in rows.records() for cell in row)
    if grouping and mark is None:
        line = next(line for line, row in rows.records() if doubtful in row)
        raise InputError(
            f"{rows.label}, line {line}: '{doubtful}' may be a decimal or grouped thousands; set decimal to ',' or '.'"
        )
    return mark

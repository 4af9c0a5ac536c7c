"""Finds the delimiter, the header and the first row of data in the first lines of a text."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import DATE, POSITION, TIME, bare, is_summary
from mgenkf_torch.io.tables.numbers import MISSING_WORDS, looks_numeric
from mgenkf_torch.io.tables.options import TableOptions, listed
from mgenkf_torch.io.tables.times import CLOCK, DAY, MOMENT

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "white space"}
# Spreadsheets write their errors as #N/A or #DIV/0!, and those are cells.
COMMENT = r'[ \t]*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|!|//)'
_COMMENT = re.compile(COMMENT + "+")
_LINE = re.compile(r"^(?!\Z).*", re.M)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _LONGEST_PREAMBLE = 40, 100_000, 1000


@dataclass(frozen=True)
class Line:
    number: int
    offset: int
    text: str


@dataclass
class Layout:
    delimiter: str
    names: list[str] | None
    header: Line | None
    first: Line
    rows: list[list[str]]
    """The first rows of data."""


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def lines_of(text: str, first: int = 1) -> Iterator[Line]:
    return (Line(number, line.start(), line[0]) for number, line in enumerate(_LINE.finditer(text), first))


def _is_datum(cell: str) -> bool:
    return looks_numeric(cell) or bool(MOMENT.fullmatch(cell))


def _sample(text: str) -> tuple[list[Line], list[Line]]:
    """Comments, and other lines until enough of them look like data."""
    comments, lines, rows, size = [], [], 0, 0
    for line in lines_of(text):
        if _COMMENT.match(line.text):
            comments.append(line)
        elif line.text.strip(' \t,;|"'):
            lines.append(line)
            if re.match(r'[\s"]*[-+−.]?\d', line.text) or len(re.findall(r"\d[\d.]*", line.text[:200])) > 2:
                rows, size = rows + 1, size + len(line.text)
        if rows >= _SAMPLE_ROWS or (rows > 4 and size > _SAMPLE_CHARACTERS) or len(lines) > _LONGEST_PREAMBLE:
            break
    return comments, lines


def _delimiter(lines: list[Line]) -> str:
    """The one that leaves the most digits inside well-formed cells."""

    def digits(delimiter: str) -> int:
        rows = [split(line.text[:2000], delimiter) for line in lines[-10:] if delimiter in line.text + " "]
        data = "".join(cell for row in rows if len(row) > 1 for cell in row if _is_datum(cell))
        return len(re.findall(r"\d", data))

    return max(DELIMITERS, key=digits)


def _header_cells(line: Line, delimiter: str) -> list[str]:
    text = _COMMENT.sub("", line.text, count=1) if _COMMENT.match(line.text) else line.text
    cells: list[str] = []
    for cell in split(text, delimiter):
        if delimiter == " " and cells and cell[:1] in ("(", "[") and cells[-1][-1:] not in ")]":
            cells[-1] += f" {cell}"
        else:
            cells.append(" ".join(cell.split()))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_layout(text: str, label: str, options: TableOptions) -> Layout:
    comments, lines = _sample(text)
    require(lines, f"{label} holds no data; give a table with a row for each time")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    rows = [split(re.sub(r"(?<=[\d.])[ \t]+#(?!\d|N/A).*", "", line.text), delimiter) for line in lines]
    start = _first_row(rows, options)
    if start is None:
        raise InputError(f"{label} has no rows of two or more columns with numbers; check the file, or set delimiter")
    first, data = lines[start], rows[start:]
    above = [line for line in comments if line.number < first.number]
    header, names = _header(lines[:start], above, data, delimiter, options)
    for line, row in zip(lines[:start], rows, strict=False):
        # A unit row may say 1 for a pure number. Any other number up here is a damaged row of data.
        in_table = line.number > header.number if header else len(row) == len(data[0]) and _is_datum(row[0])
        if in_table and any(_is_datum(cell) and (cell != "1" or place == 0) for place, cell in enumerate(row)):
            first, data = line, [row, *data]
            break
    return Layout(delimiter, names, header, first, data)


def _first_row(rows: list[list[str]], options: TableOptions) -> int | None:
    """The first with numbers and no words in the columns that mostly hold numbers."""
    blanks = {*MISSING_WORDS, *(str(fill).lower() for fill in listed(options.missing))}
    body = rows[:]
    while len(body) > 2 and any(map(is_summary, body[-1][:1])):
        body.pop()
    late = body[max(len(body) // 2, len(body) - 10) :]
    counts = Counter(place for row in late for place, cell in enumerate(row) if _is_datum(cell))
    numeric = [place for place, count in counts.items() if 2 * count >= len(late)]
    for start, row in enumerate(rows):
        cells = [row[place] for place in numeric if place < len(row) and row[place].lower() not in blanks]
        if len(row) > 1 and cells and all(map(_is_datum, cells)) and 2 * len(row) > len(late[0]):
            return start
    # Every row is damaged: start at the first, so that the message can name its cell.
    return next((start for start, row in enumerate(rows) if len(row) > 1 and _is_datum(row[0])), None)


def _header(
    lines: list[Line], comments: list[Line], data: list[list[str]], delimiter: str, options: TableOptions
) -> tuple[Line | None, list[str] | None]:
    width = Counter(map(len, data)).most_common(1)[0][0]
    filled = max(place + 1 for row in data for place, cell in enumerate(row[:width]) if cell)
    usual = {*TIME, *DATE, *POSITION, "t", *map(bare, listed(options.time_column) + listed(options.position_columns))}
    split_moment = delimiter == " " and DAY.fullmatch(data[0][0]) and CLOCK.fullmatch(data[0][1])
    best: tuple[tuple[int, ...], Line | None, list[str] | None] = ((0,), None, None)
    for commented, line in [*((True, line) for line in comments[-20:]), *((False, line) for line in lines)]:
        cells = _header_cells(line, delimiter)
        if len(cells) < 2 or _is_datum(cells[0]):
            continue
        if split_moment and len(cells) == width - 1:
            cells = ["date", "time" if bare(cells[0]) in DATE else cells[0], *cells[1:]]
        fits, known = filled <= len(cells) <= width, any(bare(cell) in usual for cell in cells)
        # A header of the wrong width is kept, to be refused; among white space it could be any sentence.
        if fits or (known and not commented and (delimiter != " " or line is lines[-1] or bare(cells[0]) in usual)):
            # Titles come before a header with a known name, and units after one without.
            rank = (1, known and (fits or delimiter != " "), fits, not commented)
            rank_and_place = (*rank, line.number if known or commented else -line.number)
            best = max(best, (rank_and_place, line, cells), key=lambda entry: entry[0])
    return best[1], best[2]

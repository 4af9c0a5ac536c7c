"""The rows of a text table, through pandas' C parser, with the checks that it lacks."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError
from mgenkf_torch.io.tables.layout import COMMENT, lines_of, split
from mgenkf_torch.io.tables.numbers import MISSING_WORDS

_EMPTY = sorted({form(word) for word in MISSING_WORDS for form in (str, str.upper, str.title)} | {"NaN"})
_BLOCK = 1 << 18


class _Stream(io.TextIOBase):
    """Unlike `StringIO`, it makes no copy of the whole text."""

    def __init__(self, text: str) -> None:
        self._text, self._offset = text, 0

    def read(self, size: int | None = -1, /) -> str:
        start = self._offset
        self._offset = len(self._text) if size is None or size < 0 else start + size
        return self._text[start : self._offset]


def without_comments(body: str) -> str:
    """Comment lines become blank, so that rows keep their line numbers."""
    if any(mark in body for mark in "#%!") or ("/" in body and "//" in body):
        body = re.sub(rf"\n{COMMENT}.*", "\n", body)
    return re.sub(r"(?<=[\d.)])[ \t]+#(?!\d|N/A|NV\b|[A-Z/0]+[!?]).*", "", body) if "#" in body else body


@dataclass(frozen=True)
class Rows:
    """Rows of `width` cells, of which those after the first `needed` may be left out or empty."""

    body: str
    label: str
    first_line: int
    delimiter: str
    width: int
    needed: int

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row with its line, blank ones included. Slow: for errors and odd files."""
        if self.delimiter == " ":
            yield from ((line.number, split(line.text, " ")) for line in lines_of(self.body, self.first_line))
            return
        texts = (line.text + "\n" for line in lines_of(self.body))
        reader, line = csv.reader(texts, delimiter=self.delimiter, skipinitialspace=True), self.first_line
        try:
            for cells in reader:
                yield line, [cell.strip() for cell in cells]
                line = self.first_line + reader.line_num
        except csv.Error:
            raise InputError(f"{self.label}, line {line}: a quotation mark is not closed; close it") from None

    def line_of(self, record: int) -> str:
        return f"line {next(islice(self.records(), record, None))[0]}"

    def parse(self, decimal: str, labels: Sequence[int] = (), dated: Sequence[int] = ()) -> pd.DataFrame:
        """Indexed by record, without blank rows. Columns in `labels` stay text: sensor 01 is not sensor 1."""
        frame = self._bulk(decimal, labels, dated, "category")
        # Categories are faster, but pandas makes numbers of them where it can.
        if frame is not None and any(frame[label].cat.categories.inferred_type != "string" for label in labels):
            frame = self._bulk(decimal, labels, dated, "object")
        if frame is None:
            padding = [""] * self.width
            cells = [[cell or None for cell in (row + padding)[: self.width]] for row in self._checked()]
            return pd.DataFrame(cells, dtype=object).dropna(how="all")
        # pandas pads a short row in silence, so it can only hide where the last cell is empty.
        doubtful = frame[self.needed - 1].isna().to_numpy()
        blank = np.zeros(len(frame), dtype=bool)
        if doubtful.any():
            blank = frame.isna().to_numpy().all(axis=1)
        short = (doubtful & ~blank).any() and self._may_be_short(doubtful & ~blank)
        if short or frame.iloc[:, self.needed :].notna().any(axis=None):
            for _ in self._checked():
                pass
        # pandas also takes "2024" and "now" for moments; those lack the two colons of a clock time.
        if dated and self.body.count(":") != 2 * (~blank).sum():
            return self.parse(decimal, labels)
        return frame[~blank] if blank.any() else frame

    def _bulk(self, decimal: str, labels: Sequence[int], dated: Sequence[int], kind: str) -> pd.DataFrame | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    _Stream(self.body),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    header=None,
                    names=range(self.width),
                    dtype=dict.fromkeys(labels, kind) or None,
                    parse_dates=list(dated) or False,
                    date_format="ISO8601" if dated else None,
                    decimal=decimal,
                    na_values=_EMPTY,
                    keep_default_na=False,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                )
        except (ValueError, TypeError, OverflowError):
            return None
        # pandas takes the surplus cells of a long first row for an index.
        if len(next(self.records())[1]) > self.width or not isinstance(frame.index, pd.RangeIndex):
            return None
        # Among white space, a stray quotation mark must not swallow lines.
        if self.delimiter == " " and '"' in self.body and len(frame) < self.body.rstrip().count("\n") + 1:
            return None
        return frame

    def _may_be_short(self, rows: np.ndarray) -> bool:
        """Counts cells a block of lines at a time, which keeps the masks small."""
        counts, start, quoted = [], 0, '"' in self.body
        while start < len(self.body):
            # A quoted cell may span lines, so a text with quotes is one block.
            end = (0 if quoted else self.body.find("\n", start + _BLOCK) + 1) or len(self.body)
            counts.append(self._cell_counts(self.body[start:end].removesuffix("\n").encode()))
            start = end
        found = np.concatenate(counts)
        return len(found) != len(rows) or bool((found[rows] < self.needed).any())

    def _cell_counts(self, data: bytes) -> np.ndarray:
        codes = np.frombuffer(data, np.uint8)
        if self.delimiter == " ":
            marks = (codes > 32) & np.concatenate([[True], codes[:-1] <= 32])
        else:
            marks = codes == ord(self.delimiter)
        ends = codes == ord("\n")
        if b'"' in data:
            unquoted = ~np.logical_xor.accumulate(codes == ord('"'))
            marks, ends = marks & unquoted, ends & unquoted
        before = np.searchsorted(np.flatnonzero(marks), np.append(np.flatnonzero(ends), len(codes)))
        return np.diff(before, prepend=0) + (self.delimiter != " ")

    def _checked(self) -> Iterator[list[str]]:
        for line, cells in self.records():
            if any(cells) and (len(cells) < self.needed or any(cells[self.needed :])):
                fix = "complete or delete the row, and write NaN for a missing value"
                if len(cells) > self.needed:
                    fix = "check the header, the delimiter and the decimal mark"
                elif any("\n" in cell for cell in cells):
                    fix = "close its quotation mark"
                raise InputError(f"{self.label}, line {line}: {len(cells)} cells, not {self.needed}; {fix}")
            yield cells

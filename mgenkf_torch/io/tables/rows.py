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


def without_comments(body: str) -> str:
    """Comment lines become blank, so that rows keep their line numbers."""
    if any(mark in body for mark in "#%!") or ("/" in body and "//" in body):
        body = re.sub(rf"\n{COMMENT}.*", "\n", body)
    return re.sub(r"(?<=[\d.)])[ \t]+#(?!N/A|NV\b|[A-Z/0]+[!?]).*", "", body) if "#" in body else body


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
            yield from ((self.first_line + line.number - 1, split(line.text, " ")) for line in lines_of(self.body))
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

    def parse(self, decimal: str, labels: Sequence[int] = ()) -> pd.DataFrame:
        """Indexed by record, without blank rows. Columns in `labels` stay text: sensor 01 is not sensor 1."""
        data = self.body.encode()
        frame = self._bulk(data, decimal, labels)
        if frame is None:
            padding = [""] * self.width
            cells = [[cell or None for cell in (row + padding)[: self.width]] for row in self._checked()]
            return pd.DataFrame(cells, dtype=object).dropna(how="all")
        # pandas pads a short row in silence, so it can only hide where the last cell is empty.
        doubtful = frame[self.needed - 1].isna().to_numpy()
        blank = np.zeros(len(frame), dtype=bool)
        if doubtful.any():
            blank[doubtful] = frame[doubtful].isna().all(axis=1).to_numpy()
        short = (doubtful & ~blank).any() and self._may_be_short(data, doubtful & ~blank)
        if short or frame.iloc[:, self.needed :].notna().any(axis=None):
            for _ in self._checked():
                pass
        return frame[~blank] if blank.any() else frame

    def _bulk(self, data: bytes, decimal: str, labels: Sequence[int]) -> pd.DataFrame | None:
        # pandas would take the surplus cells of a long first row for an index.
        if len(next(self.records())[1]) > self.width:
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    header=None,
                    names=range(self.width),
                    dtype=dict.fromkeys(labels, "category") or None,
                    decimal=decimal,
                    na_values=_EMPTY,
                    keep_default_na=False,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                )
        except (ValueError, TypeError, OverflowError):
            return None

    def _may_be_short(self, data: bytes, rows: np.ndarray) -> bool:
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
        counts = np.diff(before, prepend=0)[: len(rows)] + (self.delimiter != " ")
        return len(counts) != len(rows) or bool((counts[rows] < self.needed).any())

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

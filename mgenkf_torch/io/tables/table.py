"""What every format is read into: named columns that know where each row came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.names import POSITION, bare, is_summary, matching, shown
from mgenkf_torch.io.tables.numbers import number, number_or_none
from mgenkf_torch.io.tables.options import TableOptions, axis_numbers, listed


@dataclass
class Table:
    """Cells are converted when their column is asked for, so a column of remarks does no harm."""

    label: str
    names: list[str]
    cells: pd.DataFrame
    options: TableOptions
    locate: Callable[[int], str]
    """Names a row for a message, such as `line 12`. It may be slow."""
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    named: bool = True
    """Without a header the columns are numbered from 0."""
    positions: dict[int, list[float]] = field(default_factory=dict)
    variables: dict[int, int] = field(default_factory=dict)
    unrolled: bool = False
    """An array of several dimensions, as a long table whose sensors keep the array's order."""
    value_column: int | None = None
    unused: set[int] = field(default_factory=set)
    """Columns of a wide table that are read only if they are asked for."""
    is_piv: bool = False

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.label}, {self.locate(int(row))}: {message}")

    def refuse(self, rows: np.ndarray, message: str) -> None:
        if rows.any():
            raise self.error(int(rows.argmax()), message)

    def column(self, index: int) -> pd.Series:
        return self.cells.iloc[:, index]

    def shown(self, columns: Iterable[int]) -> str:
        return shown([self.names[index] for index in columns])

    def drop_totals(self, key: int) -> None:
        """Last rows that have a word such as `Total` in the `key` column, or beside it if that is empty."""
        while len(self.cells) > 1:
            cell = self.column(key).iloc[-1]
            words = self.cells.iloc[-1].tolist() if pd.isna(cell) else [cell]
            if not (found := list(filter(is_summary, words))):
                break
            self.notes.append(f"The row '{found[0]}' ({self.locate(len(self.cells) - 1)}) is left out as a summary.")
            self.cells = self.cells.iloc[:-1].infer_objects()

    def find(self, name: Any) -> int:
        found = matching(self.names, name)
        require(found, f"{self.label} has no column '{name}'; choose from {shown(self.names)}")
        require(len(found) == 1, f"{self.label} has {len(found)} columns called '{name}'; rename all but one")
        return found[0]

    def role(self, option: str, usual: Sequence[str]) -> int | None:
        """The column that an option names, or else the one with a usual name."""
        given = getattr(self.options, option)
        if given is not None:
            return None if given is False else self.find(given)
        found = [index for index, name in enumerate(self.names) if bare(name) in usual]
        require(len(found) < 2, f"{self.label}: any of {self.shown(found)} could be the {option}; set {option}")
        return found[0] if found else None

    def position_columns(self) -> list[int]:
        if self.options.position_columns is not None:
            return [self.find(name) for name in listed(self.options.position_columns)]
        found = [self.role("position_columns", usual) for usual in (POSITION, ("y",), ("z",))]
        return [index for index in found if index is not None]

    def on_axes(self, positions: np.ndarray, columns: Sequence[int] = ()) -> np.ndarray:
        """Keep the coordinates that the `axes` option picks. A letter means the column of that name, if any."""
        if self.options.axes is None:
            return positions
        picks, letters = axis_numbers("axes", self.options.axes), [bare(self.names[index]) for index in columns]
        if letters and set(letters) <= set("xyz"):
            for place, axis in enumerate(listed(self.options.axes)):
                if isinstance(axis, str):
                    picks[place] = [*letters, axis.lower()].index(axis.lower())
        require(
            picks and max(picks) < positions.shape[1],
            f"axes is {self.options.axes!r}, but {self.label} has {positions.shape[1]} coordinates; pick among those",
        )
        return positions[:, picks]

    def coordinates(self, index: int) -> np.ndarray:
        """A column that must be complete: times and positions. Fill values do not apply to it."""
        values = self._numbers(index, ())
        self.refuse(np.isnan(values), f"column '{self.names[index]}' has no value; fill it in, or delete the row")
        return values

    def readings(self, index: int) -> np.ndarray:
        """A column with NaN for what is missing."""
        declared, kind = listed(self.options.missing), self.column(index).dtype
        values = self._numbers(index, [fill.strip().lower() for fill in declared if isinstance(fill, str)])
        fills = [number_or_none(fill, self.decimal) or number_or_none(fill) for fill in declared]
        if numeric := [fill for fill in fills if fill is not None]:
            # In single precision, -999.9 is stored as another number.
            stored = np.array(numeric, np.float32 if kind == np.float32 else np.float64)
            values = np.where(np.isin(values, stored), np.nan, values)
        return values

    def _numbers(self, index: int, missing_words: Sequence[str]) -> np.ndarray:
        cells, name = self.column(index), self.names[index]
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            codes, distinct = pd.factorize(cells)
            # The extra entry is for the code -1, an empty cell.
            parsed = np.full(len(distinct) + 1, np.nan)
            for code, cell in enumerate(distinct.tolist()):
                if str(cell).strip().lower() not in missing_words:
                    try:
                        parsed[code] = number(cell, self.decimal, self.options.decimal is not None)
                    except ValueError as error:
                        raise self.error(int((codes == code).argmax()), f"in column '{name}', {error}") from None
            values = parsed[codes]
        if {"inf", "-inf"} & set(missing_words):
            return np.where(np.isinf(values), np.nan, values)
        self.refuse(np.isinf(values), f"column '{name}' is infinite; correct it, or list 'inf' in missing")
        return values

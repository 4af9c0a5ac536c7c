"""The probe tables of a simulation that was restarted, as one history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mgenkf_torch.io.tables.table import Table


@dataclass
class _Run:
    """Rows of one table over which the clock does not go back."""

    number: int
    table: Table
    rows: np.ndarray
    times: np.ndarray

    def cells(self, first: float = -np.inf, last: float = np.inf) -> pd.DataFrame:
        rows = self.rows[(self.times >= first) & (self.times <= last)]
        return self.table.cells.iloc[rows].set_axis(self.table.names, axis=1).reset_index(drop=True)


def _runs(tables: Sequence[Table]) -> Iterator[tuple[Table, np.ndarray, np.ndarray]]:
    for table in tables:
        times = table.coordinates(0)
        for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < 0) + 1):
            yield table, rows, times[rows]


def _cut_at_restart(earlier: _Run, later: _Run) -> int:
    """Drops what `earlier` wrote from the restart on, unless both wrote the same. Returns how many rows."""
    start, stop = later.times[0], min(earlier.times[-1], later.times[-1])
    if earlier.cells(start, stop).equals(later.cells(start, stop)):
        return 0
    if later.number < earlier.number or start == earlier.times[0]:
        last = max(earlier, later, key=lambda run: run.number)
        raise last.table.error(
            last.rows[0], f"the clock goes back to {last.times[0]:g}, over the whole of another run; keep one of them"
        )
    kept = earlier.times < start
    earlier.rows, earlier.times = earlier.rows[kept], earlier.times[kept]
    return int((~kept).sum())


def joined(tables: Sequence[Table], label: str) -> Table:
    """`tables` are in the order in which they were written."""
    runs = sorted((_Run(number, *run) for number, run in enumerate(_runs(tables))), key=lambda run: run.times[0])
    if len(runs) == 1:
        return replace(tables[0], label=label)
    dropped, overlapping = 0, runs[:1]
    for later in runs[1:]:
        overlapping = [run for run in overlapping if run.times[-1] >= later.times[0]]
        dropped += sum(_cut_at_restart(run, later) for run in overlapping)
        overlapping.append(later)
    cells = pd.concat([run.cells() for run in runs], ignore_index=True)
    starts = np.cumsum([0, *(len(run.rows) for run in runs)])

    def locate(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        table = runs[index].table
        return f"{table.label}, " * (table.label != label) + table.locate(runs[index].rows[row - starts[index]])

    note = f"It joins {len(runs)} runs; rows left out because a restart replaces them: {dropped:,}."
    whole = Table(label, list(cells), cells, tables[0].options, locate, [note], tables[0].decimal)
    for table in tables:
        for index, position in table.positions.items():
            place = whole.names.index(table.names[index])
            whole.positions[place], whole.variables[place] = position, table.variables[index]
    found = {table.names[index] for table in tables for index in table.positions if index not in table.unused}
    whole.unused = {index for index in whole.positions if whole.names[index] not in found}
    return whole

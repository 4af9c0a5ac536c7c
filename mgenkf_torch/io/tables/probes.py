"""The output of OpenFOAM's `probes` function: scalars, vectors or tensors, joined over restarts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.layout import Line, lines_of
from mgenkf_torch.io.tables.names import matching, shown
from mgenkf_torch.io.tables.numbers import number_or_none
from mgenkf_torch.io.tables.options import AXES, TableOptions, axis_numbers
from mgenkf_torch.io.tables.rows import Rows, without_comments
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.text import read_text

_PROBE = re.compile(r"\s*#\s*probe\s+(\d+)\s*\(([^)]*)\)", re.I)
_OLD_AXIS = re.compile(r"\s*#\s*([xyz])((?:\s+[-+.\d]\S*)+)\s*$", re.I)
_RESTART = re.compile(r"#(?=[ \t]*(?:probe[ \t]+0[ \t]*\(|x[ \t]+[-+.\d]))", re.I)
# A probe outside the mesh reads -1e300, or -1e37 in single precision.
_NOT_FOUND = -1e36


def _locations(header: list[Line], label: str) -> dict[str, list[float]]:
    entries = [(line, match[1], match[2].split()) for line in header if (match := _PROBE.match(line.text))]
    old = {match[1].lower(): match[2].split() for line in header if (match := _OLD_AXIS.match(line.text))}
    if not entries and len(old) == 3:
        points = zip(*(old[axis] for axis in AXES), strict=False)
        entries = [(header[0], str(index), list(point)) for index, point in enumerate(points)]
    locations: dict[str, list[float]] = {}
    for line, name, cells in entries:
        point = [value for cell in cells if (value := number_or_none(cell)) is not None]
        require(
            len(cells) == len(point) == 3 and name not in locations,
            f"{label}, line {line.number}: probe {name} is repeated or has no position (x y z); correct the header",
        )
        locations[name] = point
    return locations


def _header(text: str, first_line: int = 1) -> list[Line]:
    return list(takewhile(lambda line: line.text.lstrip()[:1] in ("#", ""), lines_of(text, first_line)))


def _parts(text: str) -> Iterator[tuple[int, str]]:
    """Files that were joined end to end, each with its first line."""
    line = 1
    for start, stop in pairwise([0, *(match.start() for match in _RESTART.finditer(text)), len(text)]):
        yield line, text[start:stop]
        line += text.count("\n", start, stop)


def probe_table(text: str, label: str, options: TableOptions) -> Table | None:
    """`None` if the text is not a probe file."""
    header = "\n".join(line.text for line in _header(text))
    if not any(_locations(_header(part, line), label) for line, part in _parts(header)):
        return None
    return _history({label: text}, label, options)


def probe_folder(folder: Path, options: TableOptions) -> Table | None:
    """`postProcessing/probes`, which has a folder for each start time, and in that a file for each field."""
    starts = {path: time for path in folder.iterdir() if (time := number_or_none(path.name)) is not None}
    files = [file for start in sorted(starts, key=starts.__getitem__) for file in sorted(start.glob("[!.]*"))]
    if not files:
        return None
    fields = sorted({file.name.removesuffix(".gz") for file in files})
    found = range(len(fields)) if options.value_column is None else matching(fields, options.value_column)
    require(len(found) == 1, f"{folder}: which field is to be read? Set value_column to one of {shown(fields)}")
    files = [file for file in files if file.name.removesuffix(".gz") == fields[found[0]]]
    texts = {str(file): read_text(file, encoding=options.encoding)[0] for file in files}
    table = _history(texts, str(folder), replace(options, value_column=None))
    table.notes.insert(0, f"{folder} has the field {fields[found[0]]} in {len(files)} start folders.")
    return table


def _history(texts: Mapping[str, str], label: str, options: TableOptions) -> Table:
    tables: list[Table] = []
    known: dict[str, list[float]] = {}
    for file, text in texts.items():
        for line, part in _parts(text):
            table = _one_run(part, file, line, options, known)
            tables += [table] if table is not None and len(table.cells) else []
    require(tables, f"{label} has probes but no data; give the file of a run that has written some")
    table = _joined(tables, label)
    picked = "" if options.component is None else f", in component {options.component}"
    table.notes.insert(0, f"It holds {len(table.cells):,} rows of {len(known)} OpenFOAM probes{picked}.")
    if table.unused:
        table.notes.append(f"Not found in the mesh: {table.shown(sorted(table.unused))}.")
    return table


def _one_run(
    text: str, label: str, first_line: int, options: TableOptions, known: dict[str, list[float]]
) -> Table | None:
    """One header and its rows, if any. `known` gathers the probes' positions."""
    header = _header(text, first_line)
    body = without_comments(text[header[-1].offset + len(header[-1].text) + 1 :] if header else text)
    if not body.strip():
        return None
    locations, where = _locations(header, label), f"{label}, line {first_line}"
    require(locations, f"{where}: there is no header such as '# Probe 0 (x y z)'; give the output of probes")
    for name, point in locations.items():
        require(
            np.allclose(point, known.setdefault(name, point), rtol=1e-5, atol=0),
            f"{where}: from here on probe {name} is at {point}, not {known[name]}; "
            "give each place its own number, or read the runs one at a time",
        )
    lost = {match[1] for line in header if "not found" in line.text.lower() and (match := _PROBE.match(line.text))}
    first = next(lines_of(body)).text
    bracket = re.search(r"\(([^)]*)\)", first)
    size = max(1, len(bracket[1].split())) if bracket else 1
    components = axis_numbers("component", options.component) or ([0] if size == 1 else [])
    require(
        components and max(components) < size,
        f"{label} has {size} components per probe; set component to a number from 0 to {size - 1} (x, y, z are 0 to 2)",
    )
    first_line += len(header)
    if bracket and not body.rstrip().endswith(")"):
        line = first_line + body.rstrip().count("\n")
        raise InputError(f"{label}, line {line}: the row is cut short; complete or delete it")
    # With `includeOutOfBounds false`, a probe that was not found has no column.
    omitted = (first.count("(") or len(first.split()) - 1) == len(locations) - len(lost)
    written = {name: place for place, name in enumerate(name for name in locations if not (omitted and name in lost))}
    width = 1 + size * len(written)
    rows = Rows(body.replace("(", " ").replace(")", " "), label, first_line, " ", width, width)
    frame = rows.parse(options.decimal or ".")
    table = Table(label, ["time"], frame, options, lambda row: rows.line_of(frame.index[row]), [], options.decimal)
    kept = [0]
    for variable, component in enumerate(components):
        suffix = "" if len(components) == 1 else f".{AXES[component] if size == 3 else component}"
        for name in locations:
            table.positions[len(kept)], table.variables[len(kept)] = known[name], variable
            table.unused |= {len(kept)} if name in lost else set()
            table.names.append(name + suffix)
            # A column that the frame lacks comes out empty.
            kept.append(width + len(kept) if name in lost else 1 + written[name] * size + component)
    table.cells = frame.reindex(columns=kept)
    outside = table.cells.select_dtypes("float") < _NOT_FOUND
    if outside.any(axis=None):
        table.cells = table.cells.mask(outside.reindex(columns=kept, fill_value=False))
    return table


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


def _joined(tables: Sequence[Table], label: str) -> Table:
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

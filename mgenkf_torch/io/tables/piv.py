"""A folder of PIV frames, or a single one, as a long table of time, position and velocity."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.tables.delimited import delimited_table
from mgenkf_torch.io.tables.names import shown
from mgenkf_torch.io.tables.options import AXES, TableOptions
from mgenkf_torch.io.tables.piv_frame import frame_of
from mgenkf_torch.io.tables.piv_headers import Header, split_header
from mgenkf_torch.io.tables.table import Table
from mgenkf_torch.io.text import read_text
from mgenkf_torch.numerics.space import checked_domain

_NUMBER = re.compile(r"[0-9]+")
_NOT_FOR_FRAMES = ("time_column", "time_format", "day_first", "position_columns", "sensor_column")


def text_table(text: str, label: str, options: TableOptions, is_frame: Callable[[Table], bool] | None) -> Table:
    """A frame or a delimited table. See `open_table` for `is_frame`."""
    require(options.files is None, f"files picks frames from a folder, and {label} is a file; drop it")
    declared = bool(options.for_frames)
    header, body = split_header(text, label, declared) if declared or is_frame else (Header(), text)
    table = delimited_table(body, label, options)
    if header.names or declared or (is_frame and is_frame(table)):
        return _joined(label, [(table, header)], options)
    return table


def frame_folder(folder: Path, options: TableOptions) -> Table:
    def opened(path: Path) -> tuple[Table, Header]:
        header, body = split_header(read_text(path, encoding=options.encoding)[0], str(path), declared=True)
        return delimited_table(body, str(path), options), header

    paths = sorted(_series(folder, options.files), key=lambda path: _numbers(path.name))
    table = _joined(str(folder), map(opened, paths), options)
    table.notes.insert(0, f"{folder} has {len(paths):,} files, from {paths[0].name} to {paths[-1].name}. Of the first:")
    return table


def _numbers(name: str) -> list[int]:
    return list(map(int, _NUMBER.findall(name)))


def _series(folder: Path, pattern: str | None) -> list[Path]:
    """The files whose names differ only in their numbers."""
    series = defaultdict(list)
    for path in sorted(folder.glob("[!.]*")):
        if path.is_file() and _NUMBER.search(path.stem) and fnmatch(path.name, pattern or "*"):
            series[_NUMBER.sub("*", path.name.lower().removesuffix(".gz"))].append(path)
    require(
        series,
        f"{folder} is a directory without numbered files{f' that match {pattern}' * bool(pattern)}; give a file in "
        "it, a folder of PIV frames, or OpenFOAM's folder of probes that holds 0, 0.5, ...",
    )
    kinds = shown([_NUMBER.sub("*", paths[0].name) for paths in series.values()])
    require(len(series) == 1, f"{folder}: which files are the frames? Set files to a pattern, such as one of {kinds}")
    return next(iter(series.values()))


def _counts(label: str, names: list[str]) -> np.ndarray:
    """How far each file's number is past the first. A frame that was left out then leaves a gap in time."""
    numbers = np.array([_numbers(name) for name in names], dtype=object)
    counts = (numbers - numbers[0]).astype(float)
    counts = counts[:, counts.any(0)]
    # In 0.5 and 0.25, the digits after the point are no count.
    decimals = {len("".join(re.findall(r"\d[.,](\d+)", name))) for name in names}
    require(
        counts.size and (counts == counts[:, :1]).all() and np.diff(counts[:, 0]).all() and len(decimals) == 1,
        f"{label}: the names {shown(names, 3)} do not count the frames with one whole number; "
        "set files to a pattern that picks one run, or number the files",
    )
    return counts[:, 0]


def _cropped(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    if table.options.region is None:
        return frame
    points, unusable = frame.filter(AXES).to_numpy(), f"region is {table.options.region!r}; give [start, stop] per axis"
    try:
        region = checked_domain(table.options.region)
    except (InputError, TypeError, ValueError):
        raise InputError(unusable) from None
    require(1 < len(region) <= points.shape[1], unusable)
    # Converting the unit may round a vector on the region's side out of it.
    points, slack = points[:, : len(region)], 1e-10 * np.ptp(region, axis=1)
    inside = ((points >= region[:, 0] - slack) & (points <= region[:, 1] + slack)).all(1)
    require(inside.any(), f"{table.label} has no vectors in the region {region.tolist()}; give it in metres")
    return frame[inside]


def _timed(label: str, frames: list[pd.DataFrame], names: list[str], rate: float | None) -> str:
    """Gives each frame its time, and says how."""
    own = [frame["time"].iloc[0] for frame in frames if "time" in frame]
    if rate is None and len(set(own)) == len(frames):
        return "Times are those in the files."
    require(rate or len(frames) == 1, f"{label}: its frames have no times of their own; set frame_rate, in Hz")
    require(
        all(frame["time"].nunique() == 1 for frame in frames if "time" in frame),
        f"{label} has several times in one file; drop frame_rate",
    )
    counts = _counts(label, names) if len(frames) > 1 else np.zeros(1)
    for frame, count in zip(frames, counts, strict=True):
        frame["time"] = count / (rate or 1)
    steps = shown([f"{step:g}" for step in np.unique(np.diff(counts))])
    return "The first frame is at t = 0." + f" The files' numbers step by {steps}, at {rate} a second." * bool(steps)


def _joined(label: str, files: Iterable[tuple[Table, Header]], options: TableOptions) -> Table:
    for option in _NOT_FOR_FRAMES:
        require(getattr(options, option) is None, f"{option} is not for PIV frames such as {label}; drop it")
    frames, labels, notes = [], [], list[str]()
    for table, header in files:
        frames.append(_cropped(frame_of(table, header), table))
        labels.append(Path(table.label).name)
        notes = notes or table.notes
        require(
            set(frames[-1]) - {"time"} == set(frames[0]) - {"time"},
            f"{table.label} has other columns than {labels[0]}; export all frames alike",
        )
    notes.append(_timed(label, frames, labels, options.frame_rate))
    starts, cells = np.cumsum([0, *map(len, frames)]), pd.concat(frames)
    # Planar exports fill the third axis with zeros.
    if not any(cells[name].any() for name in ("z", "w") if name in cells):
        cells = cells.drop(columns=["z", "w", "w_std"], errors="ignore")
    window = ", ".join(f"{axis} {cells[axis].min():.10g} to {cells[axis].max():.10g}" for axis in AXES if axis in cells)
    notes.append(f"The window is {window} m. Invalid vectors: {cells['u'].isna().sum():,} of {len(cells):,}.")
    if zeros := ((cells["u"] == 0) | (cells["v"] == 0)).sum():
        notes.append(f"Vectors kept with a component of exactly 0: {zeros:,}. If that marks a gap, list 0 in missing.")

    def locate(row: int) -> str:
        file = int(np.searchsorted(starts, row, "right")) - 1
        return f"vector {cells.index[row] + 1} of {labels[file]}"

    applied = replace(options, missing=(), error_column=None)
    return Table(label, list(cells.columns), cells, applied, locate, notes, is_piv=True)

"""What a table cannot say about itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from numbers import Real
from typing import Any

from mgenkf_torch.errors import require, require_positive

AXES = ("x", "y", "z")
_FOR_FRAMES = ("files", "frame_rate", "length_unit", "velocity_unit", "flip", "frame_columns", "region")


def listed(value: Any) -> list[Any]:
    """Where a list is expected, one item may stand alone."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def axis_numbers(option: str, value: Any) -> list[int]:
    items = [AXES.index(item.lower()) if str(item).lower() in AXES else item for item in listed(value)]
    items = [int(item) if isinstance(item, str) and item.isdecimal() else item for item in items]
    require(
        all(type(item) is int and item >= 0 for item in items) and len(set(items)) == len(items),
        f"{option} is {value!r}; give x, y, z or a number from 0, or a list of them, each once",
    )
    return items


@dataclass(frozen=True)
class TableOptions:
    """The keywords that all readers share. `None` means: detect it, and refuse to guess."""

    time_column: str | int | bool | None = None
    """`False` for steady readings, which all get the time 0."""
    time_origin: str | date | None = None
    """The date-time that is t = 0. It has no default, so that two files never get different ones unasked."""
    time_format: str | None = None
    """A `strptime` pattern, or `number` for numbers that look like dates or already count from `time_origin`."""
    day_first: bool | None = None
    missing: Sequence[float | str] | float | str = ()
    encoding: str | None = None
    delimiter: str | None = None
    """One character; a space stands for any run of white space."""
    decimal: str | None = None
    sheet: str | None = None
    """Of a workbook that has several."""
    position_columns: Sequence[str | int] | str | int | None = None
    value_column: Sequence[str] | str | int | None = None
    """Of a long table, a NetCDF variable, or a probed field. A list picks among a vector table's components."""
    error_column: str | int | bool | None = None
    """`False` leaves the file's errors unused."""
    sensor_column: str | int | None = None
    axes: Sequence[str | int] | str | int | None = None
    """Which of the file's coordinates the grid has."""
    component: Sequence[str | int] | str | int | None = None
    """Of vector probes. Several become the grid's variables 0, 1, ..."""
    files: str | None = None
    """This and the rest are for PIV frames. A pattern such as `B*.txt` that picks them from a folder."""
    frame_rate: float | None = None
    """How many of the numbers in the files' names pass in a second."""
    length_unit: str | float | None = None
    velocity_unit: str | float | None = None
    """What the files are in: a unit's name, or its size in metres and seconds."""
    flip: Sequence[str] | str | None = None
    """The positions and velocities to negate."""
    frame_columns: Sequence[str] | None = None
    region: Sequence[Sequence[float]] | None = None
    """`[start, stop]` in metres for each axis. The vectors outside it are left out."""

    @property
    def for_frames(self) -> list[str]:
        """The options given that only PIV frames take."""
        return [name for name in _FOR_FRAMES if getattr(self, name) is not None]

    def __post_init__(self) -> None:
        require(self.decimal in (None, ".", ","), f"decimal is {self.decimal!r}; give '.' or ','")
        require(
            self.delimiter is None
            or (isinstance(self.delimiter, str) and len(self.delimiter) == 1 and self.delimiter in ",;|:\t ~^&/"),
            f"delimiter is {self.delimiter!r}; give one character, such as ',', ';', a tab or a space",
        )
        require(self.day_first in (None, True, False), f"day_first is {self.day_first!r}; give true or false")
        require(self.time_column is not True, "time_column is true; give a column's name, or false for none")
        require(self.error_column is not True, "error_column is true; give a column's name, or false for none")
        require(
            all(isinstance(fill, str | Real) for fill in listed(self.missing)),
            f"missing is {self.missing!r}; give a list of numbers or words",
        )
        require(isinstance(self.files, str | None), f"files is {self.files!r}; give a pattern such as 'B*.txt'")
        if self.frame_rate is not None:
            require_positive("frame_rate", self.frame_rate)
        require(
            all(name in (*AXES, "u", "v", "w") for name in listed(self.flip)),
            f"flip is {self.flip!r}; give a list out of x, y, z, u, v and w, or [] for none",
        )
        axis_numbers("axes", self.axes)
        axis_numbers("component", self.component)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "TableOptions":
        known = [field.name for field in fields(cls)]
        for name in keywords:
            require(name in known, f"unknown option '{name}'; choose from {', '.join(known)}")
        return cls(**keywords)

"""Values at points, written as VTK's XML files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from xml.sax.saxutils import escape

import numpy as np

from mgenkf_torch.errors import InputError
from mgenkf_torch.io.atomic import replacing

Arrays = Mapping[str, np.ndarray]
"""Each is `(point,)` or `(point, 3)`."""


def pyevtk() -> ModuleType:
    try:
        from pyevtk import vtk
    except ImportError:
        raise InputError("VTK files need pyevtk, which is not installed; run: pip install pyevtk") from None
    return vtk


def _write(stem: Path, kind: str, extent: dict, piece: dict, sections: Mapping[str, Arrays]) -> Path:
    file = pyevtk().VtkFile(str(stem), getattr(pyevtk(), kind))
    with file.xml.stream as stream:
        file.openGrid(**extent).openPiece(**piece)
        for section, arrays in sections.items():
            file.openElement(section)
            for name, values in arrays.items():
                file.addHeader(escape(name, {'"': "&quot;"}), values.dtype.name, len(values), values[0].size)
            file.closeElement(section)
        file.closePiece()
        file.closeGrid()
        for values in (values for arrays in sections.values() for values in arrays.values()):
            # pyevtk's own `appendData` packs the numbers one by one.
            file.appendHeader(values.dtype.name, len(values), values[0].size)
            stream.write(values.astype(values.dtype.name, copy=False).tobytes())
        file.save()
    return Path(file.getFileName())


def write_lattice(stem: Path, axes: Sequence[np.ndarray], arrays: Arrays) -> Path:
    """The points of one to three `axes`, the first varying fastest."""
    coordinates = dict(zip("xyz", [*axes, np.zeros(1), np.zeros(1)], strict=False))
    extent = {"start": (0, 0, 0), "end": [len(axis) - 1 for axis in coordinates.values()]}
    return _write(stem, "VtkRectilinearGrid", extent, extent, {"Coordinates": coordinates, "PointData": arrays})


def write_points(stem: Path, positions: np.ndarray, arrays: Arrays) -> Path:
    """Scattered `positions`, `(point, dimension)`. Each is also a cell, or ParaView would not draw it."""
    count, dimensions = positions.shape
    numbers, kinds = np.arange(count), np.full(count, pyevtk().VtkVertex.tid, np.uint8)
    sections: dict[str, Arrays] = {
        "Points": {"points": np.pad(positions, [(0, 0), (0, 3 - dimensions)])},
        "Cells": {"connectivity": numbers, "offsets": numbers + 1, "types": kinds},
        "PointData": arrays,
    }
    return _write(stem, "VtkUnstructuredGrid", {}, {"npoints": count, "ncells": count}, sections)


def write_series(path: Path, files: Sequence[Path], times: Sequence[float]) -> None:
    with replacing(path) as draft:
        group = pyevtk().VtkGroup(str(draft))
        with group.xml.stream:
            for file, time in zip(files, times, strict=True):
                group.addFile(str(file), time)
            group.save()
        # pyevtk adds the suffix to any name.
        Path(f"{draft}.pvd").replace(draft)

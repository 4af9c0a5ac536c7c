"""A run's fields as VTK time series, for ParaView."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.report import vtk_files
from mgenkf_torch.runs.directory import prepare
from mgenkf_torch.runs.result import Result, load_dataset

_LEVELS = ("coarse", "fine")
_OWN_FILES = [name for level in _LEVELS for name in (f"{level}.pvd", f"{level}/{level}_[0-9]*.vt[ru]")]


@dataclass(frozen=True)
class _Level:
    """One grid or mesh, and the fields on it."""

    name: str
    axes: list[str]
    fields: xr.Dataset
    positions: np.ndarray | None


def _solid_on(dataset: xr.Dataset, axes: Sequence[str]) -> xr.Variable:
    """Results hold the mask of the finest grid only."""
    solid = dataset["solid"]
    share = solid.astype(float).interp({own: dataset[axis].values for own, axis in zip(solid.dims, axes, strict=True)})
    return xr.Variable(axes, (share.values >= 0.5).astype(solid.dtype))


def _in_space(positions: xr.DataArray) -> np.ndarray:
    """A case's plane mesh goes back to where the case has it."""
    if "plane" not in positions.attrs:
        return positions.values
    points = np.tile(positions.attrs["plane"], (len(positions), 1))
    points[:, np.isnan(points[0])] = positions.values
    return points


def _levels(dataset: xr.Dataset) -> Iterator[_Level]:
    for name in _LEVELS:
        axes = [axis for stem in ("x", "y", "z", "w", "cell") if (axis := f"{stem}_{name}") in dataset.dims]
        places = f"position_{name}"
        keys = [key for key, each in dataset.items() if axes and set(axes) <= set(each.dims)]
        keys = [key for key in keys if key not in (places, f"corners_{name}")]
        if not set(keys) - {"solid", f"volume_{name}"}:
            continue
        scattered, fields = f"cell_{name}" in axes, dataset[keys]
        require(not scattered or places in dataset, f"the results lack {places}, the cells' centres; repeat the run")
        if "solid" in dataset and "solid" not in fields and not scattered and dataset["solid"].ndim == len(axes):
            fields = fields.assign(solid=_solid_on(dataset, axes))
        positions = _in_space(dataset[places].transpose(*axes, ...)) if scattered else None
        dimensions = len(axes) if positions is None else positions.shape[1]
        require(dimensions <= 3, f"VTK holds three dimensions, not {dimensions}; use xarray on results.nc")
        yield _Level(name, axes, fields, positions)


def _vectors(labels: Sequence[str]) -> dict[str, list[str]]:
    """The variables that are one vector's components: `u`, `v`, `w`, or such as `Ux`, `Uy`, `Uz`."""
    candidates = {"velocity": ["u", "v", "w"]}
    for match in filter(None, (re.fullmatch(r"((.+?)[_.]?)x", label) for label in labels)):
        candidates[match[2]] = [match[1] + axis for axis in "xyz"]
    return {name: parts for name, parts in candidates.items() if len({*parts} & {*labels}) > 1}


def _point_arrays(name: str, field: xr.DataArray, axes: Sequence[str]) -> dict[str, np.ndarray]:
    """One array for each vector or label along the axes that are not those of space."""
    others = [axis for axis in field.dims if axis not in axes]
    if not others:
        values = field.transpose(*axes).values.ravel("F")
        return {name: values.astype(np.uint8) if values.dtype == bool else values}
    axis = next((each for each in others if each != "variable"), "variable")
    labels = [str(label) for label in field[axis].values]
    arrays: dict[str, np.ndarray] = {}
    for index, label in enumerate(labels):
        arrays |= _point_arrays(f"{name}_{label}", field.isel({axis: index}), axes)
    for vector, parts in _vectors(labels).items() if axis == "variable" else ():
        zero = np.zeros_like(next(iter(arrays.values())))
        arrays[f"{name}_{vector}"] = np.stack([arrays.pop(f"{name}_{part}", zero) for part in parts], -1)
    return arrays


def _write_level(level: _Level, times: Sequence[float], out: Path) -> Path:
    (out / level.name).mkdir(exist_ok=True)
    files = []
    for step in range(len(times)):
        arrays: dict[str, np.ndarray] = {}
        for name, field in level.fields.isel(time=step, missing_dims="ignore").items():
            arrays |= _point_arrays(str(name), field, level.axes)
        stem = out / level.name / f"{level.name}_{step:05d}"
        if level.positions is None:
            files.append(vtk_files.write_lattice(stem, [level.fields[axis].values for axis in level.axes], arrays))
        else:
            files.append(vtk_files.write_points(stem, level.positions, arrays))
    vtk_files.write_series(series := out / f"{level.name}.pvd", files, times)
    return series


def export(run: str | Path | Result, out: str | Path | None = None, *, overwrite: bool = False) -> list[Path]:
    """Write every field of a run as a VTK time series, as `mgenkf export` does. Returns each grid's `.pvd` file.

    `run` is a directory with a `results.nc`, that file, or a `Result`. `out` defaults to `vtk` beside the file.
    """
    vtk_files.pyevtk()
    if isinstance(run, Result):
        if out is None:
            raise InputError("a Result has no directory of its own; give out")
        dataset = run.dataset
    else:
        require(isinstance(run, str | Path), f"run is a {type(run).__name__}; give a run's directory, or a Result")
        path = Path(run) if Path(run).is_file() else Path(run) / "results.nc"
        dataset, out = load_dataset(path), path.parent / "vtk" if out is None else out
    levels = list(_levels(dataset))
    require(levels, "the results hold no fields; give a run that got past its first reading, or one run of a sweep")
    times = np.atleast_1d(dataset["time"]).tolist() if "time" in dataset.variables else [0.0]
    prepare(Path(out), overwrite, _OWN_FILES)
    return [_write_level(level, times, Path(out)) for level in levels]

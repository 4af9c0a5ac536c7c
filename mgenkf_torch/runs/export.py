"""A run's fields as VTK time series, for ParaView."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.versions import check_version
from mgenkf_torch.report import vtk_files
from mgenkf_torch.runs.directory import prepare
from mgenkf_torch.runs.result import Result

_LEVELS = ("coarse", "fine")
_OWN_FILES = [name for level in _LEVELS for name in (f"{level}.pvd", f"{level}/{level}_[0-9]*.vt[ru]")]


@dataclass(frozen=True)
class _Level:
    """One grid or mesh, and the fields on it."""

    name: str
    axes: list[str]
    fields: xr.Dataset
    positions: np.ndarray | None

    @property
    def dimensions(self) -> int:
        return len(self.axes) if self.positions is None else self.positions.shape[1]


def _loaded(path: Path) -> xr.Dataset:
    require(path.is_file(), f"{path} does not exist; give the directory of a run, or of one run of a sweep")
    try:
        dataset = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it or repeat the run") from None
    check_version(dataset.attrs.get("format_version"), path)
    return dataset


def _solid_on(dataset: xr.Dataset, axes: Sequence[str]) -> xr.Variable:
    """Results hold the mask of the finest grid only."""
    solid = dataset["solid"]
    share = solid.astype(float).interp({own: dataset[axis].values for own, axis in zip(solid.dims, axes, strict=True)})
    return xr.Variable(axes, (share.values >= 0.5).astype(solid.dtype))


def _levels(dataset: xr.Dataset) -> Iterator[_Level]:
    for name in _LEVELS:
        axes = [axis for stem in ("x", "y", "z", "w", "cell") if (axis := f"{stem}_{name}") in dataset.dims]
        places = f"position_{name}"
        keys = [key for key, each in dataset.items() if axes and set(axes) <= set(each.dims) and key != places]
        if not set(keys) - {"solid"}:
            continue
        scattered, fields = f"cell_{name}" in axes, dataset[keys]
        require(not scattered or places in dataset, f"the results lack {places}, the cells' centres; repeat the run")
        if "solid" in dataset and "solid" not in fields and not scattered and dataset["solid"].ndim == len(axes):
            fields = fields.assign(solid=_solid_on(dataset, axes))
        level = _Level(name, axes, fields, dataset[places].transpose(*axes, ...).values if scattered else None)
        require(level.dimensions <= 3, f"VTK holds three dimensions, not {level.dimensions}; use xarray on results.nc")
        yield level


def _vectors(labels: Sequence[str]) -> dict[str, list[str]]:
    """The variables that are one vector's components: `u`, `v`, `w`, or such as `Ux`, `Uy`, `Uz`."""
    candidates = {"velocity": ["u", "v", "w"]}
    for match in filter(None, (re.fullmatch(r"((.+?)[_.]?)x", label) for label in labels)):
        candidates[match[2]] = [match[1] + axis for axis in "xyz"]
    present = {name: list(itertools.takewhile(labels.__contains__, parts)) for name, parts in candidates.items()}
    return {name: parts for name, parts in present.items() if len(parts) > 1}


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
        components = np.stack([arrays.pop(f"{name}_{part}") for part in parts], -1)
        arrays[f"{name}_{vector}"] = np.pad(components, [(0, 0), (0, 3 - len(parts))])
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
        dataset, out = _loaded(path), path.parent / "vtk" if out is None else out
    levels = list(_levels(dataset))
    require(levels, "the results hold no fields; give a run that got past its first reading, or one run of a sweep")
    times = np.atleast_1d(dataset["time"]).tolist() if "time" in dataset.variables else [0.0]
    prepare(Path(out), overwrite, _OWN_FILES)
    return [_write_level(level, times, Path(out)) for level in levels]

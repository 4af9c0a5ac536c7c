"""What a finished run gives back, and how it is stored."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.atomic import replacing, write_json
from mgenkf_torch.io.versions import check_version


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        try:
            dataset.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:
            raise OSError(f"cannot write {path} ({error}); the disk may be full") from None


@dataclass(frozen=True)
class Result:
    """`summary` is the content of `summary.json`, and `dataset` that of `results.nc`."""

    summary: dict[str, Any]
    dataset: xr.Dataset

    def save(self, directory: str | Path, *, figures: bool = True) -> None:
        """Write `results.nc`, `summary.json` and the figures."""
        directory = Path(directory)
        directory.mkdir(parents=True, exist_ok=True)
        write_dataset(self.dataset, directory / "results.nc")
        write_json(directory / "summary.json", self.summary)
        if figures and {"time", "iteration"} & set(self.dataset.dims) and "experiment" not in self.dataset.dims:
            from mgenkf_torch.report.figures import save_figures

            save_figures(self.dataset, directory / "figures")

    @classmethod
    def load(cls, directory: str | Path) -> "Result":
        """Open the directory of a run, a calibration or a forecast."""
        return cls(load_summary(Path(directory)), load_dataset(Path(directory) / "results.nc"))


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    require(path.is_file(), f"{path} does not exist; give the directory of a finished run, or of one run of a sweep")
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it or repeat the run") from None


def load_dataset(path: Path) -> xr.Dataset:
    with _reading(path):
        dataset = xr.load_dataset(path, engine="netcdf4")
    check_version(dataset.attrs.get("format_version"), path)
    return dataset


def load_summary(directory: Path) -> dict[str, Any]:
    path = directory / "summary.json"
    with _reading(path):
        summary = json.loads(path.read_text(encoding="utf-8"))
    check_version(summary.get("format_version") if isinstance(summary, dict) else None, path)
    return summary

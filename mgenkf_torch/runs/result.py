"""What a finished run gives back, and how it is stored."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from mgenkf_torch.config.yaml_text import parse_yaml
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.atomic import replacing, write_json, write_text
from mgenkf_torch.io.versions import check_version
from mgenkf_torch.laws.learned import LearnedLaw, stored_law
from mgenkf_torch.runs.directory import PAGE_FILE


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
    _directory: Path | None = field(default=None, repr=False, compare=False)

    @property
    def _has_figures(self) -> bool:
        drawn = self._is_prediction or bool({"time", "iteration"} & set(self.dataset.dims))
        return drawn and "experiment" not in self.dataset.dims

    @property
    def _is_prediction(self) -> bool:
        return self.dataset.attrs.get("kind") == "prediction"

    def _images(self, directory: Path | None = None) -> dict[str, bytes]:
        """The figures as PNG files, which are also written to a `directory`."""
        from mgenkf_torch.report.figures import _as_png, drawn_figures, save_figures
        from mgenkf_torch.report.prediction_figures import prediction_figures

        if not self._is_prediction:
            return save_figures(self.dataset, directory) if directory else drawn_figures(self.dataset)[0]
        images = {name: _as_png(figure) for name, figure in prediction_figures(self.dataset).items()}
        for name, content in images.items() if directory else ():
            assert directory is not None
            directory.mkdir(exist_ok=True)
            (directory / f"{name}.png").write_bytes(content)
        return images

    def law(self, name: str | None = None) -> LearnedLaw:
        """An estimated law as a `torch.nn.Module`, with `band`, `as_prior` and `save`. Of several, `name` one."""
        return stored_law(self.dataset, name)

    def save(self, directory: str | Path, *, figures: bool = True) -> None:
        """Write `results.nc` and `summary.json`, and with `figures` those and `report.html`."""
        directory = Path(directory)
        directory.mkdir(parents=True, exist_ok=True)
        write_dataset(self.dataset, directory / "results.nc")
        write_json(directory / "summary.json", self.summary)
        # It would give the verdict of the run before it was resumed.
        (directory / PAGE_FILE).unlink(missing_ok=True)
        if figures and self._has_figures:
            self._write_page(directory / PAGE_FILE, self._images(directory / "figures"), self._directory or directory)

    def report(self, path: str | Path) -> Path:
        """Write the self-contained page, as `mgenkf report` does: to a file, or as `report.html` into a directory."""
        path = Path(path, PAGE_FILE) if Path(path).is_dir() else Path(path)
        require(path.suffix.lower() in (".html", ".htm"), f"{path} is neither a directory nor named *.html; give one")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._write_page(path, self._images() if self._has_figures else {}, self._directory)
        return path

    def _write_page(self, path: Path, images: dict[str, bytes], directory: Path | None) -> None:
        from mgenkf_torch.report.page import page
        from mgenkf_torch.report.settings import kind_of

        directory = directory and directory.resolve()
        if directory and directory.name == kind_of(self.summary, self.dataset) == "forecast":
            directory = directory.parent
        keys, name = (_stored_keys(directory), directory.name) if directory else ({}, "")
        name = directory.parent.name if directory and self._is_prediction and name == "prediction" else name
        write_text(path, page(self.summary, self.dataset, images, keys, name))

    @classmethod
    def load(cls, directory: str | Path) -> "Result":
        """Open the directory of a run, a calibration, a prediction or a forecast."""
        directory = Path(directory)
        return cls(load_summary(directory), load_dataset(directory / "results.nc"), directory.resolve())


def _stored_keys(directory: Path) -> dict[str, Any]:
    """Unchecked, as a page needs none of the files that they name. A `config.yaml` may also be the user's own."""
    path = directory / "config.yaml"
    try:
        keys = parse_yaml(path.read_text(encoding="utf-8"), str(path))
    except (InputError, OSError, ValueError):
        return {}
    return keys if isinstance(keys, dict) and {"format_version", "observations"} <= set(keys) else {}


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

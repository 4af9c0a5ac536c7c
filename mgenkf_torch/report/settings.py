"""What was run, in short: from the results themselves, and from the experiment's keys where there are any."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.report.panels import dated, when

_MOST_NAMED = 12
_FOLDERS = re.compile(r"""(?<![^\s'"(=\[,])(?:[A-Za-z]:\\|~?/)(?:[^\s/\\'",;]+(?: [^\s/\\'",;:]+)?[/\\])+""")


def without_folders(text: str) -> str:
    """A machine's paths mean nothing to a colleague, and may tell what they should not."""
    return _FOLDERS.sub("…/", text)


def kind_of(summary: Mapping[str, Any], dataset: xr.Dataset) -> str:
    if dataset.attrs.get("kind") == "prediction":
        return "prediction"
    if "method" in summary:
        return "calibration"
    return "forecast" if "time" in dataset.dims and "crps" not in dataset else "run"


def _some(names: Any) -> str:
    names = list(map(str, names))
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)


def _file(path: Any) -> str:
    return re.split(r"[/\\]", str(path))[-1]


def _numbers(section: Mapping[str, Any]) -> str:
    stated = {
        key: value for key, value in section.items() if isinstance(value, str | int | float) and value is not False
    }
    return ", ".join(
        f"{key} {value:.6g}"
        if type(value) is float
        else f"{key} {_file(value) if key == 'file' else without_folders(str(value))}"
        for key, value in stated.items()
    )


def _of_keys(keys: Mapping[str, Any], kind: str) -> Iterator[tuple[str, str]]:
    def section(name: str) -> dict[str, Any]:
        return dict(keys[name]) if isinstance(keys.get(name), Mapping) else {}

    equation = {key: value for key, value in section("equation").items() if value}
    if (name := equation.pop("name", "external")) != "external":
        yield "Equation", f"{_file(name)} ({_numbers(equation)})".removesuffix(" ()")
    for level in ("fine", "coarse"):
        for key, label in (("openfoam", "OpenFOAM case"), ("program", "program in"), ("function", "function")):
            if path := section(level).get(key):
                factor = section(level).get("coarsen", 1)
                yield (
                    f"{level.capitalize()} model",
                    f"{label} {_file(path)}" + f", coarsened by {factor}".removesuffix(".0") * (factor != 1),
                )
    observations = section("observations")
    source = observations.get("file") or keys.get("data") or "the experiment's file"
    origin = "a twin: they were made by a simulation whose truth is known" if keys.get("twin") else _file(source)
    std = observations.get("std")
    yield "Readings from", origin + (f"; std {std:g}" if isinstance(std, int | float) else "")
    for name, prior in list(section("parameters").items())[:_MOST_NAMED]:
        if isinstance(prior, Mapping):
            stated = _numbers({key: value for key, value in prior.items() if key != "walk" or value})
            yield f"Prior of {name}", stated.removeprefix("prior ")
    if kind != "calibration":
        yield (
            "Filter",
            _numbers({"kind": keys.get("filter"), "analysis": section("outer").get("analysis")}).removeprefix("kind "),
        )
    if correction := section("correction").get("file"):
        yield "Stored correction", _file(correction)
    yield "Seed", str(keys.get("seed", 0))


def _of_results(summary: Mapping[str, Any], dataset: xr.Dataset, kind: str) -> Iterator[tuple[str, str]]:
    for level in ("fine", "coarse"):
        counts = [f"{size:,}" for axis in ("x", "y", "z", "w") if (size := dataset.sizes.get(f"{axis}_{level}"))]
        cells = dataset.sizes.get(f"cell_{level}")
        if counts or cells:
            label = f"{level.capitalize()} grid" if {"x_fine", "cell_fine"} & set(dataset.dims) else "Grid"
            yield label, f"a mesh of {cells:,} cells" if cells else f"{' × '.join(counts)} points"
    if "sensor" in dataset.dims:
        names = dataset.get("sensor_name", dataset["sensor"]).values.astype(str).tolist()
        numbered = names == list(map(str, range(len(names))))
        yield "Sensors", f"{len(names):,}" + f": {_some(names)}" * (not numbered)
    if "held_sensor" in dataset.dims:
        yield "Held out", _some(dataset["held_sensor"].values)
    if "cycle_time" in dataset.dims:
        times = dated(dataset)["cycle_time"].values
        span = f"{len(times):,}, from {when(times[0])} to {when(times[-1])}" if len(times) > 1 else when(times[0])
        yield "Times" + " of the readings" * (kind in ("run", "calibration")), span
    if members := summary.get("members") or max(0, dataset.sizes.get("rank", 0) - 1):
        yield "Ensemble", f"{members:,} members"
    if kind == "prediction" and summary["fine_runs"]:
        yield "Fine runs", f"{summary['fine_runs']:,}, with the members on a coarse model"
    if "method" in summary:
        counts = [f"{key.replace('_', ' ')}: {summary[key]:,}" for key in ("iterations", "ensemble_runs", "fine_runs")]
        yield "Method", "; ".join([summary["method"], *counts])
    if "seconds" in summary:
        yield "Computing time", f"{np.format_float_positional(summary['seconds'], 3, fractional=False, trim='-')} s"


def settings_in_short(
    summary: Mapping[str, Any], dataset: xr.Dataset, keys: Mapping[str, Any]
) -> list[tuple[str, str]]:
    kind = kind_of(summary, dataset)
    return [*(_of_keys(keys, kind) if keys else ()), *_of_results(summary, dataset, kind)]

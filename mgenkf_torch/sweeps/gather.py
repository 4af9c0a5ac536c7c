"""A sweep's runs as one labelled dataset, and as a table with confidence intervals."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.report.events import plain_tag
from mgenkf_torch.runs.result import Result

_FIGURES = ("spread", "chi_square", "replaced_members", "seconds", "ensemble_runs", "fine_runs")
_FIGURES_BY_NAME = {
    "parameters": ("mean", "std", "error"),
    "fields": ("rmse", "coverage"),
    "laws": ("rmse", "coverage"),
    "held_out": ("coarse", "fine"),
}
_HISTORIES = ("parameter_mean", "parameter_std", "rmse_coarse", "rmse_fine", "spread")


def figures_of(summary: Mapping[str, Any]) -> dict[str, float]:
    """A summary's numbers under dotted names."""
    figures: dict[str, float] = {}
    for section, keys in _FIGURES_BY_NAME.items():
        for name, entry in summary.get(section, {}).items():
            figures |= {f"{section}.{plain_tag(name)}.{key}": entry[key] for key in keys if key in entry}
    figures |= {
        f"{key}.{level}": each for key in ("rmse", "relative_rmse") for level, each in summary.get(key, {}).items()
    }
    return figures | {key: summary[key] for key in _FIGURES if key in summary}


def label(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _axis_name(key: str) -> str:
    return ".".join(map(plain_tag, key.split(".")))


def sweep_dataset(axes: Mapping[str, Sequence[Any]], results: Sequence[Result]) -> xr.Dataset:
    """One axis per swept key. A failed run has NaN, and its cause in `failure`."""
    names, shape = [_axis_name(key) for key in axes], [len(values) for values in axes.values()]
    coordinates: dict[Any, Any] = {
        name: list(values) if all(type(value) in (int, float) for value in values) else [label(each) for each in values]
        for name, values in zip(names, axes.values(), strict=True)
    }
    failures = [result.summary.get("failure", "") for result in results]
    figures = [{} if failure else figures_of(result.summary) for result, failure in zip(results, failures, strict=True)]
    variables: dict[str, Any] = {"failure": (names, np.reshape(failures, shape))}
    for key in dict.fromkeys(key for each in figures for key in each):
        # A prior's mean may be an axis under the very name of the estimate.
        name = f"result.{key}" if key in names else key
        variables[name] = (names, np.reshape([each.get(key, np.nan) for each in figures], shape))
    for key in _HISTORIES:
        histories = [
            None if failure else result.dataset.get(key) for result, failure in zip(results, failures, strict=True)
        ]
        present = [each for each in histories if each is not None]
        if present and all(each.coords.equals(present[0].coords) for each in present):
            values = np.array(
                [np.full(present[0].shape, np.nan) if each is None else each.values for each in histories]
            )
            variables[f"{key}_history"] = ([*names, *present[0].dims], values.reshape(*shape, *present[0].shape))
            coordinates |= present[0].coords
    return xr.Dataset(variables, coordinates, attrs={"format_version": FORMAT_VERSION})


def sweep_table(dataset: xr.Dataset) -> tuple[list[str], list[list[Any]]]:
    """For each setting and figure, the mean over seeds and its 95% interval by Student's t."""
    keys, failed = [str(key) for key in dataset["failure"].dims[:-1]], dataset["failure"].values != ""
    rows: list[list[Any]] = []
    for index in np.ndindex(failed.shape[:-1]):
        setting = [dataset[key].values[place].item() for key, place in zip(keys, index, strict=True)]
        for name, variable in dataset.data_vars.items():
            if name == "failure" or variable.dims != dataset["failure"].dims:
                continue
            values = variable.values[index][~np.isnan(variable.values[index])]
            if count := len(values):
                half = scipy.special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5 if count > 1 else None
                limits = ["", ""] if half is None else [float(values.mean() - half), float(values.mean() + half)]
                rows.append([*setting, name, float(values.mean()), *limits, count])
        if failed[index].any():
            rows.append([*setting, "failed", "", "", "", int(failed[index].sum())])
    return [*keys, "figure", "mean", "95% from", "95% to", "runs"], rows


def csv_text(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def inert(cell: Any) -> Any:
        # A spreadsheet would run it as a formula.
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    text = io.StringIO()
    lines: list[list[Any]] = [[*header, "format_version"], *([*row, FORMAT_VERSION] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in line] for line in lines)
    return text.getvalue()

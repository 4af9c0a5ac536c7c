"""Estimated fields with their spread."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.cells import cells_of, space_axes
from mgenkf_torch.report.fields import field_names
from mgenkf_torch.report.maps import Compared, map_figures
from mgenkf_torch.report.panels import literal, panels
from mgenkf_torch.report.sensor_marks import SensorMarks
from mgenkf_torch.report.state_figures import curve, each_variable

Parts = dict[str, xr.DataArray]


def _estimates(dataset: xr.Dataset) -> dict[str, Parts]:
    found = {}
    for name in field_names(dataset):
        parts = ("mean", "std", "lower", "upper", "truth")
        found[name] = {part: dataset[key] for part in parts if (key := f"field_{part}_{name}") in dataset}
    for name, _, part in each_variable(dataset) if "initial_ensemble_mean" in dataset else ():
        mean = part.get("initial_fine_state", part["initial_ensemble_mean"])
        std = part.get("initial_fine_spread", part["initial_ensemble_spread"])
        found[f"initial {name}"] = {"mean": mean, "std": std, "lower": mean - 1.645 * std, "upper": mean + 1.645 * std}
    return found


def _as_curve(dataset: xr.Dataset, parts: Parts) -> Parts | None:
    """If the domain is a line, or the field varies along one axis only."""
    std, axes = parts["std"], space_axes(parts["std"])
    if len(axes) == 1:
        return parts if len(cells_of(dataset, std).bounds) == 1 else None
    uniform = [axis for axis in axes if np.allclose(std, std.isel({axis: [0]}).values, rtol=1e-9, atol=0)]
    if len(uniform) < len(axes) - 1:
        return None
    return {part: values.isel(dict.fromkeys(uniform[: len(axes) - 1], 0)) for part, values in parts.items()}


def _draw_curve(panel: Any, dataset: xr.Dataset, name: str, parts: Parts) -> None:
    curves, axis = {part: curve(dataset, values) for part, values in parts.items()}, str(parts["mean"].dims[0])
    panel.fill_between(*curves["lower"], curves["upper"][1], alpha=0.25, linewidth=0, label="90% band")
    panel.plot(*curves["mean"], label="estimate")
    if "truth" in curves:
        panel.plot(*curves["truth"], "k--", linewidth=1, label="truth")
    if dataset.sizes.get("dimension") == 1:
        marks = SensorMarks(dataset, 1)
        marks.name(panel, np.ones(len(marks.places), bool), None, None, np.array([10, 2.5]))
    panel.set(xlabel="x" if axis.startswith("cell") else axis[0], ylabel=literal(name))
    panel.legend()


def fields_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    estimates, figures = _estimates(dataset), dict[str, Figure]()
    curves = {name: line for name, parts in estimates.items() if (line := _as_curve(dataset, parts))}
    rows = [
        Compared(name, parts["mean"], parts.get("truth"), parts["std"])
        for name, parts in estimates.items()
        if name not in curves
    ]
    if rows:
        figures = map_figures(dataset, rows, "fields", "Estimated fields")
    if curves:
        figure, axes = panels(len(curves), width=11, height=3.2)
        for (panel,), (name, parts) in zip(axes, curves.items(), strict=True):
            _draw_curve(panel, dataset, name, parts)
        figures["profiles" if rows else "fields"] = figure
    return figures

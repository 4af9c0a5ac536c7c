"""Estimated fields with their spread."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.fields import field_names
from mgenkf_torch.report.panels import draw_plane, literal, panels

Parts = dict[str, xr.DataArray]


def _estimates(dataset: xr.Dataset) -> dict[str, Parts]:
    found = {}
    for name in field_names(dataset):
        parts = ("mean", "std", "lower", "upper", "truth")
        found[name] = {part: dataset[key] for part in parts if (key := f"field_{part}_{name}") in dataset}
    if "initial_ensemble_mean" in dataset:
        mean, std = dataset["initial_ensemble_mean"], dataset["initial_ensemble_spread"]
        parts_of = {"mean": mean, "std": std, "lower": mean - 1.645 * std, "upper": mean + 1.645 * std}
        for variable in mean["variable"].values if "variable" in mean.dims else [None]:
            own = {} if variable is None else {"variable": variable}
            label = "state" if variable is None else variable
            found[f"initial {label}"] = {key: each.sel(own) for key, each in parts_of.items()}
    return found


def _along_varying_axes(parts: Parts) -> Parts:
    std = parts["std"]
    uniform = [
        axis for axis in std.dims if std.ndim > 1 and np.allclose(std, std.isel({axis: [0]}).values, rtol=1e-9, atol=0)
    ]
    return {part: values.isel(dict.fromkeys(uniform[: std.ndim - 1], 0)) for part, values in parts.items()}


def _draw_line(panel: Any, name: str, parts: Parts) -> None:
    axis = parts["mean"].dims[0]
    places = parts["mean"][axis]
    panel.fill_between(places, parts["lower"], parts["upper"], alpha=0.25, linewidth=0, label="90% band")
    panel.plot(places, parts["mean"], label="mean")
    if "truth" in parts:
        panel.plot(places, parts["truth"], "k--", linewidth=1, label="truth")
    panel.set(xlabel=str(axis)[0], ylabel=literal(name))
    panel.legend()


def fields_figure(dataset: xr.Dataset) -> Figure | None:
    estimates = {name: _along_varying_axes(parts) for name, parts in _estimates(dataset).items()}
    if not estimates:
        return None
    figure, axes = panels(len(estimates), width=11, height=3.2)
    for (whole,), (name, parts) in zip(axes, estimates.items(), strict=True):
        if parts["mean"].ndim == 1 and "cell_coarse" not in parts["mean"].dims:
            _draw_line(whole, name, parts)
            continue
        shown = [part for part in ("truth", "mean", "std") if part in parts]
        ends = [float(end(parts[part])) for part in shown[:-1] for end in (np.min, np.max)]
        for place, part in zip(whole.get_subplotspec().subgridspec(1, len(shown)), shown, strict=True):
            style = {"cmap": "magma"} if part == "std" else {"vmin": min(ends), "vmax": max(ends)}
            panel = figure.add_subplot(place)
            draw_plane(panel, dataset, parts[part], f"{literal(name)}, {part}", **style)
            if part == "std" and dataset.sizes.get("dimension") == 2 and "sensor_position" in dataset:
                panel.plot(*dataset["sensor_position"].values.T, "c.", markersize=2)
        whole.remove()
    return figure

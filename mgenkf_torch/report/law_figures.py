"""Estimated laws: a curve with its band for one input, and slices and maps for more."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.laws.learned import law_names
from mgenkf_torch.report.laws import input_names, visited
from mgenkf_torch.report.panels import literal, panels

_PARTS = ("estimate", "lower", "upper", "truth")


def _parts(dataset: xr.Dataset, name: str) -> xr.Dataset:
    parts = xr.Dataset({part: dataset[key] for part in _PARTS if (key := f"law_{part}_{name}") in dataset})
    axes = parts["estimate"].dims
    parts["visited"] = axes, visited(dataset, name)
    return parts.rename(dict(zip(axes, input_names(dataset, name), strict=True)))


def _through_most_visited(parts: xr.Dataset, kept: list[Any]) -> tuple[xr.Dataset, str]:
    """The line or plane along the `kept` inputs with the most visited nodes, and among equals the most central."""
    others = [axis for axis in parts["estimate"].dims if axis not in kept]
    if not others:
        return parts, ""
    merit = parts["visited"].sum(kept)
    for axis in others:
        merit = merit - 0.1 * abs(parts[axis] - parts[axis].mean()) / np.ptp(parts[axis].values)
    cut = parts.isel(merit.argmax(others))
    return cut, "at " + ", ".join(f"{axis} = {float(cut[axis]):.3g}" for axis in others)


def _draw_curve(panel: Any, name: str, parts: xr.Dataset, axis: Any) -> None:
    line, where = _through_most_visited(parts, [axis])
    nodes, seen = line[axis].values, line["visited"].values
    panel.fill_between(nodes, line["lower"], line["upper"], alpha=0.3, linewidth=0, label="90% band")
    panel.plot(nodes, line["estimate"], label="estimate")
    if "truth" in line:
        panel.plot(nodes, line["truth"], "k--", linewidth=1, label="truth")
    if not seen.all():
        beside = ~seen | np.r_[~seen[1:], False] | np.r_[False, ~seen[:-1]]
        style = {"color": "0.5", "alpha": 0.18, "linewidth": 0, "transform": panel.get_xaxis_transform()}
        panel.fill_between(nodes, 0, 1, where=beside, label="not visited", **style)
    # The band where nothing was seen would flatten the rest.
    shown = np.concatenate([line[part].values[seen] for part in _PARTS if part in line])
    if len(shown := shown[np.isfinite(shown)]) and (room := 0.6 * np.ptp(shown)):
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, shown.min() - room), min(high, shown.max() + room))
    panel.set(xlabel=literal(axis), ylabel=literal(name), xlim=nodes[[0, -1]], title=literal(where))
    panel.legend(fontsize=8)


def _draw_maps(row: Any, name: str, parts: xr.Dataset) -> None:
    across, up = parts["estimate"].dims[:2]
    plane, where = _through_most_visited(parts, [across, up])
    shown = {name: plane["estimate"], "half of the 90% band": (plane["upper"] - plane["lower"]) / 2}
    shown |= {"estimate − truth": plane["estimate"] - plane["truth"]} if "truth" in plane else {}
    for column, (panel, (title, values)) in enumerate(zip(row, shown.items(), strict=False)):
        seen = values.values[plane["visited"].values]
        limits = [(None, None), (0, seen.max()), (-abs(seen).max(), abs(seen).max())][column]
        colours = {"cmap": ("viridis", "magma", "RdBu_r")[column], "vmin": limits[0], "vmax": limits[1]}
        panel.figure.colorbar(panel.pcolormesh(plane[across], plane[up], values.T, **colours), ax=panel)
        veil = np.ma.masked_where(plane["visited"].T, np.ones(values.T.shape))
        panel.pcolormesh(plane[across], plane[up], veil, cmap="Greys", vmin=0, vmax=4, alpha=0.75)
        panel.set(xlabel=literal(across), ylabel=literal(up), title=literal(f"{title} {where}"))


def law_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """The laws of one input share a figure, and each other law has its own."""
    laws, figures = {name: _parts(dataset, name) for name in law_names(dataset)}, []
    if curves := [name for name, parts in laws.items() if parts["estimate"].ndim == 1]:
        columns = min(2, len(curves))
        figure, axes = panels(-(-len(curves) // columns), columns, width=11, height=3.6)
        for panel, name in zip(axes.flat, curves, strict=False):
            _draw_curve(panel, name, laws[name], laws[name]["estimate"].dims[0])
        figures.append(figure)
    for name, parts in laws.items():
        if name not in curves:
            figure, axes = panels(2, max(parts["estimate"].ndim, 2 + ("truth" in parts)), width=11, height=3.2)
            _draw_maps(axes[0], name, parts)
            for panel, axis in zip(axes[1], parts["estimate"].dims, strict=False):
                _draw_curve(panel, name, parts, axis)
            figures.append(figure)
    for panel in (panel for figure in figures for panel in figure.axes):
        panel.set_visible(panel.has_data())
    return {f"laws_{number}".removesuffix("_1"): figure for number, figure in enumerate(figures, 1)}

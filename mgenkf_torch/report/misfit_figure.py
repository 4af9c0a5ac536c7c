"""The misfit by place and time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.misfit_map import sensor_names, sensor_places
from mgenkf_torch.report.panels import literal

_MOST_LABELS, _MOST_MAPS = 20, 3
_LABEL = "reading − model, in stds"


def _label_sensors(axis: Any, dataset: xr.Dataset, order: np.ndarray, read: np.ndarray) -> None:
    names, places = sensor_names(dataset), sensor_places(dataset)
    ticks = np.arange(0, len(order), -(-len(order) // _MOST_LABELS))
    labels = [
        f"{names[each][:20]}{f': {read[each]}' * (len(set(read)) > 1 and ' in ' not in read[each])}"
        + f" at {', '.join(f'{place:.3g}' for place in places[each])}" * bool(places.size)
        for each in order[ticks]
    ]
    axis.set_ticks(ticks, list(map(literal, labels)), fontsize=8)
    axis.set_label_text("sensor")


def _draw_maps(axes: np.ndarray, places: np.ndarray, shares: np.ndarray, read: np.ndarray) -> None:
    """The quantities with the most misfit, seen along any third axis."""
    for panel, name in zip(axes, sorted(set(read), key=lambda each: -shares[read == each].sum()), strict=False):
        own = np.flatnonzero(read == name)
        own, size = own[np.argsort(shares[own])], np.clip(8000 / len(own), 3, 80)
        drawn = panel.scatter(
            *places[own, :2].T, size, 100 * shares[own], cmap="YlOrRd", vmin=0, vmax=100 * shares.max()
        )
        panel.set(xlabel="x", ylabel="y", title=literal(name) * (len(set(read)) > 1), facecolor="0.85")
    axes[0].figure.colorbar(drawn, ax=axes.tolist(), label="share of the misfit, %")


def misfit_figure(dataset: xr.Dataset) -> Figure:
    """The sensors are in the order of their quantities and places."""
    places, count = sensor_places(dataset), dataset.sizes["sensor"]
    read = dataset["sensor_variable"].values.astype(str) if "sensor_variable" in dataset else np.full(count, "")
    order, times = np.lexsort([*places.T[::-1], read]), dataset["misfit_time"].values
    misfit, shares = dataset["misfit"].values[:, order], dataset["misfit_share"].values
    mapped, by_sensor = places.shape[1] > 1, shares.sum(0).clip(min=0)
    figure = Figure(figsize=(10, 5.3 + 3 * mapped), layout="constrained", dpi=110)
    parts = figure.subfigures(1 + mapped, squeeze=False, height_ratios=[5, 3][: 1 + mapped])[:, 0]
    if len(times) > 1:
        shape = {"width_ratios": [5, 1], "height_ratios": [1, 4]}
        (when, unused), (table, where) = parts[0].subplots(2, 2, sharex="col", sharey="row", **shape)
        unused.remove()
        largest = np.nanquantile(abs(misfit), 0.995)
        drawn = table.pcolormesh(times, np.arange(count), misfit.T, cmap="RdBu_r", vmin=-largest, vmax=largest)
        table.set(xlabel="time", facecolor="0.7")
        parts[0].colorbar(drawn, ax=where, label=_LABEL)
        when.fill_between(times, 100 * shares.sum(1).clip(min=0), step="mid", color="0.4", linewidth=0)
        when.set(ylabel="share, %")
    else:
        table, where = parts[0].subplots(1, 2, sharey=True, width_ratios=[4, 1])
        table.axvspan(-2, 2, color="0.92")
        table.plot(misfit[0], np.arange(count), "k.", markersize=4 if count < 500 else 1)
        table.set(xlabel=_LABEL)
    where.stairs(100 * by_sensor[order], np.arange(count + 1) - 0.5, orientation="horizontal", fill=True, color="0.4")
    where.set(xlabel="share, %")
    _label_sensors(table.yaxis, dataset, order, read)
    if mapped:
        _draw_maps(parts[1].subplots(1, min(_MOST_MAPS, len(set(read))), squeeze=False)[0], places, by_sensor, read)
    return figure

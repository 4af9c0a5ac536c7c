"""The figures of a prediction: its states and readings with their bands, and its scores over time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.cells import cells_of
from mgenkf_torch.report.panels import dated, literal, panels, when
from mgenkf_torch.report.state_figures import curve, each_variable, state_figures

CAPTIONS = {
    "skill": "The CRPS over time, beside that of the prior and of persistence. Lower is better.",
    "state": "The predicted state, with its uncertainty or beside the truth.",
    "readings": "The predicted readings. Nine in ten of those measured should lie in the wider band.",
}
_MOST_VARIABLES, _MOST_SENSORS, _MOST_TIMES, _FEWEST_FOR_A_CURVE = 6, 6, 3, 6
_BAND = {"color": "#6baed6", "linewidth": 0, "label": "90% band"}


def _spread_over(count: int, most: int) -> np.ndarray:
    """Always with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))


def _with_legend(figure: Figure) -> Figure:
    handles = {
        label: each for axes in figure.axes for each, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=3 if len(handles) > 4 else 4, frameon=False
    )
    return figure


def _curves_figure(dataset: xr.Dataset, estimate: str) -> Figure:
    variables = list(each_variable(dataset))[:_MOST_VARIABLES]
    rows = _spread_over(dataset.sizes["time"], _MOST_TIMES + 1)[-_MOST_TIMES:]
    figure, axes = panels(len(variables), len(rows), width=11, height=3.4 if len(variables) == 1 else 2.4)
    for own, (title, name, part) in zip(axes, variables, strict=True):
        for panel, row in zip(own, rows, strict=True):
            now = part.isel(time=row)
            (x, lower), (_, upper) = (curve(now, now[f"state_{end}"]) for end in ("lower", "upper"))
            panel.fill_between(x, lower, upper, alpha=0.6, **_BAND)
            panel.plot(*curve(now, now[estimate]), color="C0", linewidth=1.2, label="mean")
            if "true_state" in now:
                panel.plot(*curve(now, now["true_state"]), "k--", linewidth=1, label="truth")
            if "reading" in now:
                direct = (now["sensor_quantity"] == title) & (now["sensor_variable"] == name)
                read = now.sel(cycle_time=now["time"]).isel(sensor=direct.values)
                panel.plot(read["sensor_position"][:, 0], read["reading"], "k.", markersize=4, label="readings")
            panel.set(xlabel="x", ylabel=literal(title) * int(row == rows[0]), title=when(now["time"]))
            panel.sharey(own[0])
    return _with_legend(figure)


def _draw_readings(panel: Any, places: Any, part: xr.Dataset, joined: bool) -> None:
    with_error = _BAND | {"color": "#deebf7", "label": "90% band with the sensors' error"}
    for stem, style in (("predicted_reading", with_error), ("predicted", _BAND)):
        if f"{stem}_lower" in part and joined:
            panel.fill_between(places, part[f"{stem}_lower"], part[f"{stem}_upper"], **style)
        elif f"{stem}_lower" in part:
            panel.bar(places, part[f"{stem}_upper"] - part[f"{stem}_lower"], 0.8, part[f"{stem}_lower"], **style)
    panel.use_sticky_edges = False
    panel.plot(places, part["predicted_mean"], "-" if joined else "_", color="#08519c", linewidth=1, label="mean")
    for scored, colour, label in ((1, "black", "held-out readings"), (0, "0.55", "readings that were used")):
        if "reading" in part and (values := part["reading"].where(part["scored"] == scored)).notnull().any():
            panel.plot(places, values, ".", color=colour, markersize=3, label=label)


def _readings_figure(dataset: xr.Dataset) -> Figure:
    """A few sensors over time, or else all sensors of each quantity at the last time."""
    if dataset.sizes["cycle_time"] >= _FEWEST_FOR_A_CURVE:
        shown = _spread_over(dataset.sizes["sensor"], _MOST_SENSORS)
        figure, axes = panels(len(shown), width=10, height=1.9 if len(shown) > 1 else 3.2)
        for (panel,), column in zip(axes, shown, strict=True):
            part = dataset.isel(sensor=column)
            _draw_readings(panel, dataset["cycle_time"], part, joined=True)
            panel.set(ylabel=f"sensor {literal(part['sensor'].item())}", xlabel="time" * int(column == shown[-1]))
        return _with_legend(figure)
    last, names = dataset.isel(cycle_time=-1), list(dict.fromkeys(dataset["sensor_quantity"].values.tolist()))
    figure, axes = panels(len(names[:_MOST_VARIABLES]), width=10, height=3.2)
    for (panel,), name in zip(axes, names, strict=False):
        columns = np.flatnonzero(last["sensor_quantity"].values == name)
        _draw_readings(panel, np.arange(len(columns)), last.isel(sensor=columns), joined=len(columns) > 150)
        panel.set(ylabel=literal(name), xlabel="sensor")
        panel.locator_params("x", integer=True)
    if dataset.sizes["cycle_time"] > 1:
        figure.suptitle(f"At {when(last['cycle_time'])}")
    return _with_legend(figure)


def _skill_figure(dataset: xr.Dataset) -> Figure:
    scores = {"this prediction": ("C0", dataset["predicted_crps"])}
    scores |= {"the prior": ("C3", dataset["prior_crps"])} if "prior_crps" in dataset else {}
    if "persistence" in dataset:
        scores["persistence"] = "0.6", abs(dataset["reading"] - dataset["persistence"])
    scored = dataset["scored"] > 0
    names = list(dict.fromkeys(dataset["sensor_quantity"].values[scored.any("cycle_time")].tolist()))
    figure, axes = panels(len(names[:_MOST_VARIABLES]), width=10, height=2.8)
    for (panel,), name in zip(axes, names, strict=False):
        for label, (colour, values) in scores.items():
            own = values.where(scored & (dataset["sensor_quantity"] == name)).dropna("cycle_time", how="all")
            style = ".-" if len(own) < 40 else "-"
            panel.plot(own["cycle_time"], own.mean("sensor"), style, color=colour, linewidth=1.2, label=label)
        panel.set(xlabel="time", ylabel=f"CRPS of {literal(name)}", yscale="log")
    return _with_legend(figure)


def prediction_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    dataset, figures = dated(dataset), {}
    if "time" in dataset.dims:
        estimate = "fine_state" if "fine_state" in dataset else "ensemble_mean"
        last = dataset.isel(time=-1)
        if len(cells_of(last, last[estimate]).bounds) == 1:
            figures["state"] = _curves_figure(dataset, estimate)
        else:
            # A twin may end before the prediction does.
            unknown = "true_state" in last and bool(last["true_state"].isnull().any())
            figures |= state_figures(dataset.drop_vars(["true_state"] * unknown))
    if "sensor" in dataset.dims:
        figures["readings"] = _readings_figure(dataset)
    if "scored" in dataset and dataset["scored"].any("sensor").sum() > 1:
        figures["skill"] = _skill_figure(dataset)
    return figures

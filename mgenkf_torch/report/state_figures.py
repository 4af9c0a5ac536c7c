"""The last state of each variable: as curves along a line, or else as maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.cells import cells_of
from mgenkf_torch.report.maps import Compared, map_figures
from mgenkf_torch.report.panels import literal, panels, when
from mgenkf_torch.report.sensor_marks import SensorMarks

_MOST_VARIABLES = 12


def each_variable(dataset: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """The name to show, the one that sensors use, and its part. Numbered ones are shown as u, or u0, u1 and so on."""
    several = "variable" in dataset.dims
    for part in (dataset.isel(variable=each) for each in range(dataset.sizes["variable"])) if several else [dataset]:
        name = str(np.asarray(part.get("variable_name", part.get("variable", part.attrs.get("variable_name", 0)))))
        yield f"u{name * several}" if name.isdecimal() else name, name, part


def curve(dataset: xr.Dataset, field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """A mesh's cells may come in any order."""
    places = cells_of(dataset, field).line
    order = np.argsort(places, kind="stable")
    return places[order], field.values[order]


def _draw_curves(axes: Any, last: xr.Dataset) -> None:
    # A calibration has error bars on the fine grid too.
    on_fine = "fine_spread" in last
    names = ("fine_state", "fine_spread") if on_fine else ("ensemble_mean", "ensemble_spread")
    (x, mean), (_, spread) = (curve(last, last[name]) for name in names)
    if "true_state" in last:
        axes.plot(*curve(last, last["true_state"]), color="black", linewidth=2, label="truth")
    if "fine_state" in last and not on_fine:
        axes.plot(*curve(last, last["fine_state"]), color="C1", linewidth=1.2, label="estimate (the fine run)")
    label = "ensemble mean" if "fine_state" in last and not on_fine else "estimate"
    axes.plot(x, mean, ".-" if len(x) <= 150 else "-", color="C0", linewidth=0.8, label=f"{label} ± 2 std")
    axes.fill_between(x, mean - 2 * spread, mean + 2 * spread, color="C0", alpha=0.2, linewidth=0)


def _curves_figure(last: xr.Dataset, estimate: str) -> Figure:
    variables, marks = list(each_variable(last))[:_MOST_VARIABLES], SensorMarks(last, 1)
    columns, everywhere = 1 + ("true_state" in last), np.ones(len(marks.places), bool)
    figure, axes = panels(len(variables), columns, width=11, height=3.4 if len(variables) == 1 else 2.5)
    for row, (title, name, part) in zip(axes, variables, strict=True):
        _draw_curves(row[0], part)
        low, high = row[0].get_ylim()
        row[0].set(xlabel="x", ylabel=literal(title), ylim=(low - 0.12 * (high - low), high))
        marks.name(row[0], everywhere, None, name, np.array([10 / columns - 0.5, 2]))
        if "true_state" in part:
            x, values = curve(part, part[estimate])
            row[1].axhline(0, color="black", linewidth=0.6)
            row[1].plot(x, values - np.interp(x, *curve(part, part["true_state"])), color="C3", linewidth=1)
            row[1].set(xlabel="x", ylabel=f"{literal(title)}: estimate − truth")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def state_figures(dataset: xr.Dataset, name: str = "state") -> dict[str, Figure]:
    """The estimate is the fine run, if there is one."""
    last, estimate = dataset.isel(time=-1), "fine_state" if "fine_state" in dataset else "ensemble_mean"
    count = last.sizes.get("variable", 1)
    title = f"State at {when(last['time'])}" + f", {_MOST_VARIABLES} of {count} variables" * (count > _MOST_VARIABLES)
    if len(cells_of(last, last[estimate]).bounds) == 1:
        figure = _curves_figure(last, estimate)
        figure.suptitle(title)
        return {name: figure}
    rows, spread = [], "fine_spread" if "fine_spread" in last else "ensemble_spread"
    for shown, variable, part in each_variable(last):
        truth = part.get("true_state")
        rows.append(Compared(shown, part[estimate], truth, part[spread] if truth is None else None, variable))
    return map_figures(last, rows[:_MOST_VARIABLES], name, title)

"""A run's errors over time, beside those of doing nothing."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.panels import literal, panels

_MOST_PANELS, _MOST_POINTS = 12, 200
_LINES = {
    "persistence": ("persistence", "0.7"),
    "left_alone": ("model left alone", "C3"),
    "estimate": ("this run", "C0"),
}


def skill_figure(dataset: xr.Dataset) -> Figure | None:
    if "score_count" not in dataset or "cycle_time" not in dataset["score_count"].dims:
        return None
    shown = np.flatnonzero(dataset["score_count"].sum("cycle_time").values > 0)[:_MOST_PANELS]
    if not len(shown) or dataset.sizes["cycle_time"] < 2:
        return None
    columns = min(len(shown), 2 if len(shown) <= 4 else 3)
    figure, axes = panels(-(-len(shown) // columns), columns, width=11, height=2.6)
    starts = np.arange(0, dataset.sizes["cycle_time"], -(-dataset.sizes["cycle_time"] // _MOST_POINTS))
    for panel, column in zip(axes.flat, shown, strict=False):
        own = dataset.isel(score=column)
        counts = np.add.reduceat(own["score_count"].values, starts)
        for name, (label, colour) in _LINES.items():
            errors = np.sqrt(np.add.reduceat(own[f"score_{name}"].values, starts)[counts > 0] / counts[counts > 0])
            label = "coarse " * (own[f"score_{name}"].attrs.get("model") == "coarse") + label
            if np.isfinite(errors).any():
                panel.plot(dataset["cycle_time"].values[starts][counts > 0], errors, color=colour, lw=1.2, label=label)
        if any((line.get_ydata() > 0).any() for line in panel.lines):
            panel.set_yscale("log", nonpositive="mask")
        title = f"{literal(own['score_variable'].item())}, on the {own['score_basis'].item()}"
        panel.set(title=title, xlabel="time", ylabel="RMS error")
    for unused in axes.flat[len(shown) :]:
        unused.remove()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure

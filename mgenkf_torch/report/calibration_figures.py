"""The figures that a calibration leaves: prior and posterior, pairs, the fit and the iterations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mgenkf_torch.report.panels import literal, panels

_MOST_PARAMETERS, _MOST_PAIRED, _MOST_SENSORS = 8, 5, 6
_FEWEST_TIMES = 4


def _truth(dataset: xr.Dataset, name: str) -> float:
    return float(dataset["parameter_truth"].sel(parameter=name)) if "parameter_truth" in dataset else np.nan


def posterior_figure(dataset: xr.Dataset) -> Figure:
    """On the left at the prior's scale, where the posterior may be a line; on the right at its own."""
    names = dataset["parameter"].values.tolist()[:_MOST_PARAMETERS]
    figure, axes = panels(len(names), 2, width=10, height=2.3)
    for (wide, close), name in zip(axes, names, strict=True):
        prior, posterior = (
            dataset[f"parameter_{kind}"].sel(parameter=name).values for kind in ("prior_samples", "samples")
        )
        bins = np.histogram_bin_edges(np.r_[np.quantile(prior, [0.002, 0.998]), posterior], 40)
        for values, label, colour in ((prior, "prior", "0.75"), (posterior, "posterior", "C0")):
            counts, _ = np.histogram(values, bins)
            wide.stairs(counts / counts.max(), bins, fill=True, color=colour, alpha=0.8, label=label)
        close.hist(posterior, min(30, max(5, len(posterior) // 8)), color="C0")
        close.set_title(f"{posterior.mean():.5g} ± {posterior.std(ddof=1):.2g}", fontsize=10)
        for panel in (wide, close):
            if np.isfinite(truth := _truth(dataset, name)):
                panel.axvline(truth, color="black", linestyle="--", linewidth=1, label="truth")
            panel.set(xlabel=literal(name), yticks=[])
            panel.xaxis.set_major_locator(MaxNLocator(5))
    axes[0, 0].legend()
    return figure


def pairs_figure(dataset: xr.Dataset) -> Figure:
    names = dataset["parameter"].values.tolist()[:_MOST_PAIRED]
    samples, count = dataset["parameter_samples"].values, len(names) - 1
    figure, axes = panels(count, count, width=1 + 3.2 * count, height=3)
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.remove()
            continue
        panel.plot(samples[:, column], samples[:, row + 1], ".", markersize=3, alpha=0.6)
        panel.plot(_truth(dataset, names[column]), _truth(dataset, names[row + 1]), "k+", markersize=14)
        panel.set(xlabel=literal(names[column]), ylabel=literal(names[row + 1]))
        panel.xaxis.set_major_locator(MaxNLocator(4))
    figure.suptitle("Posterior samples" + ", and the truth (+)" * ("parameter_truth" in dataset))
    return figure


def _draw_fit(panel: Any, places: Any, part: xr.Dataset, joined: bool) -> None:
    total = np.hypot(part["fit_std"], part["reading_std"])
    bands = (
        ("fit_prior_mean", part["fit_prior_std"], "0.88", "prior ± 2 std"),
        ("fit_mean", total, "#9ecae1", "posterior ± 2 std, with the sensors' error"),
    )
    for name, std, colour, label in bands:
        if joined:
            panel.fill_between(
                places, part[name] - 2 * std, part[name] + 2 * std, color=colour, linewidth=0, label=label
            )
        else:
            panel.bar(places, 4 * std, 0.8, part[name] - 2 * std, color=colour, label=label)
    panel.use_sticky_edges = False
    panel.plot(places, part["fit_mean"], "-" if joined else "_", color="C0", linewidth=1, label="posterior mean")
    panel.plot(places, part["reading"], "k.", markersize=3, label="readings")


def fit_figure(dataset: xr.Dataset) -> Figure:
    """A few sensors over time, or all sensors at the last time; and below, the misfit of every reading."""
    over_time, count = dataset.sizes["cycle_time"] >= _FEWEST_TIMES, dataset.sizes["sensor"]
    shown = np.unique(np.linspace(0, count - 1, _MOST_SENSORS).round().astype(int)) if over_time else [0]
    last = xr.DataArray(dataset["fit_mean"].notnull().values.cumsum(0).argmax(0), dims="sensor")
    figure, axes = panels(len(shown) + 1, width=10, height=1.9 if over_time else 3.2)
    for panel, column in zip(axes[:, 0], shown, strict=False):
        if over_time:
            # Another experiment may have been read at other times.
            own = dataset.isel(sensor=column).dropna("cycle_time", subset=["fit_mean"])
            _draw_fit(panel, own["cycle_time"], own, joined=True)
            panel.set(
                ylabel=f"sensor {literal(dataset['sensor'].values[column])}", xlabel="time" * int(column == shown[-1])
            )
        else:
            _draw_fit(panel, np.arange(count), dataset.isel(cycle_time=last), joined=count > 150)
            panel.set(ylabel="reading", xlabel="sensor")
    misfits = ((dataset["reading"] - dataset["fit_centre"]) / dataset["reading_std"]).values.T.ravel()
    axes[-1, 0].axhspan(-2, 2, color="0.92")
    axes[-1, 0].plot(misfits, "k.", markersize=3 if len(misfits) < 500 else 1)
    axes[-1, 0].set(xlabel="all readings, sensor by sensor", ylabel="misfit, in stds")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def iterations_figure(dataset: xr.Dataset) -> Figure:
    names = dataset["parameter"].values.tolist()[:_MOST_PAIRED]
    figure, axes = panels(1 + len(names), height=2)
    steps, kept = dataset["iteration"], dataset["accepted"] > 0
    axes[0, 0].semilogy(steps[kept], dataset["chi_square"][kept], "o-")
    if not kept.all():
        axes[0, 0].semilogy(steps[~kept], dataset["chi_square"][~kept], "x", label="step taken back")
        axes[0, 0].legend()
    axes[0, 0].axhline(1, color="black", linestyle="--", linewidth=1)
    axes[0, 0].set(ylabel="χ² per reading")
    for (panel,), name in zip(axes[1:], names, strict=True):
        own = dataset.sel(parameter=name)
        panel.errorbar(steps, own["parameter_mean"], 2 * own["parameter_std"], fmt=".-", capsize=3)
        panel.axhline(_truth(dataset, name), color="black", linestyle="--", linewidth=1)
        panel.set(ylabel=literal(name))
    for (panel,) in axes:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[-1, 0].set(xlabel="iteration")
    return figure


def calibration_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    figures = {"fit": fit_figure(dataset), "iterations": iterations_figure(dataset)}
    if dataset.sizes["parameter"]:
        figures["parameters"] = posterior_figure(dataset)
    if dataset.sizes["parameter"] > 1:
        figures["pairs"] = pairs_figure(dataset)
    return figures

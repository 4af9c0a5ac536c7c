"""The figures that a run leaves: parameters, state and correction."""

import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from mgenkf_torch.report.calibration_figures import calibration_figures
from mgenkf_torch.report.field_figures import fields_figures
from mgenkf_torch.report.flow_figures import VorticityPicture, forces_figure, on_lattices, spectrum_figure, terms_figure
from mgenkf_torch.report.law_figures import law_figures
from mgenkf_torch.report.misfit_figure import misfit_figure
from mgenkf_torch.report.panels import GREEK, dated, literal, panels, when
from mgenkf_torch.report.skill_figure import skill_figure
from mgenkf_torch.report.state_figures import each_variable, state_figures

_MOST_PANELS = 12


def draw_parameter(axes: Any, dataset: xr.Dataset, name: str) -> None:
    chosen = dataset.sel(parameter=name)
    mean, std, time = chosen["parameter_mean"], chosen["parameter_std"], dataset["cycle_time"]
    (line,) = axes.plot(time, mean, label="mean ± 2 std", linewidth=1.3)
    axes.fill_between(time, mean - 2 * std, mean + 2 * std, color=line.get_color(), alpha=0.2, linewidth=0)
    if "parameter_truth" in chosen and np.isfinite(chosen["parameter_truth"]):
        axes.axhline(float(chosen["parameter_truth"]), color="black", linestyle="--", linewidth=1, label="truth")
    axes.set(xlabel="time", ylabel=literal(name))


def parameter_figure(dataset: xr.Dataset) -> Figure:
    names = dataset["parameter"].values.tolist()
    if len(names) > _MOST_PANELS:
        return _many_parameters_figure(dataset)
    columns = 1 if len(names) <= 4 else 3
    figure, axes = panels(-(-len(names) // columns), columns, width=8 if columns == 1 else 13)
    for panel, name in zip(axes.flat, names, strict=False):
        draw_parameter(panel, dataset, name)
    for unused in axes.flat[len(names) :]:
        unused.remove()
    axes[0, 0].legend()
    return figure


def _many_parameters_figure(dataset: xr.Dataset) -> Figure:
    """The last estimates side by side, and how each approached its own."""
    figure, ((last,), (history,)) = panels(2, width=12, height=3.6)
    mean, std, names = dataset["parameter_mean"].values, dataset["parameter_std"].values, dataset["parameter"].values
    places = np.arange(len(names))
    last.errorbar(places, mean[-1], 2 * std[-1], fmt=".", linewidth=0.8, label="last mean ± 2 std")
    if "parameter_truth" in dataset:
        last.plot(places, dataset["parameter_truth"], "k_", label="truth")
    last.legend()
    rows = slice(None, None, -(-len(mean) // 500))
    distance = (mean[rows] - mean[-1]) / np.where(std[-1] > 0, std[-1], 1)
    drawn = history.pcolormesh(places, dataset["cycle_time"][rows], distance, cmap="RdBu_r", vmin=-6, vmax=6)
    figure.colorbar(drawn, ax=history, label="mean − last mean, in last stds", pad=0.01)
    history.set(ylabel="time")
    for axes in (last, history):
        ticks = places[:: -(-len(names) // 25)]
        axes.set_xticks(ticks, [literal(name)[:16] for name in names[ticks]], rotation=45, ha="right")
        axes.set_xlim(-0.5, len(names) - 0.5)
    return figure


def readings_figure(dataset: xr.Dataset) -> Figure:
    count = dataset.sizes["shown_sensor"]
    figure, axes = panels(count, width=10, height=1.9)
    for column, panel in enumerate(axes[:, 0]):
        sensor = dataset.isel(shown_sensor=column)
        estimate, spread = sensor["shown_estimate"], sensor["shown_spread"]
        panel.fill_between(dataset["time"], estimate - 2 * spread, estimate + 2 * spread, alpha=0.25, linewidth=0)
        panel.plot(dataset["time"], estimate, linewidth=0.9, label="estimate ± 2 std of the members")
        panel.plot(dataset["time"], sensor["shown_reading"], "k.", markersize=3, label="readings")
        where, name = sensor["shown_sensor"].item(), sensor.get("shown_name")
        title = where if name is None else f"sensor {name.item()}" + f", {where}" * (not where.startswith("sensor "))
        panel.set_title(literal(title), fontsize=10, loc="left")
        panel.set(xlabel="time" * (column == count - 1))
    figure.suptitle(f"{count} of {dataset.sizes['sensor']} sensors, at the times of the snapshots")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def correction_figure(dataset: xr.Dataset, terms: list[str]) -> Figure:
    figure, axes = panels(len(terms), 2, width=10)
    for (profile, history), term in zip(axes, terms, strict=True):
        symbol = GREEK.get(term, literal(term))
        profile.plot(dataset["x_coarse"], dataset[f"correction_{term}"][-1])
        profile.set(xlabel="x", ylabel=f"{symbol}(x) at {when(dataset['time'][-1])}")
        for name in dataset["coefficient"].values.tolist():
            owner, _, degree = name.rpartition("_")
            if owner == term:
                history.plot(dataset["cycle_time"], dataset["psi_mean"].sel(coefficient=name), label=degree)
        history.set(xlabel="time", ylabel=f"Legendre coefficients of {symbol}")
        history.legend(title="degree", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def inner_figure(dataset: xr.Dataset) -> Figure:
    """How the inner loop's mismatch fell, and what a net adds to the last state."""
    increment = dataset.get("neural_increment")
    shows_net = increment is not None and increment.ndim == 2
    figure, axes = panels(1 + shows_net)
    time, mismatch, accepted = dataset["inner_time"], dataset["inner_mismatch"], dataset["inner_accepted"] > 0
    axes[0, 0].semilogy(time, mismatch, color="0.6", linewidth=0.8)
    axes[0, 0].semilogy(time[accepted], mismatch[accepted], ".", label="correction changed")
    axes[0, 0].semilogy(time[~accepted], mismatch[~accepted], "x", label="correction kept")
    axes[0, 0].set(xlabel="time", ylabel="RMS of coarse − fine")
    axes[0, 0].legend()
    if increment is not None and shows_net:
        axes[1, 0].plot(dataset["x_coarse"], increment[-1], ".-")
        axes[1, 0].set(xlabel="x", ylabel="the net's last increment")
    return figure


def _draw_spread(axes: Any, dataset: xr.Dataset) -> None:
    labels = {"rmse_coarse": "error of the mean", "rmse_fine": "error of the fine run", "spread": "spread"}
    for name, label in labels.items():
        if name in dataset and (dataset[name] > 0).any():
            axes.semilogy(dataset["cycle_time"], dataset[name], linewidth=0.8, label=label)
    axes.set(xlabel="time", ylabel="RMS")


def _draw_spread_by_variable(axes: Any, dataset: xr.Dataset) -> None:
    """As ratios, since the variables' units differ."""

    def size(field: xr.DataArray) -> xr.DataArray:
        return (field**2).mean(field.dims[1:]) ** 0.5

    for name, _, part in itertools.islice(each_variable(dataset), _MOST_PANELS):
        spread, estimate = size(part["ensemble_spread"]), part.get("fine_state", part["ensemble_mean"])
        unit = size(estimate - part["true_state"]) if "true_state" in part else spread.max()
        if ((ratio := spread / unit.where(unit > 0)) > 0).any():
            axes.semilogy(dataset["time"], ratio.where(ratio > 0), linewidth=0.8, label=literal(name))
    axes.set(xlabel="time", ylabel="spread over " + ("error" if "true_state" in dataset else "its largest"))


def diagnostics_figure(dataset: xr.Dataset) -> Figure:
    figure, ((spread, ranks), (innovations, crps)) = panels(2, 2, width=10)
    mixed = "variable" in dataset.dims and "vorticity_spread" not in dataset
    (_draw_spread_by_variable if mixed else _draw_spread)(spread, dataset)
    if spread.lines:
        spread.legend(spread.lines, [line.get_label() for line in spread.lines], ncols=1 + len(spread.lines) // 5)
    target = "truth" if "true_state" in dataset else "readings"
    counts = dataset["rank_counts"][dataset.sizes["time"] // 2 :].sum("time")
    ranks.bar(np.arange(len(counts)), counts, width=1)
    ranks.set(xlabel=f"rank of the {target} among the members, second half", ylabel="count")
    if "analysis_time" in dataset.dims:
        innovations.semilogy(dataset["analysis_time"], dataset["innovation_chi_square"], ".", markersize=2)
    innovations.axhline(1, color="black", linestyle="--", linewidth=1)
    innovations.set(xlabel="time", ylabel="innovation χ² per sensor")
    crps.plot(dataset["time"], dataset["crps"])
    crps.set(xlabel="time", ylabel=f"CRPS against the {target}")
    return figure


def held_out_figure(dataset: xr.Dataset) -> Figure:
    names = dataset["held_sensor"].values.tolist()[:6]
    figure, axes = panels(len(names), width=10)
    for panel, name in zip(axes[:, 0], names, strict=True):
        sensor = dataset.sel(held_sensor=name)
        panel.plot(dataset["cycle_time"], sensor["held_reading"], "k.", markersize=2, label="measured, held out")
        for level, label in (("held_coarse", "ensemble mean"), ("held_fine", "fine run")):
            if level in sensor:
                panel.plot(dataset["cycle_time"], sensor[level], linewidth=0.8, label=label)
        panel.set(xlabel="time", ylabel=literal(name))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _run_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    figures = {}
    if "force" in dataset.dims:
        figures["forces"] = forces_figure(dataset)
    if "crps" in dataset:
        figures["diagnostics"] = diagnostics_figure(dataset)
    if "shown_reading" in dataset and np.isfinite(dataset["shown_reading"]).any():
        figures["readings"] = readings_figure(dataset)
    if dataset.sizes["parameter"]:
        figures["parameters"] = parameter_figure(dataset)
    if "coefficient" in dataset.dims and not any(str(name).startswith("correction_") for name in dataset):
        figures["correction"] = terms_figure(dataset)
    elif "coefficient" in dataset.dims:
        terms = dict.fromkeys(name.rpartition("_")[0] for name in dataset["coefficient"].values.tolist())
        figures["correction"] = correction_figure(dataset, list(terms))
    if "inner_time" in dataset.dims and (dataset["inner_mismatch"] > 0).any():
        figures["inner"] = inner_figure(dataset)
    return figures


def drawn_figures(dataset: xr.Dataset) -> tuple[dict[str, bytes], VorticityPicture | None]:
    """PNG files by name, and the picture that can be animated."""
    dataset, picture, figures = dated(dataset), None, {}
    if "vorticity_spread" in dataset:
        picture = VorticityPicture(flow := on_lattices(dataset))
        figures = {"state": picture.figure, "spectra": spectrum_figure(flow)}
    if "time" in dataset.dims:
        figures |= state_figures(dataset, "variables" if picture else "state")
    figures |= calibration_figures(dataset) if "iteration" in dataset.dims else _run_figures(dataset)
    if "held_reading" in dataset and dataset.sizes["cycle_time"] > 1:
        figures["held_out"] = held_out_figure(dataset)
    if "misfit" in dataset:
        figures["misfit"] = misfit_figure(dataset)
    if skill := skill_figure(dataset):
        figures["skill"] = skill
    figures |= fields_figures(dataset) | law_figures(dataset)
    return {name: _as_png(figure) for name, figure in figures.items()}, picture


def _as_png(figure: Figure) -> bytes:
    for axis in (axes.xaxis for axes in figure.axes):
        if isinstance(axis.get_major_locator(), AutoDateLocator):
            axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axis.set_major_formatter(ConciseDateFormatter(locator))
    figure.savefig(content := io.BytesIO(), format="png")
    return content.getvalue()


def save_figures(dataset: xr.Dataset, directory: Path) -> dict[str, bytes]:
    images, picture = drawn_figures(dataset)
    directory.mkdir(exist_ok=True)
    for name, content in images.items():
        (directory / f"{name}.png").write_bytes(content)
    if picture and dataset.sizes["time"] > 1:
        picture.save_animation(directory / "vorticity.gif")
    return images

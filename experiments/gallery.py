"""Draws the picture of each preset for docs/gallery.md."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mgenkf_torch as mg


def draw_plane(panel, field, title, **style):
    panel.figure.colorbar(panel.pcolormesh(*(field[axis] for axis in field.dims), field.values.T, **style))
    panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")


def profile(panel, data):
    last = data.isel(time=-1)
    panel.plot(last.true_state[last.true_state.dims[0]], last.true_state, "k", linewidth=1, label="truth")
    panel.plot(last.x_coarse, last.ensemble_mean, "o", markersize=3, label="coarse ensemble")
    panel.set(xlabel="x", ylabel="u")
    panel.legend(loc="lower right", ncols=2, bbox_to_anchor=(1, 1), frameon=False)


def history(panel, data):
    field = data.get("fine_state", data.ensemble_mean)
    panel.figure.colorbar(panel.pcolormesh(field[field.dims[1]], data.time, field, cmap="RdBu_r"), label="estimate")
    panel.set(xlabel="x", ylabel="time")


def vorticity(panel, data):
    u, v = (data.fine_state.isel(time=-1).sel(variable=name) for name in "uv")
    curl = v.differentiate("x_fine") - u.differentiate("y_fine")
    limit = float(np.nanquantile(abs(curl), 0.95))
    draw_plane(panel, curl, "vorticity of the fine run", cmap="RdBu_r", vmin=-limit, vmax=limit)


def field(panel, data):
    draw_plane(panel, data.field_mean_eddy, "estimated eddy viscosity")


def true_field(panel, data):
    limits = {"vmin": float(data.field_mean_eddy.min()), "vmax": float(data.field_mean_eddy.max())}
    draw_plane(panel, data.field_truth_eddy, "truth", **limits)


def parameter(panel, data):
    first = data.isel(parameter=0)
    mean, std = first.parameter_mean, first.parameter_std
    panel.fill_between(data.cycle_time, mean - 2 * std, mean + 2 * std, alpha=0.3, linewidth=0)
    panel.plot(data.cycle_time, mean)
    panel.axhline(float(first.parameter_truth), color="black", linestyle="--", linewidth=1)
    panel.set(xlabel="time", ylabel=f"{first.parameter.item()} ± 2 std")


def error(panel, data):
    panel.plot(data.cycle_time, data.get("rmse_fine", data.rmse_coarse), linewidth=0.8, label="error")
    panel.plot(data.cycle_time, data.spread, linewidth=0.8, label="spread")
    panel.set(xlabel="time", yscale="log")
    panel.legend()


PANELS = {
    "kolmogorov": (vorticity, error),
    "cylinder-wake": (vorticity, parameter),
    "cavity": (vorticity, parameter),
    "viscosity-field": (field, true_field),
    "advection": (profile, parameter),
    "burgers": (profile, parameter),
    "burgers-neural": (profile, parameter),
    "ks-multigrid": (history, error),
    "ks": (history, error),
    "lorenz96": (history, error),
}
SHORTER = {"lorenz96": {"end_time": 10}, "ks": {"end_time": 200}, "ks-multigrid": {"end_time": 200}}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=list(PANELS))
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    arguments = parser.parse_args()
    for preset in arguments.presets:
        overrides = SHORTER[preset] | {"output.average_from": None} if preset in SHORTER else {}
        dataset = (mg.calibrate if preset == "viscosity-field" else mg.run)(preset, overrides).dataset
        figure = Figure(figsize=(9, 2.7), layout="constrained", dpi=90)
        for draw, panel in zip(PANELS[preset], figure.subplots(1, 2), strict=True):
            draw(panel, dataset)
        figure.savefig(arguments.out / f"gallery_{preset}.png")

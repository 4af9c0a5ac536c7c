"""Draws the paper's figures from finished runs."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from paper_runs import (
    ADVECTION_AMPLITUDE,
    BURGERS_AMPLITUDE,
    BURGERS_CFL,
    WITH,
    WITHOUT,
    exact_advection,
    fromm_delta,
    scheme_errors,
    snapshot,
    third_order_delta,
)

LABELS = {WITHOUT: "without the inner loop", WITH: "with the inner loop"}
COLOURS = {WITHOUT: "C3", WITH: "C0"}
# On top, so that a good estimate does not hide it.
TRUTH = {"color": "black", "linewidth": 0.7, "zorder": 3}
REFERENCE = {"color": "black", "linewidth": 1, "linestyle": "--"}
PROFILE_WINDOW = 30


def _panels(title, rows, columns, size, **sharing):
    figure = Figure(figsize=size, layout="constrained", dpi=100)
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _with_legend(figure, columns=5):
    """Below the panels, where it hides nothing; a label that several panels use appears once."""
    entries = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _case_panels(plan, title, xlabel, ylabel, sharey=True):
    """A row per coarse spacing and a column per CFL number."""
    spacings, cfls = (list(dict.fromkeys(values)) for values in zip(*plan.cases, strict=True))
    figure, axes = _panels(title, len(spacings), len(cfls), (13, 8), sharex=True, sharey=sharey)
    panels = {(dx, cfl): axes[spacings.index(dx), cfls.index(cfl)] for dx, cfl in plan.cases}
    for (dx, cfl), panel in panels.items():
        panel.set_title(f"Δx = {dx}, σ = {cfl}", fontsize=10)
    for panel in axes[-1]:
        panel.set_xlabel(xlabel)
    for panel in axes[:, 0]:
        panel.set_ylabel(ylabel)
    return figure, panels


def _band(panel, x, mean, std, colour, label, **style):
    panel.plot(x, mean, color=colour, linewidth=1.1, label=label, **style)
    panel.fill_between(x, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.25, linewidth=0)


def _amplitude(panel, result, method, truth):
    data = result.dataset.sel(parameter="amplitude")
    panel.axhspan(0.95 * truth, 1.05 * truth, color="0.88", linewidth=0, label="truth ± 5%")
    panel.axhline(truth, label=f"truth, {truth}", **REFERENCE)
    label = f"{LABELS[method]}, mean ± 2 std"
    _band(panel, data.cycle_time, data.parameter_mean, data.parameter_std, COLOURS[method], label)


def _state(panel, data, method):
    sensors = data.sensor_position
    panel.axvspan(float(sensors.min()), float(sensors.max()), color="0.88", label="sensors")
    panel.plot(data.x_fine, data.true_state, label="truth", **TRUTH)
    label = f"{LABELS[method]}, mean ± 2 std"
    _band(panel, data.x_coarse, data.ensemble_mean, data.ensemble_spread, COLOURS[method], label, marker=".", ms=4)
    # The band is often thinner than the line, so the title gives its size.
    spread = f"largest std {float(data.ensemble_spread.max()):.1e}"
    panel.set_title(f"{panel.get_title() or LABELS[method]}: {spread}", fontsize=10)


def _profile(panel, result, name, time, offset=0.0):
    """A run stores no covariance of the coefficients, so the band is the profile's recent range instead."""
    now = snapshot(result, time)
    recent = result.dataset[f"correction_{name}"].sel(time=slice(time - PROFILE_WINDOW, float(now.time))) + offset
    panel.plot(now.x_coarse, now[f"correction_{name}"] + offset, color=COLOURS[WITH], label="ensemble mean")
    label = f"its range over the last {PROFILE_WINDOW} periods"
    panel.fill_between(now.x_coarse, recent.min("time"), recent.max("time"), alpha=0.25, linewidth=0, label=label)


def error_maps():
    title = "Von Neumann errors of one step (1 is exact)"
    figure, axes = _panels(title, 2, 2, (11, 8), sharex=True, sharey=True)
    # Both ends are left out: the phase speed is 0/0 at φ = 0, and the phase wraps at φ = π.
    cfls, angles = np.linspace(0.01, 0.99, 99), np.linspace(0.01, np.pi - 0.01, 200)
    names = ("diffusion error |G|", "dispersion error: numerical / exact phase speed")
    levels = ([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1], [0, 0.4, 0.6, 0.8, 0.9, 0.99, 1.01, 1.1, 1.2, 1.4, 1.6, 2])
    palettes = ("Blues_r", "RdBu_r")
    schemes = {"Lax-Wendroff, δ = 0": "lax-wendroff", "Fromm, δ = σ(1−σ)/4": "fromm"}
    errors = {label: scheme_errors(scheme, cfls, angles) for label, scheme in schemes.items()}
    for row, panels in enumerate(axes):
        # Evenly spaced colours keep the narrow bands near 1 apart.
        colours = colormaps[palettes[row]](np.linspace(0, 1, len(levels[row]) - 1))
        for panel, (label, maps) in zip(panels, errors.items(), strict=True):
            filled = panel.contourf(angles, cfls, maps[row], levels[row], colors=colours, alpha=0.7)
            lines = panel.contour(angles, cfls, maps[row], levels[row], colors="black", linewidths=0.6)
            for label_text in panel.clabel(lines, fontsize=8):
                label_text.set_clip_on(False)
            panel.set(title=label, xlabel="phase angle φ (rad)", ylabel="CFL number σ")
            panel.label_outer()
        figure.colorbar(filled, ax=panels, label=names[row], ticks=levels[row])
    return figure


def advection_coarse(runs):
    time = runs.plan.advection_free_time
    figure, panels = _case_panels(runs.plan, f"Advection on coarse grids, no filter, t = {time:g}", "x", "u")
    for case, panel in panels.items():
        free = runs.advection_free[case]
        x = np.linspace(free.x[0], free.x[-1], 801)
        panel.plot(x, exact_advection(x, time), label="exact", **TRUTH)
        panel.plot(free.x, free.state, ".-", color=COLOURS[WITHOUT], linewidth=1.1, ms=4, label="Fromm's scheme")
    return _with_legend(figure)


def advection_amplitude(runs, method):
    figure, panels = _case_panels(runs.plan, f"Advection: inlet amplitude {LABELS[method]}", "time", "amplitude θ")
    for case, panel in panels.items():
        result = runs.advection[method][case]
        _amplitude(panel, result, method, ADVECTION_AMPLITUDE)
        error = result.summary["parameters"]["amplitude"]["mean"] / ADVECTION_AMPLITUDE - 1
        panel.set_title(f"{panel.get_title()}: final error {error:+.1%}", fontsize=10)
    return _with_legend(figure)


def advection_state(runs, method):
    time = runs.plan.advection_shown_time
    figure, panels = _case_panels(runs.plan, f"Advection: coarse ensemble {LABELS[method]}, t = {time:g}", "x", "u")
    for case, panel in panels.items():
        _state(panel, snapshot(runs.advection[method][case], time), method)
    return _with_legend(figure)


def advection_alpha(runs):
    time = runs.plan.advection_shown_time
    title = f"Advection: diffusion correction, t = {time:g}"
    figure, panels = _case_panels(runs.plan, title, "x", "α", sharey=False)
    for case, panel in panels.items():
        _profile(panel, runs.advection[WITH][case], "alpha", time)
        panel.axhline(0, color="black", linewidth=1, linestyle=":", label="no correction")
    return _with_legend(figure)


def advection_dispersion(runs):
    time = runs.plan.advection_shown_time
    title = f"Advection: total dispersion coefficient, t = {time:g}"
    figure, panels = _case_panels(runs.plan, title, "x", "γ + δ", sharey="col")
    for (dx, cfl), panel in panels.items():
        _profile(panel, runs.advection[WITH][dx, cfl], "gamma", time, offset=fromm_delta(cfl))
        panel.axhline(third_order_delta(cfl), label="third order, σ(1−σ²)/6", **REFERENCE)
        panel.axhline(fromm_delta(cfl), color="black", linewidth=1, linestyle=":", label="no correction, σ(1−σ)/4")
    return _with_legend(figure)


def burgers_coarse(runs):
    figure, [[panel]] = _panels(f"Burgers on two grids, no filter, t = {runs.plan.burgers_free_time:g}", 1, 1, (11, 4))
    fine, coarse = runs.burgers_fine, runs.burgers_coarse
    panel.plot(fine.x, fine.state, label=f"truth: {len(fine.x) - 1} cells", **TRUTH)
    panel.plot(coarse.x, coarse.state, ".-", color=COLOURS[WITHOUT], label=f"coarse: {len(coarse.x) - 1} cells")
    panel.set(xlabel="x", ylabel="u")
    return _with_legend(figure)


def burgers_amplitude(runs):
    figure, [[whole, close]] = _panels("Burgers: inlet amplitude", 1, 2, (11, 4.2))
    for method in (WITHOUT, WITH):
        _amplitude(whole, runs.burgers[method], method, BURGERS_AMPLITUDE)
    _amplitude(close, runs.burgers[WITH], WITH, BURGERS_AMPLITUDE)
    for panel, title in ((whole, "both runs"), (close, "close-up")):
        panel.axvline(runs.plan.burgers_outer_start, color="0.4", linestyle=":", label="outer loop starts")
        panel.set(title=title, xlabel="time", ylabel="amplitude θ")
    return _with_legend(figure, columns=3)


def burgers_state(runs):
    time = runs.plan.burgers_end_time
    figure, axes = _panels(f"Burgers: coarse ensemble, t = {time:g}", 2, 1, (11, 5.5), sharex=True, sharey=True)
    for [panel], method in zip(axes, (WITHOUT, WITH), strict=True):
        _state(panel, snapshot(runs.burgers[method], time), method)
        panel.set(xlabel="x", ylabel="u")
        panel.label_outer()
    return _with_legend(figure)


def burgers_correction(runs):
    time = runs.plan.burgers_end_time
    figure, [[alpha, gamma]] = _panels(f"Burgers: fitted correction, t = {time:g}", 1, 2, (11, 4.2))
    for panel, name, symbol in ((alpha, "alpha", "α"), (gamma, "gamma", "γ")):
        _profile(panel, runs.burgers[WITH], name, time)
        panel.axhline(0, color="black", linewidth=1, linestyle=":", label="no correction")
        panel.set(xlabel="x", ylabel=symbol)
    alpha.axhline(-1, color="C3", linewidth=1, linestyle="-.", label="no viscosity left, α = −1")
    gamma.axhline(third_order_delta(BURGERS_CFL), label="third order, σ(1−σ²)/6", **REFERENCE)
    return _with_legend(figure, columns=3)


def burgers_coefficients(runs):
    figure, axes = _panels("Burgers: Legendre coefficients, mean ± 2 std", 2, 1, (11, 6.5), sharex=True)
    data = runs.burgers[WITH].dataset
    for [panel], name, symbol in zip(axes, ("alpha", "gamma"), "αγ", strict=True):
        labels = [label for label in data.coefficient.values if label.startswith(name)]
        panel.set_title(f"largest final std {float(data.psi_std.sel(coefficient=labels)[-1].max()):.1e}", fontsize=10)
        for degree, label in enumerate(labels):
            one = data.sel(coefficient=label)
            _band(panel, one.cycle_time, one.psi_mean, one.psi_std, f"C{degree}", f"degree {degree}")
        panel.axvline(runs.plan.burgers_outer_start, color="0.4", linestyle=":", label="outer loop starts")
        panel.set(xlabel="time", ylabel=f"coefficients of {symbol}")
        panel.label_outer()
    return _with_legend(figure, columns=6)


def draw_all(runs):
    """The figures by file name."""
    return {
        "error_maps": error_maps(),
        "advection_coarse": advection_coarse(runs),
        "advection_amplitude_without": advection_amplitude(runs, WITHOUT),
        "advection_amplitude_with": advection_amplitude(runs, WITH),
        "advection_state_without": advection_state(runs, WITHOUT),
        "advection_state_with": advection_state(runs, WITH),
        "advection_alpha": advection_alpha(runs),
        "advection_dispersion": advection_dispersion(runs),
        "burgers_coarse": burgers_coarse(runs),
        "burgers_amplitude": burgers_amplitude(runs),
        "burgers_state": burgers_state(runs),
        "burgers_correction": burgers_correction(runs),
        "burgers_coefficients": burgers_coefficients(runs),
    }

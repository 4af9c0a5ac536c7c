"""A turbulent flow, then Burgers without the inner loop, with a Legendre correction and with a neural one."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import mgenkf_torch as mg

RUNS = {
    "none": ("no inner loop", "burgers", {"inner.method": "none"}),
    "legendre": ("Legendre correction", "burgers", {}),
    "neural": ("neural correction", "burgers-neural", {}),
}


def draw(results):
    figure = Figure(figsize=(11, 5.4), layout="constrained", dpi=100)
    names = list(results)
    axes = figure.subplot_mosaic([["amplitude", name] for name in names], width_ratios=[1, 1.5])
    for colour, (name, result) in zip(("C3", "C0", "C2"), results.items(), strict=False):
        data, last, label = result.dataset.sel(parameter="amplitude"), result.dataset.isel(time=-1), RUNS[name][0]
        mean, std, estimate = data.parameter_mean, data.parameter_std, result.summary["parameters"]["amplitude"]
        axes["amplitude"].plot(data.cycle_time, mean, color=colour, label=f"{label}: {estimate['mean']:.4f}")
        axes["amplitude"].fill_between(data.cycle_time, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.2, lw=0)
        panel = axes[name]
        panel.axvspan(3, 4, color="0.9", label="sensors")
        panel.plot(last.x_fine, last.true_state, color="black", linewidth=1, label="truth")
        panel.plot(last.x_coarse, last.ensemble_mean, "o", color=colour, markersize=3.5, label="coarse ensemble")
        error = result.summary["rmse"]["coarse"] / estimate["truth"]
        panel.set_title(f"{label}: coarse error {error:.1%} of the amplitude", fontsize=10)
        panel.set(ylabel="u", ylim=(0.75, 1.33), xlabel="x" if name == names[-1] else "")
    axes[names[0]].legend(ncols=3, loc="upper right", frameon=False, fontsize=9)
    axes["amplitude"].axhline(estimate["truth"], color="black", linestyle="--", linewidth=1, label="truth: 0.2")
    axes["amplitude"].set(xlabel="time", ylabel="inlet amplitude, mean ± 2 std")
    axes["amplitude"].legend(loc="center right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="earlier demo results there are replaced")
    out = parser.parse_args().out
    flow = mg.run("kolmogorov", out=out / "kolmogorov", overwrite=True, progress=True).summary
    print(f"Kolmogorov flow: the fine run is {flow['relative_rmse']['fine']:.1%} off the truth")
    results = {}
    for name, (label, preset, overrides) in RUNS.items():
        results[name] = mg.run(preset, overrides, out=out / name, overwrite=True, progress=True)
        estimate = results[name].summary["parameters"]["amplitude"]
        print(f"{label}: amplitude {estimate['mean']:.4f} ± {estimate['std']:.4f} (truth {estimate['truth']})")
    draw(results).savefig(out / "comparison.png")
    print(f"Flow:    {out / 'kolmogorov/figures/vorticity.gif'}\nBurgers: {out / 'comparison.png'}")
    print(f"Curves:  .venv/bin/tensorboard --logdir {out}")

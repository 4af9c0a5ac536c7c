"""Error against cost on Burgers for each kind of filter; then `mgenkf bench burgers`."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import mgenkf_torch as mg

STORED_NET = Path(__file__).parents[1] / "models" / "burgers-neural" / "correction.safetensors"
PLAIN = {"inner.method": "none"}
FINE = "dual EnKF, fine grid"
METHODS = {
    FINE: ("burgers", PLAIN | {"filter": "fine-enkf"}, (3, 10, 30, 100)),
    "dual EnKF, coarse grid": ("burgers", PLAIN | {"filter": "enkf"}, (10, 100)),
    "MGEnKF, no inner loop": ("burgers", PLAIN, (100,)),
    "MGEnKF, Legendre by enkf": ("burgers", {"inner.method": "enkf"}, (100,)),
    "MGEnKF, Legendre by iterated": ("burgers", {}, (10, 100)),
    "MGEnKF, stored net": ("burgers-neural", PLAIN | {"correction.file": STORED_NET}, (10, 100)),
    "MGEnKF, net trained in the run": ("burgers-neural", {}, (100,)),
}


def measure(seeds):
    """{(method, members): (seconds, amplitude error, state error)}. Methods take turns, to share any load."""
    runs = {(name, members): [] for name, (*_, sizes) in METHODS.items() for members in sizes}
    for seed in seeds:
        for (name, members), results in runs.items():
            preset, overrides, _ = METHODS[name]
            summary = mg.run(preset, overrides | {"members": members, "seed": seed}).summary
            state_error = summary["rmse"].get("fine", summary["rmse"]["coarse"])
            results.append((summary["seconds"], summary["parameters"]["amplitude"]["error"] / 0.2, state_error / 0.2))
    return {
        key: (np.median(np.array(each)[:, 0]), *(100 * np.sqrt(np.mean(np.square(each), 0))[1:]))
        for key, each in runs.items()
    }


def draw(figures):
    figure = Figure(figsize=(9, 4.6), layout="constrained", dpi=100)
    axes = figure.subplots()
    for name, (*_, sizes) in METHODS.items():
        costs = [figures[name, members][0] / figures[FINE, 100][0] for members in sizes]
        errors = [figures[name, members][2] for members in sizes]
        axes.loglog(costs, errors, "o-" if name.startswith("MG") else "s--", label=name)
        for members, point in zip(sizes, zip(costs, errors, strict=True), strict=True):
            axes.annotate(members, point, xytext=(3, 5), textcoords="offset points", fontsize=8)
    axes.set(
        xlabel="time, relative to the fine EnKF with 100 members", ylabel="RMS error of the state, % of the amplitude"
    )
    axes.set_title("Burgers; the numbers are ensemble sizes", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/error_against_cost.png"))
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    figures = measure(range(arguments.first_seed, arguments.first_seed + 3))
    for (name, members), (seconds, amplitude, state) in figures.items():
        cheaper = figures[FINE, 100][0] / seconds
        print(
            f"{name}, {members}: {cheaper:.1f} times cheaper, amplitude {amplitude:.2f}%, state {state:.2f}%",
            flush=True,
        )
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    draw(figures).savefig(arguments.out)
    subprocess.run([sys.executable, "-m", "mgenkf_torch", "bench", "burgers", "--device=cpu"], check=True)

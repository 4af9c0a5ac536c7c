"""Error against cost on Burgers for each kind of filter; then `mgenkf bench burgers`."""

import argparse
import subprocess
import sys
import tempfile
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


def on_a_longer_domain():
    """With ten times the nodes, arithmetic rather than overhead sets the cost."""
    longer = {"grid.domain": [0, 100], "end_time": 60, "outer.start": 10}
    fine = mg.run("burgers", longer | METHODS[FINE][1]).summary["seconds"]
    with tempfile.TemporaryDirectory() as folder:
        # The net is local, so its weights hold on any length at the same spacing.
        short, long = (coarse_model(length) for length in (10, 100))
        net = mg.Neural(long, 1 / 16, base=mg.Legendre(long, 0))
        net.load_state_dict(mg.load_correction(STORED_NET, short).state_dict())
        mg.save_correction(net, path := Path(folder) / "net.safetensors")
        for name, overrides in (("Legendre by iterated", {}), ("stored net", PLAIN | {"correction.file": path})):
            seconds = mg.run("burgers", longer | overrides).summary["seconds"]
            print(f"ten times the nodes, {name}: {fine / seconds:.1f} times cheaper", flush=True)


def coarse_model(length):
    scheme = mg.burgers(0.005, left=mg.Fixed(1.0), right=mg.Outlet())
    return mg.StencilModel(scheme, mg.Grid((0, length), 8 * length), 0.025 / 8)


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
    on_a_longer_domain()
    subprocess.run([sys.executable, "-m", "mgenkf_torch", "bench", "burgers", "--device=cpu"], check=True)

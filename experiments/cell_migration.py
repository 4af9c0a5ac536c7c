"""Cells that close a scratch (Jin et al. 2016): free laws of density and time, fitted to all experiments, and each
experiment predicted from the others. Lengths are in mm, times in days, and densities and RMS errors in cells/mm².

The folder holds files CellDensity_*.csv, from github.com/DanielVandH/EquationLearning.jl.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import expit

import mgenkf_torch as mg

TEXT = "u_t = T(t)*(div(D(u)*grad(u)) + u*G(u)); all: flux(u) = 0"
PLAIN = {"D": (0.02, 0.02), "G": (0.5, 0.5), "T": (1, 0.5), "reach": 1.5, "length": 1 / 3, "positive": True, "std": 75}
OTHER_PRIORS = {
    "wider priors": {"G": (1, 1), "T": (1, 1)},
    "narrower priors": {"D": (0.02, 0.01), "G": (0.5, 0.25), "T": (1, 0.3)},
    "T not held positive": {"T": (1, 1), "positive": False},
    "smoother laws": {"length": 1 / 2},
    "rougher laws": {"length": 1 / 5},
    "a wider range of density": {"reach": 2},
    "readings' std 50": {"std": 50},
    "readings' std 110": {"std": 110},
    "much wider priors": {"D": (0.05, 0.1), "G": (0, 2), "T": (1, 1)},
}


def read(path):
    """Times, places and densities `(time, place)`. The leftmost column is left out."""
    table = pd.read_csv(path).pivot(index="Time", columns="Column", values="AvgDens").iloc[:, 1:]
    return table.index.values / 24, 0.05 * table.columns.values - 0.025, 1e6 * table.values


def case(assay, std):
    times, x, density = assay
    model = mg.Equation(TEXT, mg.Grid((x[0], x[-1]), 2 * (len(x) - 1)))
    return model, mg.Observations(times[1:], density[1:], x, std=std), functools.partial(np.interp, xp=x, fp=density[0])


def free_laws(fitted, seed, priors):
    """Returns what scores an experiment. The laws' ranges follow from the `fitted` experiments alone."""
    top = priors["reach"] * max(density.max() for *_, density in fitted.values())
    end, share = max(times[-1] for times, *_ in fitted.values()), priors["length"]
    laws = {
        "D": mg.Law((0, top), *priors["D"], length=share * top, positive=True),
        "G": mg.Law((0, top), *priors["G"], length=share * top),
        "T": mg.Law({"t": (0, end)}, *priors["T"], length=share * end, positive=priors["positive"]),
    }
    cases = zip(*(case(assay, priors["std"]) for assay in fitted.values()), strict=True)
    models, readings, starts = (dict(zip(fitted, each, strict=True)) for each in cases)
    result = mg.calibrate(models, readings, initial=starts, parameters=laws, seed=seed)

    def scores(assay):
        model, readings, start = case(assay, priors["std"])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the prediction calls the law")
            return mg.predict(result, model, readings, initial=start, seed=seed).summary["scores"]["u"]

    return scores


def chosen_misses(assay, weights):
    """Of log D and G quadratic in u and a logistic T, by a solver of its own, for rows of eight `weights`."""
    times, x, density = assay
    nodes = np.linspace(x[0], x[-1], 2 * len(x) - 1)
    dx, u, found = nodes[1] - nodes[0], np.tile(np.interp(nodes, x, density[0]), (len(weights), 1)), []
    diffusion, growth, (shift, rate) = np.split(weights.T[..., None], [3, 6])
    widths = dx * np.r_[0.5, np.ones(len(nodes) - 2), 0.5]
    for start, stop, measured in zip(times, times[1:], density[1:], strict=False):
        while start < stop:
            share = u / 1700
            powers = [np.stack([each**0, each, each**2]) for each in ((share[:, 1:] + share[:, :-1]) / 2, share)]
            diffusivity = np.exp((diffusion * powers[0]).sum(0).clip(max=0))
            dt = min(stop - start, 0.005, 0.4 * dx**2 / diffusivity.max())
            flux = np.pad(diffusivity * np.diff(u) / dx, ((0, 0), (1, 1)))
            change = np.diff(flux) / widths + u * (growth * powers[1]).sum(0)
            u, start = (u + dt * expit(shift + rate * (start + dt / 2)) * change).clip(0, 1e4), start + dt
        found.append(u[:, ::2] - measured)
    return np.hstack(found)


def chosen_form(fitted):
    """By least squares."""

    def misses(weights):
        return np.hstack([chosen_misses(assay, weights) for assay in fitted.values()])

    def slopes(weights):
        runs = misses(weights + 1e-6 * np.eye(9)[:, 1:])
        return (runs[1:] - runs[0]).T / 1e-6

    best = least_squares(lambda each: misses(each[None])[0], [-4, 0, 0, 1, -1, 0, -1, 3], slopes, ftol=1e-6).x
    return lambda assay: {"rmse": np.sqrt(np.mean(chosen_misses(assay, best[None]) ** 2))}


def scored(assays, fit):
    """The scores of one fit to all, and then those of each experiment from the others."""
    together = fit(assays)
    alone = [fit({other: each for other, each in assays.items() if other != name})(assays[name]) for name in assays]
    return [*map(together, assays.values()), *alone]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--other-priors", action="store_true", help="also try each, on the first seed")
    parser.add_argument("--free-scale", action="store_true", help="an ablation: T's level is not held")
    arguments = parser.parse_args()
    if arguments.free_scale:
        mg.Law.can_hold_level = False
    assays = {path.stem.rpartition("_")[2]: read(path) for path in sorted(arguments.folder.glob("CellDensity_*.csv"))}
    if len(assays) < 2:
        parser.error(f"{arguments.folder} holds fewer than two files CellDensity_*.csv")
    count, seeds = len(assays), range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    chosen = np.array([each["rmse"] for each in scored(assays, chosen_form)])

    def listed(values, style=".0f"):
        return ", ".join(format(each, style) for each in values)

    def show(label, errors):
        print(
            f"| {label} | {listed(errors[:count])} | {listed(errors[count:])} | {max(errors / chosen):.2f} |",
            flush=True,
        )

    print(
        f"| Experiments {', '.join(assays)} | One fit to all | Each from the others | Worst ratio to the chosen form |"
    )
    show("The chosen form, by least squares", chosen)
    rows = [(f"seed {seed}", seed, {}) for seed in seeds]
    rows += [(label, seeds[0], each) for label, each in OTHER_PRIORS.items() if arguments.other_priors]
    found = []
    for label, seed, changes in rows:
        found.append(scored(assays, functools.partial(free_laws, seed=seed, priors=PLAIN | changes)))
        show(f"Free laws, {label}", np.array([each["rmse"] for each in found[-1]]))
    predicted = found[0][count:]
    print(f"Predicted on seed {seeds[0]}: CRPS {listed(each['crps'] for each in predicted)}", end="")
    for rival in ("prior", "persistence"):
        print(f"; of {rival} {listed(each[rival]['crps'] for each in predicted)}", end="")
    print(f"; readings in the 90% band {listed((each['coverage'] for each in predicted), '.0%')}")


if __name__ == "__main__":
    main()

"""Calibrations on other people's data, with every setting left out, beside the coarse grid alone.

`shock` reads appendix/Data/burgers_shock.mat of github.com/maziarraissi/PINNs (MIT). `cavity` reads the table of
Ghia, Ghia and Shin (1982) from examples/data of github.com/barbagroup/PetIBM (BSD).
"""

import argparse
import warnings

import numpy as np
import torch
from burgers_shock import TRUE_VISCOSITY, shock_readings

import mgenkf_torch as mg


def shock(path, seed, cells=(1024, 128), **options):
    """The viscosity's error in per cent, and the summary. One count of `cells` means a single grid."""
    scheme = mg.burgers("viscosity", left=mg.Fixed(0), right=mg.Fixed(0))
    fine, coarse = [mg.StencilModel(scheme, mg.Grid((-1, 1), count)) for count in cells] + [None] * (2 - len(cells))
    summary = mg.calibrate(
        fine,
        shock_readings(path, seed),
        coarse=coarse,
        initial=lambda x: -torch.sin(torch.pi * x),
        parameters={"viscosity": mg.LogUniform(0.001, 0.015)},
        seed=seed,
        **options,
    ).summary
    return 100 * (summary["parameters"]["viscosity"]["mean"] / TRUE_VISCOSITY - 1), summary


def cavity(path, seed, cells=(128, 32), **options):
    """The Reynolds number's error in per cent, and the summary."""
    table, middle = np.loadtxt(path)[1:-1], np.full(15, 0.5)
    sensors = mg.Sensors(
        np.r_[np.c_[middle, table[:, 0]], np.c_[table[:, 6], middle]], variable=["u"] * 15 + ["v"] * 15
    )
    readings = mg.Observations([0], [np.r_[table[:, 2], table[:, 8]]], sensors, std=0.01)
    sides = dict.fromkeys(("left", "right", "bottom"), mg.Wall()) | {"top": mg.Wall((1.0, 0))}
    grids = [mg.StaggeredGrid([(0, 1), (0, 1)], count, boundaries=sides) for count in cells]
    fine, coarse = [mg.NavierStokes(grid, viscosity="viscosity") for grid in grids] + [None] * (2 - len(cells))
    prior = {"viscosity": mg.LogUniform(1 / 3000, 1 / 300)}
    result = mg.calibrate(fine, readings, coarse=coarse, parameters=prior, steady=True, seed=seed, **options)
    return 100 * (1 / result.summary["parameters"]["viscosity"]["mean"] / 1000 - 1), result.summary


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["shock", "cavity"])
    parser.add_argument("data", help="the path of the data file")
    parser.add_argument("--cells", type=int, nargs=2, help="fine and coarse")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    run, pair, count = {"shock": (shock, (1024, 128), 20), "cavity": (cavity, (128, 32), 5)}[arguments.case]
    pair, seeds = (
        arguments.cells or pair,
        range(arguments.first_seed, arguments.first_seed + (arguments.seeds or count)),
    )
    for cells in (pair, pair[1:]):
        errors, summaries = zip(
            *(run(arguments.data, each, cells, method=arguments.method) for each in seeds), strict=True
        )
        runs = max(each["fine_runs"] for each in summaries) * (len(cells) - 1)
        std = np.mean([100 * (own := each["parameters"]["viscosity"])["std"] / own["mean"] for each in summaries])
        print(
            f"{cells} cells: median error {np.median(np.abs(errors)):.2f}%, {np.round(errors, 1)}, std {std:.1f}%, "
            f"at most {runs} fine runs, {sum('warning' in each for each in summaries)} warned",
            flush=True,
        )

"""The viscosity of a Burgers shock from 32 noisy sensors, with 1024 fine and 128 coarse cells.

The reference solution is appendix/Data/burgers_shock.mat of github.com/maziarraissi/PINNs (MIT).
"""

import argparse

import numpy as np
import scipy.io
import torch

import mgenkf_torch as mg

TRUE_VISCOSITY = 0.01 / np.pi


def shock_readings(path, seed):
    """Every eighth node, with noise of 1% of the data's std."""
    data = scipy.io.loadmat(path)
    noise, exact = 0.01 * data["usol"].std(), data["usol"][4::8].T
    readings = exact + noise * np.random.default_rng(seed).standard_normal(exact.shape)
    return mg.Observations(data["t"].ravel(), readings, data["x"].ravel()[4::8], std=noise)


def viscosity(path, method, seed):
    """`method` is `none`, `iterated`, or `fine` for a dual EnKF on the fine grid. Returns the mean and std."""
    scheme = mg.burgers("viscosity", left=mg.Fixed(0), right=mg.Fixed(0))
    fine, coarse = (mg.StencilModel(scheme, mg.Grid((-1, 1), cells), 0.05 / cells) for cells in (1024, 128))
    options = {"parameters": {"viscosity": mg.Parameter(0.006, 0.002, lower=0.001, upper=0.015)}, "seed": seed}
    if method == "iterated":
        options |= {"correction": mg.Legendre(coarse), "inner": mg.Iterated()}

    def initial(x):
        return -torch.sin(torch.pi * x)

    estimator = (
        mg.DualEnKF(fine, initial, **options) if method == "fine" else mg.MGEnKF(fine, coarse, initial, **options)
    )
    estimate = mg.assimilate(estimator, shock_readings(path, seed)).summary["parameters"]["viscosity"]
    return estimate["mean"], estimate["std"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of burgers_shock.mat")
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    for method, seeds in (("none", 3), ("iterated", 20), ("fine", 3)):
        results = [viscosity(arguments.data, method, arguments.first_seed + seed) for seed in range(seeds)]
        means, stds = 100 * np.transpose(results) / TRUE_VISCOSITY
        print(f"{method}: error {(means - 100).round(1)}%, reported std {stds.mean():.1f}%", flush=True)

"""Predictions from two grids, beside those from one."""

import functools
import time
import warnings

import numpy as np
import torch
from study import main

import mgenkf_torch as mg

TEXT = "u_t = -div(speed*u + u**2/2) + div(nu*grad(u)) - decay*u"
PRIORS = {"speed": mg.Normal(0.3, 0.1), "nu": mg.LogNormal(0.004, 0.002), "decay": mg.LogNormal(0.2, 0.1)}
SEEDS = 10


@functools.cache
def model(cells):
    return mg.Equation(TEXT, mg.Grid((0, 1), cells, periodic=True))


def seen_start(x):
    return 0.4 * torch.exp(-((x - 0.3) ** 2) / 0.01)


def unseen_start(x):
    return 0.2 + 0.3 * torch.sin(2 * torch.pi * x)


def two_grids(first_seed):
    """Burgers with three unknowns drawn from their priors, and a truth on 1024 cells. A new start is predicted at 16
    new sensors up to t = 2. Errors are those of the state's mean, in stds of 400 members on 512 cells."""
    ways = {
        "400 members on 512 cells": (512, {"members": 400, "seed": 1}),
        "200 on 64 cells and 6 on 512": (512, {"coarse": model(64)}),
        "8 on 512 cells": (512, {"members": 8}),
        "200 on 128 cells": (128, {}),
        "200 on 64 cells": (64, {}),
    }
    found = {label: [] for label in ways}
    for seed in range(first_seed, first_seed + SEEDS):
        random = np.random.default_rng(seed)
        truth = {name: prior.quantile(random.standard_normal()) for name, prior in PRIORS.items()}
        twin = functools.partial(mg.Twin, model(1024), truth=truth, interval=0.1, std=0.01)
        readings = twin(seen_start, sensors=[0.35, 0.5, 0.7], end_time=1, seed=seed)
        result = mg.calibrate(model(512), readings, parameters=PRIORS, initial=seen_start, seed=seed)
        later = twin(unseen_start, sensors=(np.arange(16) + 0.4) / 16, end_time=2, seed=seed + SEEDS)
        states = None
        for label, (cells, options) in ways.items():
            began = time.process_time()
            dataset = mg.predict(result, model(cells), initial=unseen_start, until=2, **options).dataset
            seconds = time.process_time() - began
            names = ("fine_state", "fine_spread") if "coarse" in options else ("ensemble_mean", "ensemble_spread")
            mean, std = (dataset[name].values[:, :: cells // 64] for name in names)
            exact, spread = states = states or (mean, std)
            own = mg.predict(result, model(cells), later, initial=unseen_start, **options).summary
            error, width = (np.linalg.norm(each) / np.linalg.norm(spread) for each in (mean - exact, std))
            scores = own["scores"]["u"]
            found[label].append(
                [error, width, scores["crps"], scores["coverage"], own["state"]["u"]["coverage"], seconds]
            )
    print("| | Error of the mean | Width | CRPS | Readings in the band | Truth in the band | CPU seconds |")
    for label, rows in found.items():
        error, width, crps, readings, truth, _ = np.mean(rows, 0)
        seconds = np.median(rows, 0)[-1]
        print(f"| {label} | {error:.3f} | {width:.2f} | {crps:.5f} | {readings:.0%} | {truth:.0%} | {seconds:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, [two_grids])

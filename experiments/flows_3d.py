"""A three-dimensional twin, and how a cycle's time and memory grow with the grids."""

import argparse
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import mgenkf_torch as mg

EXPERIMENT = Path(__file__).with_name("kolmogorov_3d.yaml")


def twin(first_seed):
    """The fine run's relative error with and without the readings."""
    warnings.simplefilter("ignore")
    for seed in range(first_seed, first_seed + 5):
        steered, free = (
            mg.run(EXPERIMENT, {"seed": seed, "twin.sensor_seed": seed} | overrides).summary["relative_rmse"]["fine"]
            for overrides in ({}, {"outer.start": 1e9, "inner.method": "none", "members": 2})
        )
        print(f"seed {seed}: {steered:.3f} with the readings, {free:.3f} without", flush=True)


def _cycles(cells):
    torch.set_num_threads(1)
    grids = {"grid.fine_cells": cells, "grid.coarse_cells": cells // 4, "twin.cells": None, "twin.equation": None}
    short = {"initial.develop.time": 0.05, "end_time": 1.0, "output.average_from": None}
    timing = mg.run(EXPERIMENT, grids | short).summary["timing"]
    return timing, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def scaling(_):
    """Four cycles, one fit and a twin's truth, in a new process. Twice the cells is 16 times the arithmetic."""
    for cells in (32, 64, 128):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            timing, gigabytes = pool.submit(_cycles, cells).result()
        parts = ", ".join(f"{part} {seconds:.2f} s" for part, seconds in timing.items())
        print(f"{cells}³/{cells // 4}³: {parts}; peak memory {gigabytes:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["twin", "scaling"])
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    {"twin": twin, "scaling": scaling}[arguments.study](arguments.first_seed)

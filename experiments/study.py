"""What the studies share: running many experiments over the cores, and choosing which to run."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import mgenkf_torch as mg

ADVECTION_CASES = [(dx, cfl) for dx in (0.125, 0.1, 0.0625) for cfl in (0.125, 0.5, 0.75)]


def _summary(job):
    torch.set_num_threads(1)
    return mg.run(*job).summary


def summaries(experiment, overrides, seeds):
    """One summary per seed."""
    global _pool
    _pool = _pool or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    return list(_pool.map(_summary, [(experiment, overrides | {"seed": seed}) for seed in seeds]))


_pool = None


def relative_errors(runs, name="amplitude"):
    """In per cent."""
    return np.array([100 * (run["parameters"][name]["mean"] / run["parameters"][name]["truth"] - 1) for run in runs])


def main(description, studies):
    """Each study takes the first seed, and prints its figures."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(by_name)}")
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.names or by_name:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        by_name[name](arguments.first_seed)

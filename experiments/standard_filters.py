"""The standard filters against published scores, and the multigrid filter on a chaotic flow."""

import time
import tracemalloc

import numpy as np
import torch
from study import main, summaries

import mgenkf_torch as mg

PUBLISHED = {
    "stochastic": ("lorenz96", {}, 0.22),
    "DEnKF": ("lorenz96", {"outer.analysis": "denkf", "outer.inflation.factor": 1.01}, 0.18),
    "ETKF": (
        "lorenz96",
        {"outer.analysis": "etkf", "outer.rotate": True, "outer.inflation.factor": 1.013, "members": 24},
        0.18,
    ),
    "LETKF": (
        "lorenz96",
        {
            "outer.analysis": "letkf",
            "outer.rotate": True,
            "outer.inflation.factor": 1.04,
            "outer.localisation": 7.28,
            "members": 7,
        },
        0.22,
    ),
    "ETKF on KS": ("ks", {}, 0.115),
}


def errors(runs, level="coarse"):
    return np.array([run["rmse"][level] for run in runs])


def published(seed):
    """analysis RMSE over 5000 cycles, six seeds, beside DAPPER's published value"""
    for name, (preset, overrides, value) in PUBLISHED.items():
        for rescue in (False, True) if name.startswith("ETKF") else (False,):
            runs = summaries(preset, overrides | {"outer.inflation.rescue": rescue}, range(seed, seed + 6))
            print(name, value, "with rescue" * rescue, errors(runs).round(3), flush=True)


def ks_multigrid(seed):
    """the preset against no inner loop, fine-grid LETKFs, and a spectral LETKF on the coarse grid; two seeds"""
    plain = {"inner.method": "none"}
    spectral = {"filter": "enkf", "equation.name": "ks", "grid.dt": 0.25}
    truth = {"twin.equation": {"name": "ks-differences"}, "twin.cells": 640, "twin.dt": 7e-5}
    cases = {"learned": {}, "spectral": plain | spectral | truth, "no inner loop": plain}
    cases |= {f"no inner loop, additive {std}": plain | {"outer.inflation.additive": std} for std in (0.1, 0.3)}
    for members, width in ((4, 5), (4, 10), (6, 10), (6, 15)):
        fine = {"filter": "fine-enkf", "members": members, "outer.localisation": width}
        cases[f"fine LETKF, {members} members, half-width {width}"] = plain | fine
    for name, overrides in cases.items():
        runs = summaries("ks-multigrid", overrides, [seed, seed + 1])
        levels = (f"{level} {errors(runs, level).round(3)}" for level in runs[0]["rmse"])
        print(f"{name}:", *levels, f"{np.mean([run['timing']['filter'] for run in runs]):.1f} s", flush=True)


def surrogate_sensors(seed):
    """coarse error in % of the amplitude with all 81 nodes as surrogate sensors, 21 even ones and 21 chosen ones"""
    for preset, amplitude in (("burgers", 0.2), ("advection", 0.015)):
        for name, sensors in (("all", {}), ("even", {"stride": 4}), ("chosen", {"greedy": 21})):
            runs = summaries(preset, {"inner.sensors": sensors, "end_time": 120}, range(seed, seed + 4))
            print(
                preset,
                name,
                (100 * errors(runs) / amplitude).round(2),
                "restarts",
                [run["ensemble_restarts"] for run in runs],
            )


def many_observations(seed):
    """one analysis of 20 members as the number of observations grows"""
    model = mg.Lorenz96(mg.Grid((0, 1000), 1000, periodic=True))
    random = np.random.default_rng(seed)
    for analysis in (mg.Stochastic(), mg.ETKF()):
        for count in (10_000, 100_000, 1_000_000):
            source = mg.Observations(
                np.arange(1, 4) / 20, random.normal(size=(3, count)), random.uniform(0, 1000, count), std=1
            )
            cycles = mg.EnKF(model, 0.0, initial_std=1, members=20, analysis=analysis).assimilating(source)
            next(cycles)
            began = time.perf_counter()
            next(cycles)
            seconds = time.perf_counter() - began
            tracemalloc.start()
            with torch.profiler.profile(profile_memory=True) as profile:
                next(cycles)
            allocated = tracemalloc.get_traced_memory()[1] + sum(
                max(0, each.self_cpu_memory_usage) for each in profile.events()
            )
            tracemalloc.stop()
            print(analysis, count, f"{1e6 * seconds / count:.2f} µs and {allocated / count:.0f} bytes each")


if __name__ == "__main__":
    main(__doc__, [published, ks_multigrid, surrogate_sensors, many_observations])

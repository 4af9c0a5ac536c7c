"""Calibration and smoothing against exact posteriors, fine-grid ensembles and DAPPER."""

import importlib
import time
import warnings

import calibration_cases as cases
import numpy as np
import torch
from study import main

import mgenkf_torch as mg
from mgenkf_torch.calibration.settings import Tuning

SEEDS = 5


def wave(_):
    """Burgers with three unknowns over 60 seeds, against importance sampling on the fine grid."""
    for method in ("ies", "esmda"):
        for grids, options in (("two grids", {}), ("fine grid", {"coarse": None})):
            print(f"{method}, {grids}: {cases.figures(cases.wave, range(700, 760), method=method, **options)}")


def constants(_):
    """Other values of each constant, on a case that it acts in."""
    two_grids, one_grid = {}, {"coarse": None}
    studies = [
        (cases.wave, 20, two_grids, {"tolerance": [0.05, 0.5], "curvature": [0, 1.5], "most_iterations": [2]}),
        (cases.wave, 20, two_grids, {"unexplored": [0, 1], "noises": [(1e3,)]}),
        (cases.wave, 20, {"method": "esmda"}, {"shrinkage": [2, 16]}),
        (cases.noisy, 10, two_grids, {"noises": [(1e-3,)], "members_per_number": [1]}),
        (cases.decades, 10, one_grid, {"most_iterations": [10]}),
        (cases.fragile, 10, one_grid, {"most_failed": [0.5], "members_per_number": [1]}),
        (cases.kriging, 5, two_grids, {"spare_members": [2], "resolved_variance": [0.9], "most_members": [33]}),
        (cases.kriging, 5, one_grid, {"most_members": [50, 300]}),
    ]
    for case, count, options, others in studies:
        print(f"{case.__name__}, {count} seeds {options or ''}")
        for changed in [{}, *({name: value} for name, values in others.items() for value in values)]:
            try:
                line = cases.figures(case, range(700, 700 + count), tuning=Tuning(**changed), **options)
            except mg.DivergenceError as error:
                line = str(error)
            print(f"  {changed or 'as it is'}: {line}", flush=True)


def batch(first):
    """The CPU time of 16 seeds of the Burgers wave, one after another and together."""
    model, readings, options, *_ = cases.wave(first)
    seeds = list(range(first, first + 16))
    for name, calls in (("warming up", seeds[:1]), ("alone", seeds), ("together", [seeds])):
        began = time.process_time()
        for seed in calls:
            mg.calibrate(model, readings, seed=seed, **options)
        print(f"{name}: {time.process_time() - began:.2f} s")


def _field_run(overrides, seed):
    began, wall = time.process_time(), time.perf_counter()
    summary = mg.calibrate("viscosity-field", overrides | {"seed": seed}).summary
    # The share of the processor that this process had makes the time independent of other load.
    seconds = summary["timing"]["filter"] * (time.process_time() - began) / (time.perf_counter() - wall)
    return summary["fields"]["eddy"]["rmse"], summary["fields"]["eddy"]["coverage"], seconds, summary["fine_runs"]


def _field_table(cases, seeds):
    _field_run({"members": 5, "calibrate.iterations": 1}, 0)
    for name, overrides in cases.items():
        rows = np.array([_field_run(overrides, seed) for seed in seeds])
        error, coverage, seconds, runs = rows.mean(0)
        print(
            f"{name:34} error {error:.5f} {rows[:, 0].round(4)}, coverage {coverage:.0%} {rows[:, 1].round(2)}, "
            f"{seconds:.1f} s, {runs:.0f} fine runs",
            flush=True,
        )


def _single(cells, members, method, iterations):
    grid = {"filter": "enkf", "grid.coarse_cells": cells, "grid.fine_cells": 2 * cells}
    return grid | {"members": members, "calibrate.method": method, "calibrate.iterations": iterations}


def field_tuning(_):
    """The single-grid ensembles that take about as long as the multigrid one, on two seeds of their own."""
    budgets = {
        24: [(300, 4)],
        32: [(200, 3), (130, 5)],
        40: [(130, 2), (85, 3), (55, 5)],
        48: [(75, 2), (50, 3), (33, 5)],
    }
    cases = {
        f"{cells}², {members} members, {steps} x {method}": _single(cells, members, method, steps)
        for cells, pairs in (budgets | {64: [(22, 2), (14, 3)]}).items()
        for members, steps in pairs
        for method in ("esmda", "ies")[: 1 + (members >= 130)]
    }
    _field_table({"multigrid": {}} | cases, (0, 1))


def field(first):
    """The preset `viscosity-field`, against the fine grid and the best single grid of `field_tuning`."""
    fine = {"filter": "fine-enkf", "members": 100, "calibrate.method": "esmda", "calibrate.iterations": 4}
    cases = {
        "multigrid": {},
        "multigrid, 100 members": {"members": 100},
        "the same, not localised": {"members": 100, "calibrate.localisation": None, "calibrate.method": "esmda"},
        "24² alone": _single(24, 300, "ies", 4),
        "40², 130 members, 2 x esmda": _single(40, 130, "esmda", 2),
        "96², 100 members, 4 x esmda": fine,
    }
    _field_table(cases, range(first, first + SEEDS))


def smoother(first):
    """Lorenz-96, 40 members and a lag of 10: the smoothed error here and in DAPPER (`pip install dapper`)."""
    importlib.import_module("dapper.tools.progressbar").disable_progbar = True
    dapper, methods = importlib.import_module("dapper"), importlib.import_module("dapper.da_methods")
    problem = importlib.import_module("dapper.mods.Lorenz96.sakov2008").HMM.copy()
    problem.tseq.Ko, model = 1999, mg.Lorenz96(mg.Grid((0, 40), 40, periodic=True))
    for name, analysis, factor in (("Sqrt", mg.ETKF(), 1.02), ("PertObs", mg.Stochastic(), 1.06)):
        rows = []
        for seed in range(first, first + SEEDS):
            dapper.set_seed(1 + seed)
            truth, readings = problem.simulate()
            theirs = methods.EnKS(name, N=40, Lag=10, infl=factor)
            theirs.assimilate(problem, truth, readings)
            options = {"analysis": analysis, "inflation": mg.Inflation(factor=factor), "seed": seed}
            ours = mg.EnKF(model, problem.X0.mu, initial_std=0.001**0.5, members=40, lag=10, **options)
            observations = mg.Observations(problem.tseq.tto, np.stack(readings), range(40), std=1.0)
            cycles = ours.assimilating(observations)
            means = np.array([each.past[0].ensemble.mean(0).numpy() for each in cycles][10:])
            errors = np.sqrt(np.mean((means - truth[problem.tseq.kko][:-10]) ** 2, 1))
            stats = theirs.stats.err.rms
            rows.append([errors[400:].mean(), stats.s[400:-10].mean(), stats.a[400:-10].mean()])
        print(f"{name}: ours, DAPPER's, and its filter's\n{np.round(rows, 4).T}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(__doc__, [wave, constants, batch, field, field_tuning, smoother])

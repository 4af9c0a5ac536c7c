"""Calibration and smoothing against MCMC, fine-grid ensembles and DAPPER."""

import importlib
import time
import warnings

import numpy as np
import pytest
import torch
from study import main

import mgenkf_torch as mg
from mgenkf_torch.calibration import calibration, grid_bias

SEEDS = 5
PRIORS = {"viscosity": mg.LogUniform(0.003, 0.1), "amplitude": mg.Uniform(0.1, 0.6), "phase": mg.Normal(0, 0.4)}
TRUTH = {"viscosity": 0.02, "amplitude": 0.4, "phase": 0.3}
SENSORS, TIMES, NOISE = [0.6, 1.4], 0.25 * np.arange(1, 17), 0.02


def burgers(cells):
    inlet = mg.Inlet(1.0, [mg.Sinusoid("amplitude", phase="phase")])
    scheme = mg.burgers("viscosity", left=inlet, right=mg.Outlet())
    return mg.StencilModel(scheme, mg.Grid((0, 2), cells), min(0.1 / cells, 12 / cells**2))


def readings_of(model, values):
    """For rows of viscosity, amplitude and phase: `(row, time, sensor)`."""
    named, state = (
        dict(zip(PRIORS, values.split(1, -1), strict=True)),
        torch.ones(len(values), model.grid.size).double(),
    )
    nodes, readings = [round(place / model.grid.dx) for place in SENSORS], []
    for stop in TIMES:
        state = model.advance(state, named, stop - TIMES[0], stop)
        readings.append(state[:, nodes])
    return torch.stack(readings, 1)


def markov_chains(model, readings, random, chains=48, steps=600):
    """Metropolis with differential-evolution proposals. It shares no code with the calibration."""

    def log_density(values):
        viscosity, amplitude, phase = values.T
        inside = (viscosity > 0.003) & (viscosity < 0.1) & (amplitude > 0.1) & (amplitude < 0.6)
        safe = torch.tensor(np.where(inside[:, None], values, list(TRUTH.values())))
        misfit = ((readings_of(model, safe).numpy() - readings) ** 2).sum((1, 2)) / NOISE**2
        return np.where(inside, -misfit / 2 - np.log(abs(viscosity)) - (phase / 0.4) ** 2 / 2, -np.inf)

    values = list(TRUTH.values()) * random.uniform(0.9, 1.1, (chains, 3))
    density, kept, halves = log_density(values), [], np.arange(chains).reshape(2, -1)
    for _ in range(steps):
        for own, others in (halves, halves[::-1]):
            proposal = values[own] + 0.9 * (values[random.permutation(others)] - values[random.permutation(others)])
            proposed = log_density(proposal)
            taken = np.log(random.random(len(own))) < proposed - density[own]
            values[own[taken]], density[own[taken]] = proposal[taken], proposed[taken]
        kept.append(values.copy())
    return np.concatenate(kept[steps // 6 :])


def mcmc(first):
    """Burgers with three unknowns on 80 and 20 cells, truth on 320: the worst mean, in stds, and the worst std."""
    fine, coarse = burgers(80), burgers(20)
    exact = readings_of(burgers(320), torch.tensor([list(TRUTH.values())]).double())[0].numpy()
    cases = {
        "ies, fine grid": ({"method": "ies"}, None),
        "esmda, fine grid": ({"method": "esmda"}, None),
        "ies, multigrid": ({"coarse": coarse}, None),
        "esmda, multigrid": ({"coarse": coarse, "method": "esmda"}, None),
        "ies, no reweighting": ({"coarse": coarse}, (calibration, "reweighted", lambda *_: None)),
        "ies, all curvature": ({"coarse": coarse}, (calibration, "trusted_curvature", lambda _, misfits, __: misfits)),
        "ies, no probes": ({"coarse": coarse}, (calibration.Calibration, "_explored", lambda *_: False)),
        "ies, no slopes": (
            {"coarse": coarse},
            (grid_bias.GridBias, "__call__", lambda self, rows: self.differences[-1].expand(len(rows), -1, -1)),
        ),
        "esmda, no reweighting": ({"coarse": coarse, "method": "esmda"}, (calibration, "reweighted", lambda *_: None)),
        "esmda, all curvature": (
            {"coarse": coarse, "method": "esmda"},
            (calibration, "trusted_curvature", lambda _, misfits, __: misfits),
        ),
        "ies, coarse grid": ({}, None),
    }
    worst = {name: [] for name in cases}
    for seed in range(first, first + SEEDS):
        random = np.random.default_rng(seed)
        readings = exact + NOISE * random.standard_normal(exact.shape)
        samples, observations = (
            markov_chains(fine, readings, random),
            mg.Observations(TIMES, readings, SENSORS, std=NOISE),
        )
        for name, (options, patch) in cases.items():
            with pytest.MonkeyPatch.context() as patches:
                if patch:
                    patches.setattr(*patch)
                model = coarse if "coarse grid" in name else fine
                result = mg.calibrate(model, observations, initial=1.0, parameters=PRIORS, seed=seed, **options)
            found = result.dataset["parameter_samples"].values
            means, stds = (found.mean(0) - samples.mean(0)) / samples.std(0), found.std(0, ddof=1) / samples.std(0) - 1
            worst[name].append([abs(means).max(), abs(stds).max(), result.summary["fine_runs"] * (model is fine)])
    for name, rows in worst.items():
        mean, std, runs = np.max(rows, 0)
        print(f"{name:22} mean {mean:.2f} std, std {std:.0%}, at most {runs:.0f} fine runs", flush=True)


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
    main(__doc__, [mcmc, field, field_tuning, smoother])

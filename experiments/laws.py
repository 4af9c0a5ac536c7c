"""Unknown laws from noisy sensors: two on a line, and those of a bistable reaction.

The truths are spectral solutions, and so independent of the models. Times are CPU seconds on one thread.
"""

import contextlib
import functools
import time
import warnings
from unittest import mock

import numpy as np
import torch
from scipy.integrate import solve_ivp
from study import main

import mgenkf_torch as mg
from mgenkf_torch.calibration import lessons
from mgenkf_torch.calibration.grid_bias import Distances
from mgenkf_torch.calibration.settings import Tuning
from mgenkf_torch.inner.minimise import minimise

TEXT = "u_t = -div(0.5*u) + div(D(u)*grad(u)) + R(u)"
TRUTH = {"D": lambda u: 0.002 + 0.012 * u**2, "R": lambda u: 1.5 * u * (1 - u) * (u - 0.3)}
TIMES, SENSORS, SEEDS = np.arange(1, 41) / 10, (np.arange(16) + 0.37) / 4, 10
SCORED = torch.linspace(0.05, 0.75, 71, dtype=torch.float64)


def seen_start(x):
    return 0.05 + 0.85 * torch.exp(-(((x - 1) / 0.25) ** 2)) + 0.45 * torch.exp(-(((x - 2.8) / 0.2) ** 2))


def unseen_start(x):
    return 0.1 + 0.6 * torch.exp(-(((x - 2) / 0.4) ** 2))


@functools.cache
def true_run(start, places):
    """On 512 points. `(time, place)`."""
    waves = np.arange(257) * np.pi / 2

    def slope(values):
        return np.fft.irfft(1j * waves * np.fft.rfft(values))

    def rate(_, u):
        return slope(TRUTH["D"](u) * slope(u) - 0.5 * u) + TRUTH["R"](u)

    states = solve_ivp(
        rate, (0, 4), start(torch.arange(512).double() / 128).numpy(), t_eval=TIMES, rtol=1e-7, atol=1e-9
    ).y
    modes = np.fft.rfft(states.T) * np.r_[1, [2] * 255, 1] / 512
    return (modes @ np.exp(1j * np.outer(waves, places))).real


@functools.cache
def model(cells, text=TEXT):
    return mg.Equation(text, mg.Grid((0, 4), cells, periodic=True))


def readings_of(seed):
    exact = true_run(seen_start, tuple(SENSORS))
    return mg.Observations(TIMES, np.random.default_rng(seed).normal(exact, 0.01), SENSORS, std=0.01)


def priors(form="legendre"):
    return {"D": mg.Law((0, 1), 0.007, 0.007, positive=True, form=form), "R": mg.Law((0, 1), 0, 0.15, form=form)}


def learned(seed, cells, coarse=None, form="legendre", filtered=False, **options):
    given = {"parameters": priors(form), "seed": seed, **options}
    if filtered:
        return mg.assimilate(mg.EnKF(model(cells), seen_start, auto=True, **given), readings_of(seed))
    return mg.calibrate(model(cells), readings_of(seed), coarse=coarse and model(coarse), initial=seen_start, **given)


def law_scores(estimate, lower, upper, true):
    """The relative error, and the share within the band."""
    return [float((estimate - true).norm() / true.norm()), float(((lower <= true) & (true <= upper)).double().mean())]


def forecast_error(laws):
    """The RMS error of a run from the unseen start, on 384 cells."""
    x = torch.arange(384).double() / 96
    state, misses = unseen_start(x)[None], []
    for stop, true in zip(TIMES, true_run(unseen_start, tuple(x.tolist())), strict=True):
        state = model(384).advance(state, laws, stop - 0.1, stop)
        misses.append(state.numpy() - true)
    return float(np.sqrt(np.mean(np.square(misses))))


@torch.no_grad()
def scores(result):
    laws = {name: result.law(name) for name in TRUTH}
    found = [law_scores(law(SCORED), *law.band(SCORED), TRUTH[name](SCORED)) for name, law in laws.items()]
    return [*found[0], *found[1], forecast_error(laws)]


def print_row(label, run, score, seeds):
    """Scores alternate between an error and a coverage. The first run, which may compile, is not timed."""
    rows, _ = [], run(seeds[0])
    for seed in seeds:
        began, result = time.process_time(), run(seed)
        seconds, summary = time.process_time() - began, result.summary
        rows.append([seconds, summary.get("fine_runs", 0), "warning" in summary, *score(result)])
    seconds, fine_runs, warned, *found = np.transpose(rows)
    cells = [
        f"{each.mean():.0%}" if place % 2 else f"{np.median(each):.2%} ({each.max():.2%})"
        for place, each in enumerate(found)
    ]
    ends = f"{np.median(fine_runs):.0f} fine runs, {warned.sum():.0f} warned | {seconds.mean():.2f} s"
    print(f"| {label} | {' | '.join(cells)} | {ends} |", flush=True)


def two_laws(first_seed):
    """Median (worst) error and coverage of D and of R, the forecast's error, and the mean time, over ten seeds."""
    rows = {
        "384": {"cells": 384},
        "384 and 48": {"cells": 384, "coarse": 48},
        "384 and 48, no inner loop": {"cells": 384, "coarse": 48, "inner": False},
        **{str(cells): {"cells": cells} for cells in (256, 192, 96, 48)},
        "384, neural": {"cells": 384, "form": "neural"},
        "384 and 48, neural": {"cells": 384, "coarse": 48, "form": "neural"},
        "768": {"cells": 768},
        "768 and 48": {"cells": 768, "coarse": 48},
        "384, filter": {"cells": 384, "filtered": True},
    }
    for label, options in rows.items():
        print_row(label, functools.partial(learned, **options), scores, range(first_seed, first_seed + SEEDS))


def descent(first_seed, evaluations=100):
    """L-BFGS through the solver on 384 cells, from the priors' centre to the posterior's peak, for ten seeds."""
    laws, fine, seeds = priors(), model(384), range(first_seed, first_seed + SEEDS)
    readings = torch.tensor(np.stack([readings_of(seed).values for seed in seeds], 1))
    read, widths = mg.Sensors(SENSORS).on(fine.grid), [law.width for law in laws.values()]

    def named(point):
        return {name: laws[name].members(name, own) for name, own in zip(laws, point.split(widths, -1), strict=True)}

    def objective(point):
        point = point[:, 0].detach().requires_grad_()
        first = seen_start(torch.arange(384).double() / 96).expand(len(point), -1)
        states = fine.advance_flat_through(first, named(point), np.r_[0, TIMES], None)
        cost = ((read(states) - readings[:, : len(point)]) / 0.01).square().sum((0, 2)) + point.square().sum(-1)
        return cost.detach()[:, None, None], torch.autograd.grad(cost.sum(), point)[0][:, None]

    origin, began = torch.zeros(SEEDS, 1, sum(widths), dtype=torch.float64), time.process_time()
    objective(origin[:1])
    seconds, rows = time.process_time() - began, []
    for point in minimise(objective, origin, evaluations):
        found = named(point)
        errors = [(found[name](SCORED) - law(SCORED)).norm() / law(SCORED).norm() for name, law in TRUTH.items()]
        rows.append([*map(float, errors), forecast_error(found)])
    figures = ", ".join(f"{np.median(each):.2%} ({each.max():.2%})" for each in np.transpose(rows))
    print(f"D, R and the forecast after {evaluations} gradients, of {seconds:.1f} s each for one seed: {figures}")


def black_box(first_seed):
    """The same laws as twelve plain numbers of two functions, on 384 and 48 cells, which give only their readings."""
    centres = {"D": np.linspace(0, 1, 5), "R": np.linspace(0, 1, 7)}
    bumps = {
        name: " + ".join(f"{name}{n}*exp(-((u - {at:.6f})*{len(own) - 1})^2/2)" for n, at in enumerate(own))
        for name, own in centres.items()
    }
    text = f"u_t = -div(0.5*u) + div(0.005*exp({bumps['D']})*grad(u)) + {bumps['R']}"
    stds = {"D": 0.6, "R": 0.1}
    numbers = {f"{name}{n}": mg.Normal(0, stds[name]) for name, own in centres.items() for n in range(len(own))}

    def function(cells):
        own = model(cells, text)
        first, read = seen_start(torch.arange(cells).double() * 4 / cells)[None], mg.Sensors(SENSORS).on(own.grid)

        def readings(given):
            named = {name: first.new_tensor([[value]]) for name, value in given.items()}
            return read(own.advance_flat_through(first, named, np.r_[0, TIMES], None))[:, 0]

        return readings

    def run(coarse, seed):
        options = {"coarse": coarse and function(coarse), "parameters": numbers, "seed": seed}
        return mg.calibrate(function(384), readings_of(seed), **options)

    def score(result):
        samples, found = torch.tensor(result.dataset["parameter_samples"].values).split([5, 7], -1), []
        for (name, own), weights in zip(centres.items(), samples, strict=True):
            values = weights @ torch.exp(-(((SCORED - torch.tensor(own)[:, None]) * (len(own) - 1)) ** 2) / 2)
            values = 0.005 * values.exp() if name == "D" else values
            found += law_scores(*values.quantile(values.new_tensor([0.5, 0.05, 0.95]), 0), TRUTH[name](SCORED))
        return found

    for coarse in (None, 48, 96):
        seeds = range(first_seed, first_seed + 2 * SEEDS)
        print_row(f"384 and {coarse}" if coarse else "384", functools.partial(run, coarse), score, seeds)


def parts(first_seed):
    """What each part of the inner loop is worth on 384 and 48 cells, over 30 seeds, with columns as in `two_laws`."""

    def without_misses(simulation, *given):
        lesson = learn(simulation, *given)
        return torch.cat([lesson[: -simulation.path_size], torch.zeros(simulation.path_size)])

    learn, seeds = lessons.LearningSimulation.learn, range(first_seed, first_seed + 3 * SEEDS)
    print_row("384 alone", functools.partial(learned, cells=384), scores, seeds)
    for label, change in {
        "all parts": contextlib.nullcontext(),
        "no fitted terms": mock.patch.object(lessons, "own_terms", lambda _: None),
        "nothing added between readings": mock.patch.object(lessons.LearningSimulation, "learn", without_misses),
        "distances by the prior alone": mock.patch.object(Distances, "follow", lambda *_: None),
    }.items():
        with change:
            print_row(label, functools.partial(learned, cells=384, coarse=48), scores, seeds)
    print_row("no inner loop", functools.partial(learned, cells=384, coarse=48, inner=False), scores, seeds)


def wide_prior(first_seed):
    """A bistable reaction under a wide prior, on 96 and 24 cells: how many of 20 seeds fit, and in how many steps."""
    text = """u_t = 0.002*u_xx + R(u) - v; v_t = 0.004*v_xx + 0.3*(u - v)
    initial: u = 0.8*sin(2*pi*x), v = 0.2*cos(4*pi*x)"""
    fine, coarse = (mg.Equation(text, mg.Grid((0, 1), cells, periodic=True)) for cells in (96, 24))
    given = {"truth": {"R": lambda u: 2 * (u - u**3)}, "sensors": SENSORS / 4, "interval": 0.2, "end_time": 4}
    seeds, laws = list(range(first_seed, first_seed + 2 * SEEDS)), {"R": mg.Law((-1, 1), 0, 3)}
    for changed in (
        {},
        {"tempering": 1e-9},
        {"tempering": 1.5},
        {"tempering": 6},
        {"far": 2},
        {"far": 8},
        {"far": 1e9},
    ):
        twin = mg.Twin(fine, None, std=0.01, seed=seeds, **given)
        results = mg.calibrate(fine, twin, coarse=coarse, parameters=laws, seed=seeds, tuning=Tuning(**changed))
        chi_squares, iterations, runs = np.array(
            [[each.summary.get(key, np.nan) for key in ("chi_square", "iterations", "fine_runs")] for each in results]
        ).T
        counts = f"{np.nanmean(iterations):.1f} iterations, {np.nanmean(runs):.1f} fine runs"
        print(f"{changed or 'as it is'}: {(chi_squares < 1.3).sum()} fit, {counts}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(__doc__, [two_laws, descent, black_box, parts, wide_prior])

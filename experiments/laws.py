"""Unknown laws: two from sixteen sensors of a twin, and those of migrating cells from measurements."""

import functools
import time
import warnings

import numpy as np
import pandas as pd
import torch
from cases import DATA
from scipy.integrate import solve_ivp
from study import main

import mgenkf_torch as mg

TEXT = "u_t = -div(0.5*u) + div(D(u)*grad(u)) + R(u)"
TRUTH = {"D": lambda u: 0.002 + 0.012 * u**2, "R": lambda u: 1.5 * u * (1 - u) * (u - 0.3)}
TIMES, SENSORS, SEEDS = np.arange(1, 41) / 10, (np.arange(16) + 0.37) / 4, 10


def seen_start(x):
    return 0.05 + 0.85 * torch.exp(-(((x - 1) / 0.25) ** 2)) + 0.45 * torch.exp(-(((x - 2.8) / 0.2) ** 2))


def unseen_start(x):
    return 0.1 + 0.6 * torch.exp(-(((x - 2) / 0.4) ** 2))


@functools.cache
def true_run(start, places):
    """Spectral, on 512 points, and so independent of the model. `(time, place)`."""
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
def model(cells):
    return mg.Equation(TEXT, mg.Grid((0, 4), cells, periodic=True))


def learned(seed, cells, coarse=None, form="legendre", filtered=False):
    exact = true_run(seen_start, tuple(SENSORS))
    readings = mg.Observations(TIMES, np.random.default_rng(seed).normal(exact, 0.01), SENSORS, std=0.01)
    laws = {"D": mg.Law((0, 1), 0.007, 0.007, positive=True, form=form), "R": mg.Law((0, 1), 0, 0.15, form=form)}
    if filtered:
        return mg.assimilate(mg.EnKF(model(cells), seen_start, parameters=laws, auto=True, seed=seed), readings)
    return mg.calibrate(
        model(cells), readings, coarse=coarse and model(coarse), parameters=laws, initial=seen_start, seed=seed
    )


def scores(result):
    """Each law's error and coverage over 0.05 < u < 0.75, and the RMS error of a forecast from the unseen start."""
    u, laws, found = torch.linspace(0.05, 0.75, 71).double(), {name: result.law(name) for name in TRUTH}, []
    for name, law in laws.items():
        true, (lower, upper) = TRUTH[name](u), law.band(u)
        found += [(law(u) - true).norm() / true.norm(), ((lower <= true) & (true <= upper)).double().mean()]
    x = torch.arange(384).double() / 96
    state, misses = unseen_start(x)[None], []
    for stop, true in zip(TIMES, true_run(unseen_start, tuple(x.tolist())), strict=True):
        state = model(384).advance(state, laws, stop - 0.1, stop)
        misses.append(state.numpy() - true)
    return [*map(float, found), np.sqrt(np.mean(np.square(misses)))]


def two_laws(first_seed):
    """Medians of the errors and times, and means of the coverage, over ten seeds."""
    print("| cells | form | error of D | worst | D in band | error of R | worst | R in band | forecast | CPU seconds |")
    rows = [(384,), (384, None, "neural"), (384, 48), (96,), (48,), (384, None, "legendre", True)]
    for row in rows:
        runs = []
        for seed in range(first_seed, first_seed + SEEDS):
            began, result = time.process_time(), learned(seed, *row)
            runs.append([time.process_time() - began, *scores(result)])
        seconds, *laws, forecast = np.transpose(runs)
        figures = [
            f"{np.median(error):.1%} | {error.max():.1%} | {band.mean():.0%}" for error, band in (laws[:2], laws[2:])
        ]
        cells, form = (
            " and ".join(map(str, filter(None, row[:2]))) + ", filter" * (len(row) > 3),
            (*row[2:], "legendre")[0],
        )
        print(
            f"| {cells} | {form} | {' | '.join(figures)} | {np.median(forecast):.4f} | {np.median(seconds):.1f} |",
            flush=True,
        )


def scratch_assay(name):
    """The first profile, and the later readings. Lengths are in mm, times in days and densities in cells/mm²."""
    table = pd.read_csv(DATA / "scratch-assay" / f"CellDensity_{name}.csv")
    density = 1e6 * table.pivot(index="Time", columns="Column", values="AvgDens").values[:, 1:]
    x = 0.05 * np.arange(2, 39) - 0.025
    return functools.partial(np.interp, xp=x, fp=density[0]), mg.Observations([0.5, 1, 1.5, 2], density[1:], x, std=75)


def cell_migration(first_seed):
    """RMS errors in cells/mm² of the experiments 10, 14 and 18, with free laws of density and time."""
    starts, readings = (
        dict(zip((10, 14, 18), each, strict=True)) for each in zip(*map(scratch_assay, (10, 14, 18)), strict=True)
    )
    text = "u_t = div(D(u, t)*grad(u)) + u*G(u, t); all: flux(u) = 0"
    cells, ranges = mg.Equation(text, mg.Grid((0.075, 1.875), 72)), {"u": (0, 2200), "t": (0, 2)}
    laws = {
        "D": mg.Law(ranges, 0.02, 0.02, length=(1100, 1), positive=True),
        "G": mg.Law(ranges, 0.5, 0.5, length=(1100, 1)),
    }

    def errors(fitted, predicted):
        own = ({name: each[name] for name in fitted} for each in (readings, starts))
        result = mg.calibrate(cells, next(own), initial=next(own), parameters=laws, seed=first_seed)
        for name in predicted:
            state, misses = torch.tensor(starts[name](np.linspace(0.075, 1.875, 73)))[None], []
            for stop, measured in zip(readings[name].times, readings[name].values, strict=True):
                state = cells.advance(state, {law: result.law(law) for law in laws}, stop - 0.5, stop)
                misses.append(state[0, ::2].numpy() - measured)
            yield round(float(np.sqrt(np.mean(np.square(misses)))))

    print("one fit to all three:", list(errors(starts, starts)))
    print(
        "each predicted from the other two:",
        [next(errors([each for each in starts if each != name], [name])) for name in starts],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, [two_laws, cell_migration])

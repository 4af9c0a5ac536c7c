"""The `kolmogorov` preset beside everything else that one could run on the same readings.

Each contender runs on one thread, and is timed from its first forecast to its last analysis, training included.
Its error is the RMS over the whole 256 x 256 field in the second half, relative to the truth's RMS.
"""

import argparse
import functools
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import mgenkf_torch as mg
from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.native import compile_seconds
from mgenkf_torch.numerics.transfer import resampling

INTERVAL = 0.2
PHYSICS = {"viscosity": 1e-3, "drag": 0.1, "forces": [mg.BodyForce(1.0, "x", lambda x, y: torch.sin(4 * y))]}
TUNING_SEED = 0


class Tuning(NamedTuple):
    half_width: float
    additive: float
    length: float
    excess: float
    """The inflation factor minus 1."""
    relaxation: float = 0.0
    analysis: str = "denkf"


class Contender(NamedTuple):
    kind: str
    cells: int
    members: int
    tuning: Tuning | None = None
    overrides: tuple = ()

    @property
    def label(self):
        return f"{self.kind}, {self.members} on {self.cells}²"


SINGLE, SPECTRAL, FIXED = "one grid", "spectral", "fixed covariance"
CONTENDERS = [
    Contender("MGEnKF", 64, 40),
    Contender("MGEnKF without the inner loop", 64, 40, overrides=(("inner.method", "none"),)),
    Contender("MGEnKF without recentring", 64, 40, overrides=(("outer.model_error.recentre", False),)),
    Contender(SINGLE, 256, 32, Tuning(2.0, 0, 0.25, 0, 0.45)),
    Contender(SINGLE, 256, 8, Tuning(0.6, 0.006, 0.25, 0, 0.5)),
    # These five take as long as the MGEnKF, or longer.
    Contender(SINGLE, 192, 6, Tuning(0.625, 0.02, 0.5625, 0.02)),
    Contender(SINGLE, 160, 10, Tuning(0.6, 0.016, 0.25, 0.05)),
    Contender(SINGLE, 128, 19, Tuning(0.75, 0.0051, 0.5625, 0, 0.4)),
    Contender(SINGLE, 96, 40, Tuning(0.72, 0.03, 0.2, 0.02)),
    Contender(SINGLE, 64, 96, Tuning(0.72, 0.0225, 0.2, 0, 0.4)),
    Contender(SPECTRAL, 64, 24, Tuning(0.64, 0.03, 0.3, 0.02)),
    Contender(SPECTRAL, 96, 24, Tuning(1.125, 0.0107, 0.25, 0.02)),
    Contender(FIXED, 256, 1, Tuning(0.8, 0.1176, 0.1481, 0)),
]


def preset(seed, overrides=()):
    return build([load_config("kolmogorov", {"seed": seed, "twin.sensor_seed": seed, **dict(overrides)})])


@functools.lru_cache(2)
def recorded(seed):
    """The common first state, and the readings with their truth."""
    estimator, twin = preset(seed)
    return estimator.fine, list(twin.readings(0.0, estimator.ensemble))


def model_on(cells, spectral=False):
    grid = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, cells)
    steps = np.ceil(cells / 256 * (40 if spectral else 30))
    return (mg.SpectralFlow if spectral else mg.NavierStokes)(grid, INTERVAL / steps, **PHYSICS)


def fixed_covariance_run(first, sensors, tuning):
    """One fine run, with a divergence-free Matérn covariance of std `additive` and scale `length`."""
    model = model_on(256)
    grid, observe = model.grid, sensors.on(model.grid)
    squared = torch.fft.fftfreq(256, 1 / 256)[:, None] ** 2 + torch.arange(129) ** 2
    spectrum = (1 + squared * tuning.length**2) ** -(1 + tuning.half_width)
    spectrum *= 2 * tuning.additive**2 / torch.fft.irfft2(spectrum)[0, 0]

    def covariance_times(fields):
        return grid.admissible(torch.fft.irfft2(torch.fft.rfft2(fields.reshape(-1, 2, 256, 256)) * spectrum).flatten(1))

    with torch.enable_grad():
        zero = torch.zeros(len(sensors), grid.size, requires_grad=True)
        rows = torch.autograd.grad(observe(zero).trace(), zero)[0]
    inverse, rows = (
        torch.linalg.inv(observe(covariance_times(rows)) + 0.1**2 * torch.eye(len(sensors))),
        rows.to_sparse(),
    )
    state = first[None]

    def step(reading):
        nonlocal state
        state = model.advance(state, {}, 0, INTERVAL)
        state = state + covariance_times((reading.values - observe(state)) @ inverse @ rows)
        return state

    return step, grid


def stepper(contender, seed):
    """A function from a reading to the best estimate, and the estimate's grid."""
    first, readings = recorded(seed)
    tuning = contender.tuning
    if contender.kind == FIXED:
        return fixed_covariance_run(first, readings[0][0].sensors, tuning)
    inflation = tuning and {
        "factor": 1 + tuning.excess,
        "additive": tuning.additive,
        "additive_length": tuning.length,
        "relaxation": tuning.relaxation,
    }
    if contender.kind.startswith("MGEnKF"):
        tuned = (
            {"outer.localisation": tuning.half_width, "outer.inflation": inflation, "outer.analysis": tuning.analysis}
            if tuning
            else {}
        )
        multigrid, _ = preset(seed, [("members", contender.members), *contender.overrides, *tuned.items()])
        return lambda reading: multigrid.step(reading).fine, multigrid.fine_model.grid
    model = model_on(contender.cells, contender.kind == SPECTRAL)
    estimator = mg.EnKF(
        model,
        resampling(model_on(256).grid, model.grid)(first),
        members=contender.members,
        initial_std=0.3,
        initial_length=0.5,
        analysis={"denkf": mg.DEnKF, "etkf": mg.ETKF}[tuning.analysis](),
        localisation=mg.Localisation(tuning.half_width),
        inflation=mg.Inflation(**inflation),
        seed=seed,
    )
    return lambda reading: estimator.step(reading).ensemble.mean(0, keepdim=True), model.grid


@torch.no_grad()
def error_and_seconds(contender, seed):
    torch.set_num_threads(1)
    (step, grid), errors, seconds = stepper(contender, seed), [], 0.0
    on_truths_grid = resampling(grid, model_on(256).grid)
    for reading, truth in recorded(seed)[1]:
        began = time.process_time() - compile_seconds()
        try:
            estimate = step(reading)
        except mg.DivergenceError:
            return np.inf, np.nan
        seconds += time.process_time() - compile_seconds() - began
        errors.append(float((on_truths_grid(estimate) - truth).norm() / truth.norm()))
    return float(np.nan_to_num(np.mean(errors[len(errors) // 2 :]), nan=np.inf)), seconds


def tuned(contender):
    """One sweep of coordinate descent, from the listed setting or from one that relies on relaxation."""

    @functools.cache
    def error(tuning):
        return error_and_seconds(contender._replace(tuning=tuning), TUNING_SEED)[0]

    best = contender.tuning or Tuning(1.65, 0, 0.2, 0, 0.4)
    if contender.kind != FIXED:
        best = min(best, best._replace(additive=best.additive / 2, excess=0, relaxation=0.4), key=error)
        best = min((best._replace(analysis=name) for name in ("denkf", "etkf")), key=error)
    for name, factor in (
        ("half_width", 1.25),
        ("relaxation", 1.3),
        ("additive", 1.4),
        ("length", 1.5),
        ("excess", 2.5),
    ):
        for step in (factor, 1 / factor):
            start = best
            while error(trial := best._replace(**{name: round(getattr(best, name) * step, 4)})) < 0.995 * error(best):
                best = trial
            if best != start:
                break
    print(f"{contender.label}: {best}, error {error(best):.4f}", flush=True)


def one_seed(seed):
    return {contender.label: error_and_seconds(contender, seed) for contender in CONTENDERS}


def draw(results, path):
    figure = Figure(figsize=(8, 5), layout="constrained", dpi=110)
    axes, seen = figure.subplots(), set()
    styles = {SINGLE: "C0o", SPECTRAL: "C2s", FIXED: "C7D", "MGEnKF": "C3*", "MGEnKF without the inner loop": "C1*"}
    unit = np.mean([seed[CONTENDERS[0].label][1] for seed in results])
    for contender in (each for each in CONTENDERS if each.kind in styles):
        errors, seconds = np.transpose([seed[contender.label] for seed in results])
        kind, place, style = contender.kind, (seconds.mean() / unit, 100 * errors.mean()), styles[contender.kind]
        label = {SINGLE: "ensemble on one grid", SPECTRAL: "spectral ensemble", FIXED: "one fine run, fixed covariance"}
        shown = None if kind in seen else label.get(kind, kind)
        axes.plot([place[0]] * 2, [100 * errors.min(), 100 * errors.max()], style[:2], linewidth=1, alpha=0.4)
        axes.plot(*place, style, markersize=15 if "*" in style else 7, label=shown)
        if kind in (SINGLE, SPECTRAL):
            left = place[0] < 1.2
            text = {"textcoords": "offset points", "fontsize": 8, "ha": "right" if left else "left"}
            axes.annotate(f"{contender.members} on {contender.cells}²", place, (-7 if left else 7, -3), **text)
        seen.add(kind)
    axes.set(xscale="log", xlabel="time, over that of the MGEnKF (256² steered by 40 on 64²)", xlim=(0.3, 25))
    axes.set(ylabel="velocity error, % (mean and range of the seeds)", ylim=(0, None))
    axes.set_xticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)


def compare(pool, first_seed, out):
    results = list(pool.map(one_seed, range(first_seed, first_seed + 5)))
    out.mkdir(parents=True, exist_ok=True)
    (out / "kolmogorov.json").write_text(json.dumps(results))
    ours = np.array([seed[CONTENDERS[0].label] for seed in results])
    for contender in CONTENDERS:
        theirs = np.array([seed[contender.label] for seed in results])
        error, seconds = theirs.mean(0)
        ratios = ours.mean(0) / theirs.mean(0)
        print(f"{contender.label:<45} error {error:.4f} {theirs[:, 0].round(4)}, {seconds:5.1f} s", end="; ")
        print(f"ours over it: error {ratios[0]:.3f}, time {ratios[1]:.3f}")
    draw(results, out / "kolmogorov_error_against_cost.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", type=int, nargs="*", metavar="ROW", help="search these contenders' settings instead")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/kolmogorov-study"))
    parser.add_argument("--workers", type=int, default=1, help="more disturb each other's timings")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as workers:
        if arguments.tune is None:
            compare(workers, arguments.first_seed, arguments.out)
        else:
            list(workers.map(tuned, [CONTENDERS[row] for row in arguments.tune or range(len(CONTENDERS))]))

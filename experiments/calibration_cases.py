"""Small calibrations whose posterior is known, from references that share no code with the library's.

A case takes a seed, and returns the arguments of `calibrate` with the posterior's mean and std.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm, qmc

import mgenkf_torch as mg

PRIORS = {"viscosity": mg.LogUniform(0.003, 0.1), "amplitude": mg.Uniform(0.1, 0.6), "phase": mg.Normal(0, 0.4)}
TRUTH = {"viscosity": 0.02, "amplitude": 0.4, "phase": 0.3}
SENSORS, TIMES, NOISE = [0.6, 1.4], 0.25 * np.arange(1, 17), 0.02


class Case(NamedTuple):
    model: object
    readings: object
    options: dict
    mean: np.ndarray
    std: np.ndarray


@functools.cache
def burgers(cells):
    inlet = mg.Inlet(1.0, [mg.Sinusoid("amplitude", phase="phase")])
    scheme = mg.burgers("viscosity", left=inlet, right=mg.Outlet())
    return mg.StencilModel(scheme, mg.Grid((0, 2), cells), min(0.1 / cells, 12 / cells**2))


def readings_of(model, values):
    """For rows of viscosity, amplitude and phase: `(row, time, sensor)`."""
    named = dict(zip(PRIORS, torch.tensor(np.array(values)).split(1, -1), strict=True))
    state = torch.ones(len(values), model.grid.size).double()
    nodes, readings = [round(place / model.grid.dx) for place in SENSORS], []
    for stop in TIMES:
        state = model.advance(state, named, stop - TIMES[0], stop)
        readings.append(state[:, nodes])
    return torch.stack(readings, 1).numpy()


def wave_readings(random):
    return _exact_wave() + NOISE * random.standard_normal((len(TIMES), len(SENSORS)))


@functools.cache
def _exact_wave():
    return readings_of(burgers(320), [list(TRUTH.values())])[0]


@functools.cache
def _wave_nodes():
    """Quasi-random values over three times the posterior's width, their readings, and log(prior / their density)."""
    truth, shifts = np.array(list(TRUTH.values())), 1e-5 * np.eye(3)
    slopes = (readings_of(burgers(80), truth + shifts) - readings_of(burgers(80), truth - shifts)).reshape(3, -1) / 2e-5
    white = norm.ppf(qmc.Sobol(3, seed=0).random(2**13))
    values = truth + 3 * NOISE * white @ np.linalg.cholesky(np.linalg.inv(slopes @ slopes.T)).T
    inside = (values[:, 0] > 0.003) & (values[:, 1] < 0.6)
    values, white = values[inside], white[inside]
    logs = (white**2).sum(1) / 2 - np.log(values[:, 0]) - (values[:, 2] / 0.4) ** 2 / 2
    return values, readings_of(burgers(80), values), logs


def _moments(values, misfits, logs=0.0):
    logs = logs - (misfits.reshape(len(values), -1) ** 2).sum(1) / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(values, 0, weights)
    return mean, np.average((values - mean) ** 2, 0, weights) ** 0.5


def wave(seed):
    """Burgers with three unknowns on 80 and 20 cells, and its truth on 320."""
    readings, (values, predicted, logs) = wave_readings(np.random.default_rng(seed)), _wave_nodes()
    options = {"coarse": burgers(20), "initial": 1.0, "parameters": PRIORS}
    observations = mg.Observations(TIMES, readings, SENSORS, std=NOISE)
    return Case(burgers(80), observations, options, *_moments(values, (predicted - readings) / NOISE, logs))


def _of_one_number(seed, fine, coarse, prior, truth, noise):
    readings = fine(truth) + noise * np.random.default_rng(seed).standard_normal(np.shape(fine(truth)))
    scores = np.linspace(-5, 5, 100_001)[:, None]
    values = prior.value(torch.tensor(scores)).numpy()
    options = {"std": noise, "parameters": {"a": prior}, "coarse": coarse and (lambda given: coarse(given["a"]))}
    moments = _moments(values, (fine(values) - readings) / noise, -(scores[:, 0] ** 2) / 2)
    return Case(lambda given: fine(given["a"]), readings, options, *moments)


def decay(seed):
    """A rate with a skewed posterior."""
    times = np.linspace(0.2, 2, 6)
    models = (lambda rate: np.exp(-rate * times)), (lambda rate: (1 + rate * times / 2) ** -2)
    return _of_one_number(seed, *models, mg.LogUniform(0.1, 10), 1.5, 0.06)


def decades(seed):
    """A prior of four decades, and precise readings."""
    times = np.linspace(0.1, 1, 10)
    return _of_one_number(seed, lambda a: a**1.1 * times, None, mg.LogUniform(0.01, 100), 2.0, 0.01)


def plateau(seed):
    """A response that levels off, so that a full step overshoots."""
    return _of_one_number(seed, lambda a: np.arctan(a - 2 * np.ones(1)), None, mg.Normal(0, 0.8), 2.0, 0.01)


def linear(seed, count=7):
    """Sixty readings of `count` numbers. The coarse model's slopes are each 20% off."""
    random, noise = np.random.default_rng(seed), 0.1
    matrix = random.normal(size=(60, count))
    readings = matrix @ random.normal(size=count) + noise * random.normal(size=60)
    covariance = np.linalg.inv(np.eye(count) + matrix.T @ matrix / noise**2)

    def model(slopes):
        return lambda given: slopes @ [given[str(number)] for number in range(count)]

    options = {
        "std": noise,
        "coarse": model(matrix * (1 + 0.2 * random.normal(size=matrix.shape))),
        "parameters": {str(number): mg.Normal(0, 1) for number in range(count)},
    }
    return Case(
        model(matrix), readings, options, covariance @ matrix.T @ readings / noise**2, np.diag(covariance) ** 0.5
    )


def kriging(seed, cells=400, length=0.008, every=5):
    """A periodic field, read at every fifth node. The coarse model reads 0.3 too much."""
    random, noise, seen = np.random.default_rng(seed), 0.1, np.arange(0, cells, every)
    gaps = abs((np.subtract.outer(np.arange(cells), np.arange(cells)) / cells + 0.5) % 1 - 0.5)
    covariance = np.exp(-0.5 * (gaps / length) ** 2)
    of_readings = covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
    readings = np.linalg.cholesky(of_readings) @ random.normal(size=len(seen))
    gain = covariance[:, seen] @ np.linalg.inv(of_readings)
    options = {
        "coarse": lambda given: given["level"][seen] + 0.3,
        "parameters": {"level": mg.RandomField(mg.Normal(0, 1), length)},
        "grid": mg.Grid((0, 1), cells, periodic=True),
    }
    observations = mg.Observations([0], readings[None], seen / cells, std=noise)
    std = np.diag(covariance - gain @ covariance[seen]) ** 0.5
    return Case(lambda given: given["level"][seen], observations, options, gain @ readings, std)


def errors(case, seed, **options):
    """Of the mean in posterior stds, and of the std: the worst number's, or the RMS over a field. Then the summary."""
    model, readings, own, mean, std = case(seed)
    result = mg.calibrate(model, readings, seed=seed, **own | options)
    data = result.dataset
    if "field_mean_level" in data:
        misses = (data["field_mean_level"].values - mean) / std, data["field_std_level"].values / std - 1
        return *(float(np.sqrt(np.mean(each**2))) for each in misses), result.summary
    found = data["parameter_samples"].values
    return abs((found.mean(0) - mean) / std).max(), abs(found.std(0, ddof=1) / std - 1).max(), result.summary


def figures(case, seeds, **options):
    """One line for many seeds."""
    means, stds, summaries = map(np.array, zip(*(errors(case, seed, **options) for seed in seeds), strict=True))
    warned = np.array(["warning" in each for each in summaries])
    runs = [np.mean([each[f"{part}_runs"] for each in summaries]) for part in ("ensemble", "fine")]
    return (
        f"mean {np.sqrt(np.mean(means**2)):.2f} std (worst {means.max():.2f}, {(means > 0.3).sum()} beyond 0.3), "
        f"std {np.sqrt(np.mean(stds**2)):.0%} (worst {stds.max():.0%}), {runs[0]:.0f} + {runs[1]:.1f} runs, "
        f"{warned.sum()} warned, worst unwarned {means[~warned].max(initial=0):.2f}"
    )


def noisy(seed):
    """`wave` with a fine solver whose readings are erratic by a tenth of their error, as if it stopped early."""
    case, jitter = wave(seed), np.random.default_rng(seed + 1)

    def fine(given):
        exact = readings_of(burgers(80), [[given[name] for name in PRIORS]])[0]
        return exact + 0.1 * NOISE * jitter.standard_normal(exact.shape)

    def coarse(given):
        return readings_of(burgers(20), [[given[name] for name in PRIORS]])[0]

    return case._replace(model=fine, options={"coarse": coarse, "parameters": PRIORS})


def fragile(seed):
    """`decay` on one grid, which gives readings of 100 above a rate of 6 and NaN below 0.8: on 56% of the prior."""
    case = decay(seed)

    def model(given):
        return case.model(given) + (100 if given["a"] > 6 else np.nan if given["a"] < 0.8 else 0)

    return case._replace(model=model, options=case.options | {"coarse": None})

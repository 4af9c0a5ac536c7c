"""Two variables that react and diffuse in a periodic plane, with one unknown reaction, from 32 noisy sensors.

The truths are spectral solutions on 128² points. The columns are the law's error and coverage at the states that the
truth went through, the RMS error of a forecast from another start, and the CPU time on one thread.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from laws import SEEDS, law_scores, print_row
from scipy.integrate import solve_ivp
from study import main

import mgenkf_torch as mg

TIMES, PLACES, POINTS = np.arange(1, 21) / 5, np.random.default_rng(1).random((32, 2)), 128


class Pair(NamedTuple):
    text: str
    diffusivities: tuple[float, float]
    law: Callable
    sources: Callable
    """Of u, v and the law's value."""
    prior: Callable
    levels: tuple[float, float]
    sizes: tuple[float, float]
    """Of the waves in the first state."""

    def start(self, x, y, shift=0):
        x, y = 2 * np.pi * x + shift, 2 * np.pi * y
        u = torch.sin(x) * torch.cos(2 * y + shift) + 0.5 * torch.sin(3 * x + 2 * y)
        v = torch.cos(2 * x - y) * torch.sin(y + 1 + shift) + 0.5 * torch.cos(x + 3 * y)
        return torch.stack([self.levels[0] + self.sizes[0] * u, self.levels[1] + self.sizes[1] * v])

    def first(self, shift):
        axis = torch.arange(POINTS).double() / POINTS
        return self.start(*torch.meshgrid(axis, axis, indexing="ij"), shift)


HUNT = Pair(
    "u_t = 0.001*laplace(u) + u*(1 - u) - u*v*R(u, v); v_t = 0.0005*laplace(v) + 2*u*v*R(u, v) - 0.6*v",
    (0.001, 0.0005),
    lambda u, v: 1 / (0.4 + u + 0.5 * v),
    lambda u, v, rate: (u * (1 - u) - u * v * rate, 2 * u * v * rate - 0.6 * v),
    functools.partial(mg.Law, {"u": (0, 1), "v": (0, 1.2)}, 1, 0.5, positive=True),
    (0.5, 0.4),
    (0.3, 0.25),
)
FRONTS = Pair(
    "u_t = 0.002*laplace(u) + R(u) - v; v_t = 0.004*laplace(v) + 0.3*(u - v)",
    (0.002, 0.004),
    lambda u, _: 2 * (u - u**3),
    lambda u, v, reaction: (reaction - v, 0.3 * (u - v)),
    functools.partial(mg.Law, (-1, 1), 0, 1.5),
    (0, 0),
    (0.6, 0.2),
)


@functools.cache
def true_run(pair, shift):
    """`(time, variable, x, y)`."""
    waves = 2 * np.pi * np.fft.fftfreq(POINTS, 1 / POINTS)
    decay = np.array(pair.diffusivities)[:, None, None] * (waves[:, None] ** 2 + waves[: POINTS // 2 + 1] ** 2)

    def rate(_, flat):
        state = flat.reshape(2, POINTS, POINTS)
        return (np.stack(pair.sources(*state, pair.law(*state))) - np.fft.irfft2(decay * np.fft.rfft2(state))).ravel()

    solved = solve_ivp(rate, (0, 4), pair.first(shift).numpy().ravel(), t_eval=TIMES, rtol=1e-6, atol=1e-8)
    return solved.y.T.reshape(-1, 2, POINTS, POINTS)


@functools.cache
def exact_readings(pair):
    turns = np.exp(2j * np.pi * np.fft.fftfreq(POINTS, 1 / POINTS) * PLACES[..., None])
    modes = np.fft.fft2(true_run(pair, 0)) / POINTS**2
    return np.stack([(x @ modes[:, number % 2] @ y).real for number, (x, y) in enumerate(turns)], 1)


@functools.cache
def model(pair, cells):
    return mg.Equation(pair.text, mg.Grid([(0, 1), (0, 1)], cells, periodic=True))


def learned(pair, form, cells, seed, **options):
    values = np.random.default_rng(seed).normal(exact_readings(pair), 0.01)
    readings = mg.Observations(TIMES, values, mg.Sensors(PLACES, variable=["u", "v"] * 16), std=0.01)
    options |= {"coarse": model(pair, cells[1]) if cells[1:] else None, "initial": pair.start, "seed": seed}
    return mg.calibrate(model(pair, cells[0]), readings, parameters={"R": pair.prior(form=form)}, **options)


@torch.no_grad()
def scores(pair, result):
    met, law = torch.tensor(true_run(pair, 0)).transpose(0, 1).flatten(1)[:, ::97], result.law("R")
    state, misses, inputs = pair.first(1)[None], [], met[: len(pair.prior().inputs)]
    for stop, true in zip(TIMES, true_run(pair, 1), strict=True):
        state = model(pair, POINTS).advance(state, {"R": law}, stop - 0.2, stop)
        misses.append(np.mean((state.numpy() - true) ** 2))
    return [*law_scores(law(*inputs), *law.band(*inputs), pair.law(*met)), np.sqrt(np.mean(misses))]


def _table(pair, grids, first_seed):
    for form in ("legendre", "neural"):
        for cells in grids:
            run, score = functools.partial(learned, pair, form, cells), functools.partial(scores, pair)
            print_row(f"{cells} {form}", run, score, range(first_seed, first_seed + SEEDS))


def hunt(first_seed):
    """Prey and predators, with an unknown rate of hunting that depends on both."""
    _table(HUNT, [(128,), (128, 32), (128, 16), (40,)], first_seed)


def fronts(first_seed):
    """FitzHugh and Nagumo's pair, whose unknown reaction steepens the field into fronts."""
    _table(FRONTS, [(128,), (128, 32), (48,), (64,)], first_seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(__doc__, [hunt, fronts])

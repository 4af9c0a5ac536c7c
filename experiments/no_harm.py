"""Random twins of built-in and own models, most with a truth that the model cannot give, against the model left alone.

Every filter setting is left out. The errors are worked out here, from a run of the fine model at the priors' centre.
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from random_runs import experiment

import mgenkf_torch as mg
from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.numerics.transfer import resampling
from mgenkf_torch.report.summary import run_skill


def built_in(number, random, wrong, update):
    """A `wrong` truth has a term that the model lacks, or another value of a coefficient that is taken as known."""
    raw = experiment(number)
    equation, length = raw["equation"], raw["grid"]["domain"][1]
    known = [key for key, value in equation.items() if not isinstance(value, str)]
    if wrong and known and random.random() < 0.5:
        key = str(random.choice(known))
        raw["twin"]["equation"] = {key: equation[key] * random.uniform(*((0.85, 1.15) if key == "speed" else (0.5, 2)))}
    elif wrong and equation["name"] == "burgers":
        raw["twin"]["initial_std"] = raw["initial"]["value"] * random.uniform(0.02, 0.1)
        raw["initial"]["length"] = length / 8
    elif wrong:
        speed = length / raw["twin"]["interval"] / 40
        missing = {
            "speed": speed * random.uniform(0.02, 0.3),
            "diffusivity": speed * length * random.uniform(1e-3, 1e-2),
        }
        given = {key: value for key, value in equation.items() if key != "name"}
        if len(given) == 2:
            raw["twin"]["initial_std"] = raw["observations"]["std"] * random.uniform(2, 10)
            raw["initial"]["length"] = length / 8
        else:
            raw["twin"]["equation"] = {"name": "advection-diffusion"} | missing | given
    return equation["name"], *build([load_config(raw, {"outer.update": update})])


def _marching(rate, grid, dt):
    def advance(state, parameters, start, stop):
        steps = int(np.ceil((stop - start) / dt - 1e-9))
        step = (stop - start) / steps
        for _ in range(steps):
            state = state + step * rate(state + step / 2 * rate(state, parameters, grid.dx), parameters, grid.dx)
        return state

    return mg.TorchModel(advance, grid, autonomous=True)


def _curvature(field, dx):
    return (field.roll(1, -1) - 2 * field + field.roll(-1, -1)) / dx**2


def _front(extra):
    """Growth that saturates, with a drift that the model lacks."""

    def rate(u, parameters, dx):
        drift = extra * 0.1 * (u.roll(-1, -1) - u.roll(1, -1)) / (2 * dx)
        return 0.002 * _curvature(u, dx) + parameters["rate"] * u * (1 - u) - drift

    return rate, [mg.Variable("u", lower=0, upper=1)], lambda x: 0.8 * torch.exp(-(((x - 0.5) / 0.08) ** 2)), 1.0, 0.3


def _bore(extra):
    """Shallow water with friction, whose hump breaks into bores. The truth's water is also driven by wind."""

    def rate(state, parameters, dx):
        depth, flow = state.unbind(-2)
        flux = torch.stack([flow, flow**2 / depth + 0.05 * depth**2], -2)
        on_faces = (flux + flux.roll(-1, -1)) / 2 - 0.25 * (state.roll(-1, -1) - state)
        source = torch.stack([0 * depth, 0.01 * extra + 0 * flow], -2) - parameters["rate"] * state * _SECOND
        return source - (on_faces - on_faces.roll(1, -1)) / dx

    def first(x):
        return torch.stack([1 + torch.sigmoid((0.15 - (x - 0.5).abs()) / 0.01), 0 * x])

    return rate, [mg.Variable("h", lower=0, conserved=True), "q"], first, 0.4, 0.1


def _hunt(extra):
    """Prey and predators that spread. The true predators also compete."""

    def rate(state, parameters, dx):
        prey, hunters = state.unbind(-2)
        growth = torch.stack([prey * (1 - hunters), -hunters * (1 + 0.15 * extra * hunters)], -2)
        return 0.001 * _curvature(state, dx) + growth + parameters["rate"] * (prey * hunters).unsqueeze(-2) * _SECOND

    def first(x):
        return torch.stack([1 + 0.6 * torch.sin(2 * np.pi * x), 0.8 + 0.4 * torch.cos(4 * np.pi * x)])

    return rate, [mg.Variable("prey", lower=0), mg.Variable("hunters", lower=0)], first, 1.0, 0.3


_SECOND = torch.tensor([[0.0], [1.0]], dtype=torch.float64)


def own(number, random, wrong, update):
    make = [_front, _bore, _hunt][random.integers(3)]
    rate, variables, first, true, size = make(0.0)
    cells, ratio = int(random.integers(24, 41)), int(random.choice([2, 3]))

    def model(rate, cells):
        grid = mg.Grid((0, 1), cells, periodic=True, variables=variables)
        return _marching(rate, grid, min(grid.dx, 150 * grid.dx**2))

    std = true * random.uniform(0.1, 0.4)
    prior = mg.Parameter(max(true + std * random.normal(), 0.2 * true), std, lower=0.05 * true)
    count, interval = int(random.integers(2, 11)), random.uniform(0.05, 0.15)
    read = random.integers(len(variables), size=count) if random.random() < 0.5 else 0
    twin = mg.Twin(
        model(make(wrong * random.uniform(0.3, 1) * random.choice([-1, 1]))[0], cells * ratio),
        first,
        sensors=mg.Sensors(random.random(count), variable=read),
        interval=interval,
        end_time=interval * int(random.integers(20, 60)),
        std=size * 10 ** random.uniform(-2, -0.7),
        truth={"rate": true},
        seed=number,
    )
    given = {"parameters": {"rate": prior}, "members": 40, "auto": True, "update": update, "seed": number}
    return make.__name__[1:], mg.MGEnKF(model(rate, cells * ratio), model(rate, cells), first, **given), twin


def errors_of(estimator, twin, baseline):
    """The run's result, and each variable's mean square errors over time: its own, and those of doing nothing."""
    fine, state, parameters, start = estimator.first_guess()
    readings, truths = zip(*twin.readings(start, state), strict=True)
    times = [each.time for each in readings]
    result = mg.assimilate(estimator, twin, snapshots=10 * len(times), baseline=baseline)
    state, alone = fine.prepared_flat(state, parameters, start), []
    for span in zip([start, *times], times, strict=False):
        alone.append(state := fine.advance_flat(state, parameters, *span))
    truth = resampling(twin.truth_grid, fine.grid)(torch.cat(truths))
    runs = torch.from_numpy(result.dataset["fine_state"].values).flatten(1), torch.cat(alone)
    errors = ((each - truth) * readings[0].weights.max() for each in runs)
    return result, *(fine.grid.per_variable(each**2, lambda part: part.mean(-1)) for each in errors)


@torch.no_grad()
def outcome(number, update, baseline="auto"):
    """Errors are in units of the sensors' std, and those of the end are over the last tenth."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    wrong = number % 5 < 3
    name, estimator, twin = (own if number % 3 == 0 else built_in)(
        number, np.random.default_rng([11, number]), wrong, update
    )
    try:
        result, ours, theirs = errors_of(estimator, twin, baseline)
    except mg.DivergenceError as error:
        # A run that stops with an error counts as worse in every way, and has said so.
        row = {"number": number, "model": name, "wrong": wrong, "stopped": str(error)}
        row |= dict.fromkeys(("end", "worst variable", "whole run", "error"), np.inf)
        return row | {"warns": True, "warns without the truth": True}
    whole, end = (
        (ours.sum() / theirs.sum()).sqrt(),
        result.dataset["cycle_time"].values >= result.summary["averaged_from"],
    )
    ours, theirs = ours[end].mean(0).sqrt(), theirs[end].mean(0).sqrt()
    readings = result.dataset.isel(score=result.dataset["score_basis"].values != "truth")
    figures = {"end": ours.norm() / theirs.norm(), "worst variable": (ours / theirs).max(), "whole run": whole}
    figures |= {"error": ours.norm(), "left alone": theirs.norm()}
    return (
        {"number": number, "model": name, "wrong": wrong}
        | {key: float(each) for key, each in figures.items()}
        | {
            "warns": result.summary["skill"]["verdict"] == "worse",
            "warns without the truth": run_skill(readings, "fine", result.summary["averaged_from"])["verdict"]
            == "worse",
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=5000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--update", default="auto")
    parser.add_argument("--baseline", default="auto", help="with none, a result is always the filter's own state")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    numbers = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(functools.partial(outcome, update=arguments.update, baseline=arguments.baseline), numbers))
    for row in (row for row in rows if max(row["worst variable"], row["whole run"]) > 1.1):
        print({key: float(f"{value:.3g}") if isinstance(value, float) else value for key, value in row.items()})
    groups = {
        "end over 10% worse": lambda row: row["end"] > 1.1,
        "  with an error above a tenth of the sensors' std": lambda row: row["end"] > 1.1 and row["error"] > 0.1,
        "end over 10% worse in some variable": lambda row: row["worst variable"] > 1.1,
        "are over 10% worse over the whole run": lambda row: row["whole run"] > 1.1,
        "are better in every variable, and over the whole run": lambda row: (
            max(row["worst variable"], row["whole run"]) < 1
        ),
    }
    for label, holds in groups.items():
        own_rows = list(filter(holds, rows))
        warned = (sum(row[key] for row in own_rows) for key in ("warns", "warns without the truth"))
        print(f"{len(own_rows)} of {len(rows)} {label}; {next(warned)} warn, {next(warned)} from their readings alone")
    for wrong in (False, True):
        median = np.median([row["end"] for row in rows if row["wrong"] == wrong])
        print(f"median error over that of doing nothing, with{'out' * (not wrong)} model error: {median:.2f}")

"""Random equations, grids, priors, sensors, units and seeds, with every filter setting left out.

None may end in an error, and no estimate may be over 5 std off without a warning.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import mgenkf_torch as mg


def experiment(number):
    random = np.random.default_rng([7, number])
    length, time, unit = 10 ** random.uniform(-4, 4, 3)
    name = str(random.choice(["advection", "diffusion", "advection-diffusion", "burgers"]))
    periodic, cells, ratio = random.random() < 0.35, int(random.integers(16, 49)), int(random.choice([2, 3, 4, 6]))
    waves = int(random.integers(1, max(2, cells // 10) + 1))
    wavelength, speed = length / waves, length / time
    unit = speed if name == "burgers" else unit
    size, level = unit * random.uniform(0.05, 0.4), unit * (1 if name == "burgers" else random.choice([0, 1, 100]))
    period = wavelength / speed
    diffusivity = speed * wavelength * 10 ** random.uniform(*((-1.7, -0.7) if name == "diffusion" else (-2.3, -1.3)))
    true = {
        "advection": {"speed": speed},
        "diffusion": {"diffusivity": diffusivity},
        "advection-diffusion": {"speed": speed, "diffusivity": diffusivity},
        "burgers": {"viscosity": diffusivity},
    }[name]
    keys = list(true)
    true |= {} if periodic else {"amplitude": size}
    unknown = [key for key in true if random.random() < 0.6] or [str(random.choice(list(true)))]
    given = {key: key if key in unknown else value for key, value in true.items()}
    parameters = {}
    for key in unknown:
        std = true[key] * random.uniform(0.03, 0.15 if key == "speed" else 0.5)
        mean = max(true[key] + std * random.normal(), 0.2 * true[key])
        parameters[key] = {"mean": mean, "std": std, "lower": 0.05 * true[key]}
    initial, boundaries = {"value": level}, None
    if periodic:
        initial["waves"] = [{"amplitude": size, "wavelength": wavelength}]
    else:
        inlet = {"type": "inlet", "mean": level, "waves": [{"amplitude": given["amplitude"], "frequency": 1 / period}]}
        right = {"type": "fixed", "value": level} if name == "diffusion" else {"type": "outlet"}
        boundaries = {"left": inlet, "right": right}
    scatter = size * float(random.choice([0, 0, 0.2]))
    initial |= {"std": scatter, "length": wavelength / 4} if scatter else {}
    interval = period / random.uniform(5, 25)
    return {
        "equation": {"name": name} | {key: given[key] for key in keys},
        "grid": {"domain": [0, length], "periodic": periodic, "coarse_cells": cells, "fine_cells": cells * ratio},
        "boundaries": boundaries,
        "initial": initial,
        "parameters": parameters,
        "truth": {key: true[key] for key in unknown},
        "twin": {
            "interval": interval,
            "random": int(random.integers(1, 13)),
            "sensor_seed": number,
            "initial_std": scatter,
            "cells": cells * ratio * int(random.choice([1, 2])),
        },
        "observations": {"std": size * 10 ** random.uniform(-2.5, -0.5)},
        "end_time": interval * int(random.integers(20, 300)),
        "seed": number,
    }


def outcome(number):
    """The worst error in reported stds, and the warning or the error."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    try:
        summary = mg.run(experiment(number)).summary
    except Exception as error:
        return np.nan, repr(error)
    worst = max(each["error"] / each["std"] for each in summary["parameters"].values())
    return worst, summary.get("warning") or "blew up" * bool(summary["replaced_members"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000)
    parser.add_argument("--count", type=int, default=300)
    arguments = parser.parse_args()
    numbers = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        errors, messages = zip(*pool.map(outcome, numbers), strict=True)
    for number, error, message in zip(numbers, errors, messages, strict=True):
        if not error <= 5 or message == "blew up":
            print(f"run {number}: {error:.1f} std off; {message or 'NO WARNING'}")
    errors, warned = np.array(errors), np.array(messages, dtype=bool)
    print(f"{np.isnan(errors).sum()} errors; {(errors <= 3).sum()} within 3 std; {warned.sum()} warned; ", end="")
    print(f"{(errors > 5).sum()} over 5 std off, {((errors > 5) & ~warned).sum()} of them in silence")

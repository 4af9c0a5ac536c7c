"""The presets and outside data sets as experiments, tuned or with every filter setting left out."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import torch

from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config, read_config

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "shared" / "data"
PRESETS = ("advection", "burgers", "burgers-neural", "ks-multigrid", "kolmogorov", "cylinder-wake", "cavity")
SHOCK_VISCOSITY, FLUME_SPEED = 0.01 / np.pi, 2.616
_folder = tempfile.TemporaryDirectory()


def stripped(experiment):
    """Without time steps and filter settings."""
    bare = {
        key: copy.deepcopy(value)
        for key, value in experiment.items()
        if key not in ("members", "outer", "inner", "correction", "train")
    }
    for section, keys in (("grid", ("cfl", "speed", "dt", "fine_dt")), ("twin", ("dt",))):
        for key in keys:
            (bare.get(section) or {}).pop(key, None)
    for prior in bare.get("parameters", {}).values():
        prior.pop("walk", None)
    return bare


def shock(seed):
    """As in burgers_shock.py."""
    data = scipy.io.loadmat(DATA / "burgers-shock" / "burgers_shock.mat")
    noise, exact = 0.01 * data["usol"].std(), data["usol"][4::8].T
    readings = exact + noise * np.random.default_rng(seed).standard_normal(exact.shape)
    table = Path(_folder.name, f"shock-{seed}.csv")
    pd.DataFrame(readings, pd.Index(data["t"].ravel(), name="time"), data["x"].ravel()[4::8]).to_csv(table)
    return {
        "equation": {"name": "burgers", "viscosity": "viscosity"},
        "grid": {"domain": [-1, 1], "fine_cells": 1024, "coarse_cells": 128, "dt": 0.05 / 128},
        "boundaries": {"left": {"type": "fixed", "value": 0}, "right": {"type": "fixed", "value": 0}},
        "initial": {"waves": [{"amplitude": -1, "wavelength": 2}]},
        "parameters": {"viscosity": {"mean": 0.006, "std": 0.002, "lower": 0.001, "upper": 0.015}},
        "truth": {"viscosity": SHOCK_VISCOSITY},
        "observations": {"file": str(table), "std": float(noise)},
        "outer": {"inflation": {}, "adaptation": None},
        "inner": {"method": "iterated"},
    }


def tuned(name, seed):
    if name == "shock":
        return shock(seed) | {"seed": seed}
    if name == "flume":
        return read_config(HERE / "wave_flume.yaml") | {"seed": seed, "truth": {"speed": FLUME_SPEED}}
    return read_config(name) | {"seed": seed}


def _wave(amplitude, frequency=1.0, mean=1.0):
    return {"type": "inlet", "mean": mean, "waves": [{"amplitude": amplitude, "frequency": frequency}]}


def decaying_burgers(seed):
    return {
        "equation": {"name": "burgers", "viscosity": "viscosity"},
        "grid": {"domain": [0, 10], "periodic": True, "fine_cells": 100, "coarse_cells": 25},
        "initial": {"waves": [{"amplitude": 1, "wavelength": 10}]},
        "parameters": {"viscosity": {"mean": 0.25, "std": 0.1, "lower": 0.05}},
        "truth": {"viscosity": 0.15},
        "twin": {"interval": 0.1, "stride": 2},
        "observations": {"std": 0.01},
        "end_time": 10,
        "seed": seed,
    }


def heated_rod(seed):
    return {
        "equation": {"name": "diffusion", "diffusivity": "diffusivity"},
        "grid": {"domain": [0, 1], "fine_cells": 32, "coarse_cells": 8},
        "boundaries": {"left": _wave(1, mean=0), "right": {"type": "fixed", "value": 0}},
        "parameters": {"diffusivity": {"mean": 0.2, "std": 0.1, "lower": 0.02}},
        "truth": {"diffusivity": 0.1},
        "twin": {"interval": 0.05, "positions": [0.15, 0.3, 0.45, 0.6], "spin_up": 5},
        "observations": {"std": 0.01},
        "end_time": 25,
        "seed": seed,
    }


def wave_speed(seed):
    return {
        "equation": {"name": "advection", "speed": "speed", "scheme": "lax-wendroff"},
        "grid": {"domain": [0, 4], "fine_cells": 128, "coarse_cells": 32},
        "boundaries": {"left": _wave(0.1), "right": {"type": "outlet"}},
        "initial": {"value": 1},
        "parameters": {"speed": {"mean": 1.05, "std": 0.08, "lower": 0.5}},
        "truth": {"speed": 1.0},
        "twin": {"interval": 0.1, "positions": [0.6, 1.3, 2.1]},
        "observations": {"std": 0.01},
        "end_time": 40,
        "seed": seed,
    }


def unknown_chaos(seed):
    """Kuramoto-Sivashinsky from 16 sensors and a start at rest. The truth is spectral, and fully developed."""
    experiment = stripped(read_config("ks-multigrid"))
    experiment["grid"]["fine_dx"] = 100 / 384
    experiment["twin"] |= {"equation": {"name": "ks"}, "spin_up": 100}
    return experiment | {"initial": {}, "end_time": 200, "output": {"average_from": 100}, "seed": seed}


def pulse(seed):
    """A tracer that passes five stations, each read nine times, from the exact solution."""
    stations, times = np.array([2.0, 3, 4, 5, 6]), 0.7 * np.arange(1, 10)[:, None]
    variance = 0.4**2 + 2 * 0.05 * times
    exact = 0.4 / np.sqrt(variance) * np.exp(-((stations - 1.5 - 0.8 * times) ** 2) / (2 * variance))
    table, start = Path(_folder.name, f"pulse-{seed}.csv"), Path(_folder.name, "pulse-start.csv")
    readings = exact + 0.02 * np.random.default_rng(seed).standard_normal(exact.shape)
    pd.DataFrame(readings, pd.Index(times.ravel(), name="time"), stations).to_csv(table)
    x = np.linspace(0, 10, 401)
    pd.DataFrame({"x": x, "value": np.exp(-((x - 1.5) ** 2) / (2 * 0.4**2))}).to_csv(start, index=False)
    return {
        "equation": {"name": "advection-diffusion", "speed": "speed", "diffusivity": "diffusivity"},
        "grid": {"domain": [0, 10], "fine_cells": 200, "coarse_cells": 40},
        "boundaries": {"left": {"type": "fixed", "value": 0}, "right": {"type": "outlet"}},
        "initial": {"file": str(start)},
        "parameters": {"speed": {"mean": 1, "std": 0.25, "lower": 0.1}, "diffusivity": {"mean": 0.08, "std": 0.04}},
        "truth": {"speed": 0.8, "diffusivity": 0.05},
        "observations": {"file": str(table), "std": 0.02},
        "seed": seed,
    }


def as_measured(experiment, noise=None, held_out=()):
    """A twin's readings as a table, so that their std can be misstated and sensors held out."""
    _, twin = build([load_config(experiment, {} if noise is None else {"observations.std": noise})])
    with torch.no_grad():
        readings = [reading for reading, _ in twin.readings(-1, torch.zeros(1, dtype=torch.float64))]
    table, places = Path(_folder.name, f"measured-{experiment['seed']}.csv"), twin.sensors.positions.ravel()
    times = pd.Index([each.time for each in readings], name="time")
    pd.DataFrame([each.values[0].numpy() for each in readings], times, places).to_csv(table)
    observations = experiment["observations"] | {"file": str(table), "held_out": list(held_out)}
    return experiment | {"twin": None, "observations": observations}

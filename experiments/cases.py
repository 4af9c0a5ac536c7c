"""The presets and outside data sets as experiments, tuned or with every filter setting left out."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

from mgenkf_torch.config.loading import read_config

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
            bare.get(section, {}).pop(key, None)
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

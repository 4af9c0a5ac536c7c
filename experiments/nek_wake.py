"""Writes the probes' table for nek_wake.yaml, and scores runs of it against the whole field.

The data is a Nek5000 run from `examples/data/vonKarman_pod` of github.com/dynamicslab/pysindy (MIT), as an .npz
file with `xy`, `weights`, `t`, `base`, `a` and `modes`: the velocity is `base + a[time] @ modes`.

    python experiments/nek_wake.py table nek.npz probes.csv
    mgenkf run experiments/nek_wake.yaml --out runs/nek --set data=probes.csv
    python experiments/nek_wake.py score nek.npz runs/nek
    python experiments/nek_wake.py study nek.npz
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import mgenkf_torch as mg

PROBES = [(1.5, 0.5), (2, -0.5), (3, 0.8), (4, -0.3), (5, 0.5), (6, -0.9), (7.5, 0.2), (9, -0.6)]
NOISE, ROWS_PER_READING, ROW_TIME, SETTLED_ROW = 0.02, 2, 0.1, 2000
EXPERIMENT = Path(__file__).with_suffix(".yaml")


class Wake:
    """Time zero is a row that the seed picks from one period of the settled shedding."""

    def __init__(self, path):
        data = np.load(path)
        self._amplitudes = np.c_[np.ones(len(data["t"])), data["a"]]
        fields = np.concatenate([data["base"].reshape(1, 2, -1), data["modes"].reshape(len(data["modes"]), 2, -1)])
        points, first = np.unique(data["xy"].T, axis=0, return_index=True)
        self._modes_at = LinearNDInterpolator(points, fields[..., first].transpose(2, 0, 1))
        self._wake = np.stack(np.meshgrid(np.arange(1, 10.01, 0.1), np.arange(-2, 2.01, 0.1), indexing="ij"), -1)
        self._wake_modes = self._modes_at(self._wake.reshape(-1, 2))

    def _velocity(self, modes, times, seed):
        rows = SETTLED_ROW + np.random.default_rng(seed).integers(56) + np.round(times / ROW_TIME).astype(int)
        return np.einsum("tm,pmc->tpc", self._amplitudes[rows], modes)

    def write_table(self, path, seed, duration, probes=PROBES):
        times = np.arange(1, round(duration / ROW_TIME / ROWS_PER_READING) + 1) * ROW_TIME * ROWS_PER_READING
        values = self._velocity(self._modes_at(np.array(probes)), times, seed)
        values += np.random.default_rng([seed, 1]).normal(0, NOISE, values.shape)
        rows = [
            (round(time, 6), f"probe{number + 1}", *probe, *values[row, number].round(5))
            for row, time in enumerate(times)
            for number, probe in enumerate(probes)
        ]
        pd.DataFrame(rows, columns=["time", "sensor", "x", "y", "u", "v"]).to_csv(path, index=False)

    def error(self, dataset, seed):
        """RMS per component over 1 < x < 10, |y| < 2 and the second half of the run, in units of the inflow."""
        late = dataset.isel(time=dataset.time.values > dataset.time.values[-1] / 2)
        state = late["fine_state" if "fine_state" in late else "ensemble_mean"].sel(variable=["u", "v"])
        axes = [state[axis].values for axis in state.dims[2:]]
        found = RegularGridInterpolator(axes, state.values.transpose(2, 3, 0, 1))(self._wake.reshape(-1, 2))
        truth = self._velocity(self._wake_modes, late.time.values, seed)
        return float(np.sqrt(np.mean((found.transpose(1, 0, 2) - truth) ** 2)))


def describe(wake, result, seed):
    viscosity = result.summary["parameters"]["viscosity"]
    return (
        f"wake error {wake.error(result.dataset, seed):.4f}, viscosity {viscosity['mean']:.5f} ± {viscosity['std']:.5f}"
        f" ({viscosity['mean'] / 0.01 - 1:+.1%}), {result.summary['seconds']:.0f} s"
    )


def study(wake, first_seed):
    alone = {"filter": "enkf", "inner.method": "none"}
    with tempfile.TemporaryDirectory() as folder:
        for duration in (20, 60):
            for seed in range(first_seed, first_seed + 5):
                wake.write_table(table := Path(folder, "probes.csv"), seed, duration)
                for label, overrides in (("MGEnKF", {}), ("coarse ensemble alone", alone)):
                    result = mg.run(EXPERIMENT, {"data": table, "seed": seed} | overrides)
                    print(f"{duration} time units, seed {seed}, {label}: {describe(wake, result, seed)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["table", "score", "study"])
    parser.add_argument("data", type=Path, help="nek.npz")
    parser.add_argument("path", type=Path, nargs="?", help="the table to write, or the run to score")
    parser.add_argument("--seed", type=int, default=100, help="picks the phase and the noise")
    parser.add_argument("--duration", type=float, default=60, help="of the table; at most 90")
    arguments = parser.parse_args()
    if arguments.action != "study" and arguments.path is None:
        parser.error(f"{arguments.action} needs a path")
    wake = Wake(arguments.data)
    if arguments.action == "table":
        wake.write_table(arguments.path, arguments.seed, arguments.duration)
    elif arguments.action == "score":
        print(describe(wake, mg.Result.load(arguments.path), arguments.seed))
    else:
        study(wake, arguments.seed)

"""Two k-epsilon coefficients and the inlet speed of OpenFOAM's pitzDaily tutorial, on two meshes and on the fine one.

    python experiments/openfoam_pitz_daily.py $FOAM_TUTORIALS/incompressible/simpleFoam/pitzDaily

Each seed draws a truth from the prior. Its velocity at 24 places, with noise, is all that a calibration is given.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from openfoam_studies import with_cpu_seconds
from scipy.interpolate import LinearNDInterpolator

import mgenkf_torch as mg
from mgenkf_torch.models.openfoam import OpenFOAM

PARAMETERS = {
    "Cmu": {"entry": "constant/turbulenceProperties/RAS/Cmu", "mean": 0.09, "std": 0.015},
    "C2": {"entry": "constant/turbulenceProperties/RAS/C2", "mean": 1.92, "std": 0.1},
    "inlet": {"entry": "0/U/boundaryField/inlet/value/x", "mean": 10.0, "std": 1.0},
}
PLACES = [[x, y] for x in (0.02, 0.05, 0.08, 0.12, 0.16, 0.2) for y in (-0.018, -0.007, 0.004, 0.015)]
NOISE = 0.1


def study(case, seed, filters, members, fine_runs, coarsen, workers):
    random = np.random.default_rng(seed)
    truth = {name: random.normal(prior["mean"], prior["std"]) for name, prior in PARAMETERS.items()}
    model = OpenFOAM(case, {name: prior["entry"] for name, prior in PARAMETERS.items()})
    velocity = model.steady(torch.from_numpy(model.initial), truth).numpy()[:2]
    readings = LinearNDInterpolator(model.grid.centres, velocity.T)(PLACES).T + random.normal(
        0, NOISE, (2, len(PLACES))
    )
    experiment = {
        "fine": {"openfoam": case, "workers": workers},
        "coarse": {"coarsen": coarsen},
        "parameters": PARAMETERS,
        "observations": {
            "values": readings.ravel(),
            "positions": PLACES * 2,
            "variables": np.repeat(["u", "v"], len(PLACES)),
            "std": NOISE,
        },
        "calibrate": {"steady": True, "fine_runs": fine_runs},
        "seed": seed,
    } | ({"members": members} if members else {})
    for name in filters:
        result, seconds = with_cpu_seconds(mg.calibrate, experiment, {"filter": name})
        found = result.dataset["fine_state" if name == "mgenkf" else "ensemble_mean"].sel(variable=["u", "v"]).values[0]
        error = np.sqrt(np.mean((found - velocity) ** 2)) if name != "enkf" else np.nan
        estimates = ", ".join(
            f"{key} {each['mean']:.4f} ± {each['std']:.4f} ({(each['mean'] - truth[key]) / each['std']:+.1f} std)"
            for key, each in result.summary["parameters"].items()
        )
        runs = "{ensemble_runs} members' runs, {fine_runs} fine".format(**result.summary)
        print(
            f"seed {seed}, {name}: {estimates}; error in all cells {error:.4f} m/s; {runs}; {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    parser.add_argument(
        "--filters", nargs="+", default=["mgenkf", "fine-enkf"], choices=["mgenkf", "fine-enkf", "enkf"]
    )
    parser.add_argument("--members", type=int)
    parser.add_argument("--fine-runs", type=int, default=10)
    parser.add_argument("--coarsen", type=int, default=2)
    parser.add_argument("--workers", type=int)
    arguments = vars(parser.parse_args())
    for seed in arguments.pop("seeds"):
        study(seed=seed, **arguments)

"""The Reynolds number of the cavity of Ghia, Ghia and Shin (1982), from their table, with simpleFoam on two meshes.

    python experiments/openfoam_cavity.py ghia_et_al_1982_lid_driven_cavity.dat

The table is in `examples/data` of github.com/barbagroup/PetIBM (BSD). Its columns for Re = 1000 are used.
"""

import argparse
from pathlib import Path

import numpy as np
from openfoam_studies import CASES, with_cpu_seconds

import mgenkf_torch as mg

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    parser.add_argument("--filter", default="mgenkf", choices=["mgenkf", "enkf"], help="enkf is the coarse mesh alone")
    arguments = parser.parse_args()
    # The first and last rows are the walls.
    y, u, x, v = np.loadtxt(arguments.table)[1:-1, [0, 2, 6, 8]].T
    readings = {
        "values": np.r_[u, v],
        "positions": [[0.5, each] for each in y] + [[each, 0.5] for each in x],
        "variables": np.repeat(["u", "v"], len(y)),
        "std": 0.01,
    }
    for seed in arguments.seeds:
        keys = {"twin": None, "truth": {}, "observations": readings, "seed": seed, "filter": arguments.filter}
        result, seconds = with_cpu_seconds(mg.calibrate, CASES / "cavity.yaml", keys)
        reynolds = 1 / result.dataset["parameter_samples"].values
        print(
            f"seed {seed}: Re = {reynolds.mean():.0f} ± {reynolds.std():.0f} ({reynolds.mean() / 1000 - 1:+.1%}), "
            f"{result.summary['fine_runs']} fine and {result.summary['ensemble_runs']} coarse solves, {seconds:.0f} s",
            flush=True,
        )

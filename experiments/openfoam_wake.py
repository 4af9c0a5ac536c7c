"""A body-fitted cylinder in OpenFOAM, steered by the built-in ensemble from eight probes in a wake of Nek5000.

    python experiments/openfoam_wake.py nek.npz

nek_wake.py says where the data comes from. The cost is compared with one unbroken run of the same case.
"""

import argparse
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from nek_wake import Wake
from openfoam_studies import CASES, with_cpu_seconds
from scipy.interpolate import LinearNDInterpolator

import mgenkf_torch as mg
from mgenkf_torch.external.foam.case import Case


def on_lattice(dataset):
    """The fine run at the places where the wake is scored."""
    x, y = np.arange(0.9, 10.11, 0.1), np.arange(-2.1, 2.11, 0.1)
    values = LinearNDInterpolator(dataset["position_fine"].values, dataset["fine_state"].values.transpose(2, 0, 1))
    state = (["x", "y", "time", "variable"], values(*np.meshgrid(x, y, indexing="ij")))
    places = {"x": x, "y": y, "time": dataset["time"], "variable": dataset["variable"]}
    return xr.Dataset({"fine_state": state}, places).transpose("time", "variable", "x", "y")


def seconds_alone(folder, duration):
    """The solver by itself, from a lopsided start so that it sheds."""
    case = Case(Path(shutil.copytree(CASES / "cylinder", folder / "alone")))
    case.set({"system/controlDict/endTime": duration, "0/U/internalField": "uniform (1 0.2 0)"})
    case.set({"0/U/boundaryField/inlet/value": "uniform (1 0 0)"})
    case.run([["blockMesh"]])
    return with_cpu_seconds(case.run, [[case.solver]])[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="nek.npz")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    parser.add_argument("--duration", type=float, default=20)
    parser.add_argument("--out", type=Path, help="keeps the runs")
    arguments = parser.parse_args()
    wake = Wake(arguments.data)
    with tempfile.TemporaryDirectory() as name:
        alone = seconds_alone(Path(name), arguments.duration)
        print(f"the solver alone: {alone:.0f} s", flush=True)
        # Kernels are compiled only once on a machine, so that is not timed.
        wake.write_table(table := Path(name, "probes.csv"), 0, 1)
        with warnings.catch_warnings(action="ignore"):
            mg.run(CASES / "cylinder.yaml", {"data": table, "initial.spin_up": 1})
        for seed in arguments.seeds:
            wake.write_table(table, seed, arguments.duration)
            out = arguments.out and arguments.out / str(seed)
            result, seconds = with_cpu_seconds(mg.run, CASES / "cylinder.yaml", {"data": table, "seed": seed}, out=out)
            viscosity = result.summary["parameters"]["viscosity"]
            print(
                f"seed {seed}: wake error {wake.error(on_lattice(result.dataset), seed):.4f}, viscosity "
                f"{viscosity['mean']:.5f} ± {viscosity['std']:.5f}, {seconds:.0f} s, ratio {seconds / alone:.2f}",
                flush=True,
            )

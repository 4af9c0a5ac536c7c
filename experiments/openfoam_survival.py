"""Kills OpenFOAM's members at random and the driver by SIGKILL, and compares Slurm's results with local ones.

    python experiments/openfoam_survival.py kill
    python experiments/openfoam_survival.py slurm     # where sbatch reaches a cluster that shares this folder

The solver is started through a script, which notes each solve in a ledger.
"""

import argparse
import collections
import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from openfoam_studies import CASES

import mgenkf_torch as mg
from mgenkf_torch.external.foam.case import Case

SCRIPT = """#!/bin/sh
solve=$(cat constant/transportProperties constant/polyMesh/owner | cksum)
simpleFoam &
echo $! > {folder}/running/$$
wait $! || exit
rm {folder}/running/$$
grep -q "nu 0.001;" constant/transportProperties || echo $solve >> {folder}/ledger
"""
SHARE_KILLED, KILLS_OF_THE_DRIVER = 0.2, 2


def cavity(seed, **fine):
    blocks = "(hex (0 1 2 3 4 5 6 7) (32 32 1) simpleGrading (1 1 1))"
    return {
        "fine": {"openfoam": str(CASES / "cavity"), "set": {"system/blockMeshDict/blocks": blocks}, **fine},
        "coarse": {"coarsen": 2},
        "parameters": {
            "nu": {"entry": "constant/transportProperties/nu", "prior": "log-normal", "mean": 0.01, "std": 0.004}
        },
        "truth": {"nu": 0.008},
        "twin": {"random": 12},
        "observations": {"std": 0.003},
        "calibrate": {"steady": True},
        "members": 8,
        "seed": seed,
        "output": {"figures": False, "tensorboard": False},
    }


def solves(folder):
    return (folder / "ledger").read_text().splitlines()


def is_running(number):
    with contextlib.suppress(OSError):
        return "(simpleFoam) Z" not in (state := Path(f"/proc/{number}/stat").read_text()) and "simpleFoam" in state


def harassed(command, folder, chance, seen, most_solves):
    """Returns the driver's exit code and the solvers that were killed."""
    killed = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            time.sleep(0.01)
            for path in (folder / "running").iterdir():
                with contextlib.suppress(OSError, ValueError):
                    if (number := int(path.read_text())) in seen or not is_running(number):
                        continue
                    seen.add(number)
                    # A new solve has begun, so with one worker the one before it has been stored.
                    if len(solves(folder)) >= most_solves:
                        driver.kill()
                    elif chance.random() < SHARE_KILLED:
                        os.kill(number, signal.SIGKILL)
                        killed += 1
    return driver.returncode, killed


def kill(folder, seed):
    (folder / "running").mkdir()
    (script := folder / "solver").write_text(SCRIPT.format(folder=folder))
    script.chmod(0o755)
    (file := folder / "cavity.yaml").write_text(json.dumps(cavity(seed, solver=str(script), workers=1, retries=4)))
    calm, wanted = mg.calibrate(file).summary, solves(folder)
    (folder / "ledger").write_text("")
    chance, seen, killed, orphans = random.Random(seed), set(), 0, 0
    command, arguments = [sys.executable, "-m", "mgenkf_torch", "calibrate"], [file, "--out", folder / "out"]
    for most in [*sorted(chance.sample(range(2, len(wanted) - 1), KILLS_OF_THE_DRIVER)), np.inf]:
        code, count = harassed([*command, *arguments], folder, chance, seen, most)
        time.sleep(0.5)
        killed, orphans, arguments = (
            killed + count,
            orphans + sum(map(bool, map(is_running, seen))),
            ["--resume", folder / "out"],
        )
    repeated = (collections.Counter(solves(folder)) - collections.Counter(wanted)).total()
    equal = mg.Result.load(folder / "out").summary["parameters"] == calm["parameters"]
    print(
        f"seed {seed}: {killed} solvers killed, and the driver {KILLS_OF_THE_DRIVER} times; exit code {code}; "
        f"{repeated} of {len(wanted)} solves repeated; {orphans} orphans; equal to the calm run: {equal}",
        flush=True,
    )


def slurm(folder, seed):
    places = {"local": {"workers": 1}, "slurm": {"slurm": {"timeout_min": 10}}}
    found = [mg.calibrate(cavity(seed, **where), {"members": 4}, out=folder / name) for name, where in places.items()]
    print(f"seed {seed}: the calibrations are equal: {found[0].dataset.identical(found[1].dataset)}", flush=True)
    case = Case(Path(shutil.copytree(CASES / "cavity", folder / "transient")))
    case.set({"system/fvSchemes/ddtSchemes/default": "backward", "system/controlDict/deltaT": 0.02})
    case.set({"system/fvSolution/PISO/pRefCell": 0, "system/fvSolution/PISO/pRefValue": 0})
    case.set({"system/fvSolution/solvers/pFinal/solver": "GAMG", "system/fvSolution/solvers/pFinal/smoother": "DIC"})
    timed = {"fine.openfoam": case.folder, "fine.solver": "icoFoam", "calibrate.steady": False, "members": 3}
    timed |= {"twin.interval": 0.4, "end_time": 0.8}
    found = [
        mg.sweep(cavity(seed, **where), {"truth.nu": [0.008, 0.012]}, overrides=timed, out=folder / f"{name}-sweep")
        for name, where in places.items()
    ]
    equal = found[0].drop_vars("seconds").identical(found[1].drop_vars("seconds"))
    print(f"seed {seed}: the sweeps are equal: {equal}; failures: {int((found[1]['failure'] != '').sum())}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["kill", "slurm"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory(dir=".") as name:
            {"kill": kill, "slurm": slurm}[arguments.study](Path(name).resolve(), seed)

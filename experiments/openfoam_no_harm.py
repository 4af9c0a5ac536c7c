"""The twins that `mgenkf init` writes for OpenFOAM's tutorials: each variable's error over that of doing nothing.

The errors are RMS values over the whole run. `dam-high` and `dam-low` add the column's height as an unknown, 20% off.
"""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml

import mgenkf_torch as mg
from mgenkf_torch.runs.from_case import experiment_of

DAM = "multiphase/interFoam/laminar/damBreak/damBreak"
CASES = {
    "dam": DAM,
    "dam-high": DAM,
    "dam-low": DAM,
    "shock": "compressible/rhoCentralFoam/shockTube",
    "room": "heatTransfer/buoyantPimpleFoam/hotRoom",
    "flame": "combustion/reactingFoam/laminar/counterFlowFlame2D",
    "junction": "incompressible/pimpleFoam/RAS/TJunction",
}
HEIGHT = 0.292


def outcome(tutorials, name, overrides):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "twin.yaml")).write_text(
            experiment_of(tutorials / CASES.get(name, name), Path(folder))[0]
        )
        if name.startswith("dam-"):
            guess = HEIGHT * (1.2 if name == "dam-high" else 0.8)
            height = {"entry": "system/setFieldsDict/regions/4", "mean": guess, "std": 0.2 * guess, "lower": 0.1}
            overrides = {"parameters.height": height, "truth.height": HEIGHT} | overrides
        result = mg.run(file, overrides)
    dataset, summary = result.dataset, result.summary
    scores = dataset.sum("cycle_time").isel(score=dataset["score_basis"].values == "truth")
    ratios = np.sqrt(scores["score_estimate"] / scores["score_left_alone"]).values
    row = {"ratios": dict(zip(scores["score_variable"].values.tolist(), ratios.round(3).tolist(), strict=True))}
    if "alpha.water" in dataset["variable"]:
        water = dataset[["fine_state", "true_state"]].sel(variable="alpha.water") * dataset.get("volume_fine", 1)
        row["water"] = round(float(water["fine_state"][-1].sum() / water["true_state"][-1].sum() - 1), 4)
    estimates = summary["parameters"].items()
    row["off, in stds"] = {key: round((each["mean"] - each["truth"]) / each["std"], 1) for key, each in estimates}
    return row | {key: summary.get(key) for key in ("reruns_kept", "seconds", "warning")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help="by these names, or as a tutorial's path")
    parser.add_argument("--tutorials", type=Path, default=Path("/usr/share/doc/openfoam-examples/examples"))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(500, 505))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    given = {key: yaml.safe_load(value) for key, value in (each.split("=", 1) for each in arguments.set)}
    for name in arguments.cases:
        rows = []
        for seed in arguments.seeds:
            rows.append(outcome(arguments.tutorials, name, given | {"seed": seed, "twin.sensor_seed": seed}))
            print(name, seed, json.dumps(rows[-1]), flush=True)
        print(
            name, "median", {key: float(np.median([row["ratios"][key] for row in rows])) for key in rows[0]["ratios"]}
        )

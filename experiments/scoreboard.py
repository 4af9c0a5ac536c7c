"""Scores the presets and the outside data sets, and compares two such records, as of two commits.

    python experiments/scoreboard.py score before.jsonl burgers burgers:untuned --seeds 900 901
    python experiments/scoreboard.py compare before.jsonl after.jsonl

A preset is tuned unless its name ends in `:untuned`. A twin may end in `:finer` (its truth), `:noisier` (than stated),
`:transformed` (its readings) or `:by-hand` (its inflation, on a short record).
A record is appended to, and what it holds is not run again.
"""

import argparse
import json
import tempfile
import time
import warnings
import zlib
from collections import defaultdict
from pathlib import Path

import calibration_outside
import cases
import nek_wake
import numpy as np
import piv_jet
import torch

import mgenkf_torch as mg

FILTERED = (*cases.PRESETS, "ks", "lorenz96", "flume", "shock")
STRIPPED = ("advection", "burgers", "ks-multigrid", "kolmogorov", "cylinder-wake", "cavity", "flume", "shock")
TWINS = ("decaying_burgers", "heated_rod", "wave_speed", "pulse", "unknown_chaos")
GHIA = cases.DATA / "cavity" / "ghia_et_al_1982_lid_driven_cavity.dat"


def _figures(result):
    """Errors, of which less is better, and beside them what says how honest and how repeatable they are."""
    summary = result.summary
    known = {name: each for name, each in summary["parameters"].items() if "truth" in each}
    errors = {name: each["error"] / abs(each["truth"]) for name, each in known.items()}
    errors |= {"state": summary["rmse"].get("fine", summary["rmse"]["coarse"])} if "rmse" in summary else {}
    errors |= {name: each["rmse"] for name, each in summary.get("fields", {}).items() if "rmse" in each}
    return {
        "errors": errors,
        "stds": {name: each["std"] / abs(each["truth"]) for name, each in known.items()},
        "warned": "warning" in summary,
        "digests": {name: zlib.crc32(each.values.tobytes()) for name, each in result.dataset.data_vars.items()},
    }


def _nek(seed, overrides):
    wake = nek_wake.Wake(cases.DATA / "nek-wake" / "nek.npz")
    with tempfile.TemporaryDirectory() as folder:
        wake.write_table(table := Path(folder, "probes.csv"), seed, 20)
        result = mg.run(nek_wake.EXPERIMENT, {"data": table, "seed": seed, "truth.viscosity": 0.01} | overrides)
    figures = _figures(result)
    figures["errors"]["state"] = wake.error(result.dataset, seed)
    return figures


@torch.no_grad()
def _jet(seed):
    jet = piv_jet.Jet(cases.DATA / "piv-jet" / "jet.npz", 500, 41)
    window = piv_jet.Window(jet.axes, jet.observations(~jet.inside))
    _, after = window.filtered(jet.frames[0], jet.observations(jet.kept.reshape(-1, 1, 1, 1)), seed)
    return {"errors": {"state": float(jet.errors(after)[-1])}, "digests": {"state": zlib.crc32(after.tobytes())}}


def _calibrated(run, *arguments):
    error, summary = run(*arguments)
    (own,) = summary["parameters"].values()
    return {"errors": {"viscosity": abs(error) / 100}, "stds": {"viscosity": own["std"] / own["mean"]}}


def scored(case, seed, overrides=None):
    name, _, form = case.partition(":")
    overrides = overrides or {}
    if name == "nek-wake":
        return _nek(seed, overrides)
    if name == "piv-jet":
        return _jet(seed)
    if name == "viscosity-field":
        return _figures(mg.calibrate(name, {"seed": seed} | overrides))
    if name == "shock-calibration":
        return _calibrated(calibration_outside.shock, cases.DATA / "burgers-shock" / "burgers_shock.mat", seed)
    if name == "ghia-calibration":
        return _calibrated(calibration_outside.cavity, GHIA, seed, (96, 24))
    experiment = getattr(cases, name)(seed) if name in TWINS else cases.tuned(name, seed)
    if form == "finer":
        experiment["twin"]["cells"] = 2 * experiment["grid"]["fine_cells"]
    if form == "by-hand":
        experiment |= {"outer": {"inflation": {}}, "end_time": 2.5}
    if form == "transformed":
        experiment["observations"]["transform"] = "torch:tanh"
    if form == "noisier":
        experiment = cases.as_measured(experiment, noise=3 * experiment["observations"]["std"])
    return _figures(mg.run(cases.stripped(experiment) if form == "untuned" else experiment, overrides))


CASES = (
    *FILTERED,
    *("nek-wake", "piv-jet", "viscosity-field", "shock-calibration", "ghia-calibration"),
    *(f"{name}:untuned" for name in STRIPPED),
    *TWINS,
    "heated_rod:by-hand",
)


def timed_score(case, seed, overrides=None):
    """A run that blows up has no errors."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    began = time.process_time()
    try:
        figures = scored(case, seed, overrides)
    except mg.DivergenceError:
        figures = {"errors": {}}
    return {"case": case, "seed": seed, "seconds": time.process_time() - began} | figures


def read(path):
    rows = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    return {(row["case"], row["seed"]): row for row in rows}


def rms_over_seeds(rows, kind="errors"):
    columns = defaultdict(list)
    for row in rows:
        for name, value in row.get(kind, {}).items():
            columns[name].append(value)
    return {name: float(np.sqrt(np.mean(np.square(values)))) for name, values in columns.items()}


def compare(before, after):
    for case in dict.fromkeys(case for case, seed in after if (case, seed) in before):
        shared = [key for key in after if key[0] == case and key in before]
        old, new = ([record[key] for key in shared] for record in (before, after))
        if all(
            a["errors"] == b["errors"] and a.get("digests") == b.get("digests") for a, b in zip(old, new, strict=True)
        ):
            print(f"{case}, {len(shared)} seeds: equal bit for bit")
            continue
        parts = [f"{lost} blew up"] if (lost := sum(not row["errors"] for row in new)) else []
        for kind, label in (("errors", ""), ("stds", "std of ")):
            was, now = rms_over_seeds(old, kind), rms_over_seeds(new, kind)
            parts += [f"{label}{key} {was[key]:.3g} to {now[key]:.3g} ({now[key] / was[key] - 1:+.1%})" for key in now]
        print(f"{case}, {len(shared)} seeds: {'; '.join(parts)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["score", "compare"])
    parser.add_argument("record", type=Path)
    parser.add_argument("rest", nargs="*", help=f"the other record, or cases (default: {', '.join(CASES)})")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(900, 905))
    arguments = parser.parse_args()
    if arguments.action == "compare":
        compare(read(arguments.record), read(Path(*arguments.rest)))
    else:
        for key in ((case, seed) for seed in arguments.seeds for case in arguments.rest or CASES):
            if key not in read(arguments.record):
                row = timed_score(*key)
                with arguments.record.open("a") as record:
                    print(json.dumps(row), file=record)

"""What each stage and each tuning constant is worth, over the presets and the outside data.

    python experiments/ablation.py stages
    python experiments/ablation.py constants --cases shock pulse --only Anchor --seeds 900 901

A stage is left out, and a constant is halved and doubled, in every case that uses it. Each line gives the RMS errors
and reported stds over the seeds, as changes from the unaltered run. With `--record`, finished runs are kept.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path
from unittest import mock

import scoreboard

import mgenkf_torch as mg
from mgenkf_torch.planning.plan import Plan

ESTIMATORS = ("analysis", "calibration", "filters", "inner", "observations", "planning", "stages", "survival")
# Their numbers are a user's settings, or the state of a run.
NOT_TUNING = ("Plan", "Settings", "Problem", "Progress")
NEEDS = {"ModelNoise": "Innovations"}


def estimator_modules():
    for found in pkgutil.walk_packages(mg.__path__, "mgenkf_torch."):
        if found.name.split(".")[1] in ESTIMATORS or found.name.endswith(".richardson"):
            yield importlib.import_module(found.name)


def tuning_constants():
    """`Class.field` to its class: the numbers with a default in the estimators' dataclasses that no user sets."""
    constants = {}
    for module in estimator_modules():
        for name, kind in inspect.getmembers(module, dataclasses.is_dataclass):
            if isinstance(kind, type) and kind.__module__ == module.__name__ and name not in (*dir(mg), *NOT_TUNING):
                numbers = [each for each in kind.__annotations__ if type(vars(kind).get(each)) in (int, float, tuple)]
                constants |= {f"{name}.{each}": kind for each in numbers}
    return constants


def without_stage(left_out, used):
    planned = Plan.stages.fget

    def stages(plan):
        named = [(type(each).__name__, each) for each in planned(plan)]
        used.update(name for name, _ in named)
        return [each for name, each in named if left_out not in (name, NEEDS.get(name, name))]

    return mock.patch.object(Plan, "stages", property(stages))


def _scaled(usual, factor):
    if isinstance(usual, tuple):
        return tuple(_scaled(each, factor) for each in usual)
    return max(1, round(usual * factor)) if isinstance(usual, int) else usual * factor


def scaled_constant(name, kind, factor, used):
    field = name.partition(".")[2]
    usual = getattr(kind, field)
    value = _scaled(usual, factor)

    def read(_):
        used.add(name)
        return value

    return mock.patch.object(kind, field, property(read, lambda *_: None))


def varied_score(case, seed, name, factor):
    """Without a `name` nothing changes, and the row says which stages and constants the case uses."""
    constants, used = tuning_constants(), set()
    with contextlib.ExitStack() as changes:
        changes.enter_context(without_stage(name, used))
        for each, kind in constants.items():
            changes.enter_context(scaled_constant(each, kind, factor if each == name else 1, used))
        row = scoreboard.timed_score(case, seed)
    return row | {"name": name, "factor": factor, "used": sorted(used), "digests": None}


class Record:
    def __init__(self, path):
        rows = map(json.loads, path.read_text().splitlines()) if path and path.exists() else ()
        self._path, self._rows = path, {(row["case"], row["seed"], row["name"], row["factor"]): row for row in rows}

    def row(self, *key):
        if key not in self._rows:
            self._rows[key] = varied_score(*key)
            if self._path:
                with self._path.open("a") as file:
                    print(json.dumps(self._rows[key]), file=file)
        return self._rows[key]


def changes(usual, varied):
    parts = [f"{lost} of {len(varied)} blew up"] if (lost := sum(not row["errors"] for row in varied)) else []
    for kind, label in (("errors", ""), ("stds", "std of ")):
        was, now = (scoreboard.rms_over_seeds(rows, kind) for rows in (usual, varied))
        parts += [f"{label}{key} {now[key] / was[key] - 1:+.0%}" for key in now]
    return ", ".join(parts)


def study(what, cases, seeds, only, record):
    for case in cases:
        usual = [record.row(case, seed, "", 1) for seed in seeds]
        figures = {kind: scoreboard.rms_over_seeds(usual, kind) for kind in ("errors", "stds")}
        yield f"{case}: " + "; ".join(
            f"{kind} " + ", ".join(f"{key} {each:.3g}" for key, each in own.items()) for kind, own in figures.items()
        )
        for name in sorted({name for row in usual for name in row["used"]}):
            if ("." in name) == (what == "constants") and (not only or name.startswith(tuple(only))):
                for factor, label in ((0.5, "halved"), (2, "doubled")) if "." in name else ((0, "left out"),):
                    varied = [record.row(case, seed, name, factor) for seed in seeds]
                    yield f"  {name} {label}: {changes(usual, varied)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["stages", "constants"])
    parser.add_argument("--cases", nargs="+", default=scoreboard.CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(900, 905))
    parser.add_argument("--only", nargs="+", help="the beginnings of the names to vary")
    parser.add_argument("--record", type=Path)
    arguments = parser.parse_args()
    for line in study(arguments.what, arguments.cases, arguments.seeds, arguments.only, Record(arguments.record)):
        print(line, flush=True)

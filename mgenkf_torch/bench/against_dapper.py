"""Lorenz-96 cycles here and in DAPPER (`pip install dapper`), with equal settings and no statistics on either side."""

import functools
import importlib
import importlib.util
import types
from collections.abc import Callable
from typing import Any

import torch

from mgenkf_torch.bench.timing import Lines, Setting, fastest, timed
from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config

_BATCH = 64
_CASES: dict[str, tuple[dict[str, Any], str, dict[str, Any]]] = {
    "stochastic": ({}, "EnKF", {"upd_a": "PertObs", "N": 40, "infl": 1.06}),
    "DEnKF": (
        {"outer.analysis": "denkf", "outer.inflation.factor": 1.01},
        "EnKF",
        {"upd_a": "DEnKF", "N": 40, "infl": 1.01},
    ),
    "ETKF": (
        {"members": 24, "outer.analysis": "etkf", "outer.rotate": True, "outer.inflation.factor": 1.013},
        "EnKF",
        {"upd_a": "Sqrt", "N": 24, "infl": 1.013, "rot": True},
    ),
    "LETKF": (
        {
            "members": 7,
            "outer.analysis": "letkf",
            "outer.rotate": True,
            "outer.localisation": 7.28,
            "outer.inflation.factor": 1.04,
        },
        "LETKF",
        {"N": 7, "infl": 1.04, "rot": True, "loc_rad": 4},
    ),
}


class _NoStatistics:
    def __getattr__(self, name: str) -> Any:
        return self

    def __call__(self, *arguments: Any, **options: Any) -> None: ...

    def __setitem__(self, key: Any, value: Any) -> None: ...


def _dapper_cycle(method: str, options: dict[str, Any], cycles: int) -> Callable[[], float]:
    importlib.import_module("dapper.tools.progressbar").disable_progbar = True  # type: ignore[attr-defined]
    problem = importlib.import_module("dapper.mods.Lorenz96.sakov2008").HMM.copy()
    problem.tseq.BurnIn, problem.tseq.Ko = 0, cycles - 1
    truth, readings = problem.simulate()
    experiment = getattr(importlib.import_module("dapper.da_methods"), method)(**options)
    experiment.stats = _NoStatistics()
    # The undecorated loop: its wrapper would put the statistics back.
    loop = types.MethodType(type(experiment).assimilate.__wrapped__, experiment)
    return lambda: timed(lambda: loop(problem, truth, readings)) / cycles


@torch.no_grad()
def _own_cycle(overrides: dict[str, Any], cycles: int, experiments: int) -> float:
    span = {"end_time": 0.05 * cycles}
    estimator, source = build(
        [load_config("lorenz96", overrides | span | {"seed": seed}) for seed in range(experiments)]
    )
    readings = iter([reading for reading, _ in source.readings(0, estimator.ensemble)])
    return timed(lambda: estimator.step(next(readings)), cycles) / experiments


def dapper(setting: Setting) -> Lines:
    if importlib.util.find_spec("dapper") is None:
        yield "DAPPER over this library", "skipped: pip install dapper"
        return
    cycles = 40 if setting.quick else 300
    for name, (overrides, method, options) in _CASES.items():
        own = functools.partial(_own_cycle, overrides | setting.keys, cycles)
        theirs, alone, batched = fastest(
            3, _dapper_cycle(method, options, cycles), functools.partial(own, 1), functools.partial(own, _BATCH)
        )
        yield f"{name}: DAPPER's cycle over ours", theirs / alone
        yield f"{name}: the same, per experiment in a batch of {_BATCH}", theirs / batched

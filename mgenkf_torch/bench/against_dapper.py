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
# The members, inflation and rotation of both sides; our further keys; DAPPER's method and its further options.
_CASES: dict[str, tuple[int, float, bool, dict[str, Any], str, dict[str, Any]]] = {
    "stochastic": (40, 1.06, False, {}, "EnKF", {"upd_a": "PertObs"}),
    "DEnKF": (40, 1.01, False, {"outer.analysis": "denkf"}, "EnKF", {"upd_a": "DEnKF"}),
    "ETKF": (24, 1.013, True, {"outer.analysis": "etkf"}, "EnKF", {"upd_a": "Sqrt"}),
    "LETKF": (7, 1.04, True, {"outer.analysis": "letkf", "outer.localisation": 7.28}, "LETKF", {"loc_rad": 4}),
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
    for name, (members, inflation, rotate, keys, method, options) in _CASES.items():
        keys = keys | {"members": members, "outer.inflation.factor": inflation, "outer.rotate": rotate}
        own = functools.partial(_own_cycle, keys | setting.keys, cycles)
        rival = _dapper_cycle(method, options | {"N": members, "infl": inflation, "rot": rotate}, cycles)
        theirs, alone, batched = fastest(3, rival, functools.partial(own, 1), functools.partial(own, _BATCH))
        yield f"{name}: DAPPER's cycle over ours", theirs / alone
        yield f"{name}: the same, per experiment in a batch of {_BATCH}", theirs / batched

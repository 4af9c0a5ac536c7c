"""The simulations behind the paper's figures: the filter's runs, and free runs without a filter."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from study import ADVECTION_CASES

import mgenkf_torch as mg

WITHOUT, WITH = "none", "enkf"
ADVECTION_AMPLITUDE, BURGERS_AMPLITUDE = 0.015, 0.2
BURGERS_VISCOSITY, BURGERS_CFL = 0.005, 0.025
BURGERS_FINE_DX, BURGERS_COARSE_DX = 1 / 64, 1 / 8
WORST_CASE = (0.125, 0.125)
DOMAIN = (0, 10)
# Every time that a figure shows is a multiple of this.
SNAPSHOT_INTERVAL = 5


@dataclass(frozen=True)
class Plan:
    """The paper's cases and times; a test shortens them. A case is a coarse spacing and a CFL number."""

    seed: int = 100
    cases: tuple = tuple(ADVECTION_CASES)
    advection_free_time: float = 10
    advection_outer_start: float = 10
    worst_case_outer_start: float = 40
    advection_shown_time: float = 300
    advection_end_time: float = 390
    burgers_free_time: float = 100
    burgers_outer_start: float = 40
    burgers_end_time: float = 240
    overrides: dict = field(default_factory=dict)

    def outer_start(self, case, method):
        """The paper gives the inner loop a longer head start in its hardest case."""
        return self.worst_case_outer_start if (case, method) == (WORST_CASE, WITH) else self.advection_outer_start


@dataclass(frozen=True)
class FreeRun:
    x: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class Runs:
    """The filter's results are keyed by inner method, and for advection then by case."""

    plan: Plan
    advection: dict
    burgers: dict
    advection_free: dict
    burgers_fine: FreeRun
    burgers_coarse: FreeRun


def fromm_delta(cfl):
    return cfl * (1 - cfl) / 4


def third_order_delta(cfl):
    return cfl * (1 - cfl**2) / 6


def exact_advection(x, time):
    return 1 + ADVECTION_AMPLITUDE * np.sin(2 * np.pi * (time - x))


def snapshot(result, time):
    """Readings fall on whole coarse steps, so the stored time can be a fraction of a period late."""
    return result.dataset.sel(time=time, method="nearest", tolerance=0.25)


def scheme_errors(scheme, cfls, angles):
    """The gain's modulus and the relative phase speed, each `(cfl, angle)`."""
    terms = mg.advection(scheme=scheme).terms
    errors = [mg.von_neumann_errors(terms({}, 1.0, float(cfl)), angles, float(cfl)) for cfl in cfls]
    return tuple(torch.stack(rows).numpy() for rows in zip(*errors, strict=True))


def _ends(amplitude):
    return {"left": mg.Inlet(1.0, [mg.Sinusoid(amplitude)]), "right": mg.Outlet()}


def _free_run(scheme, dx, cfl, time):
    grid = mg.Grid(DOMAIN, round((DOMAIN[1] - DOMAIN[0]) / dx))
    start = torch.ones(1, grid.size, dtype=torch.float64)
    state = mg.StencilModel(scheme, grid, cfl * dx).advance(start, {}, 0, time)
    return FreeRun(grid.axes[0], state[0].numpy())


def _filter_run(preset, overrides, directory, reuse):
    if reuse and (directory / "summary.json").exists():
        return mg.Result.load(directory)
    quiet = {"output.tensorboard": False, "output.figures": False}
    snapshots = {"output.snapshots": math.ceil(overrides["end_time"] / SNAPSHOT_INTERVAL)}
    result = mg.run(preset, quiet | snapshots | overrides, out=directory, overwrite=True)
    print(f"{directory.name}: amplitude {result.summary['parameters']['amplitude']['mean']:.5f}", flush=True)
    return result


def compute(plan, out, reuse=False):
    """With `reuse`, a filter run already stored under `out` is read back. Free runs are too cheap to store."""
    stored = out / f"seed-{plan.seed}"
    advection, burgers = {WITHOUT: {}, WITH: {}}, {}
    for method in (WITH, WITHOUT):
        common = {"inner.method": method, "seed": plan.seed} | plan.overrides
        times = {"end_time": plan.burgers_end_time, "outer.start": plan.burgers_outer_start}
        burgers[method] = _filter_run("burgers", common | times, stored / f"burgers-{method}", reuse)
        for dx, cfl in plan.cases:
            times = {"end_time": plan.advection_end_time, "outer.start": plan.outer_start((dx, cfl), method)}
            overrides = common | times | {"grid.coarse_dx": dx, "grid.cfl": cfl}
            directory = stored / f"advection-{method}-dx{dx}-cfl{cfl}"
            advection[method][dx, cfl] = _filter_run("advection", overrides, directory, reuse)
    linear = mg.advection(**_ends(ADVECTION_AMPLITUDE))
    viscous = mg.burgers(BURGERS_VISCOSITY, **_ends(BURGERS_AMPLITUDE))
    return Runs(
        plan,
        advection,
        burgers,
        {case: _free_run(linear, *case, plan.advection_free_time) for case in plan.cases},
        _free_run(viscous, BURGERS_FINE_DX, BURGERS_CFL, plan.burgers_free_time),
        _free_run(viscous, BURGERS_COARSE_DX, BURGERS_CFL, plan.burgers_free_time),
    )

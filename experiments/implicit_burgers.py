"""Implicit Burgers in the MGEnKF: assimilation at CFL 2, the closing iterations, and the cost of a finer grid."""

import math
import time

import numpy as np
import torch
from study import main

import mgenkf_torch as mg
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.numerics.multigrid import rms

SCHEME = mg.burgers(0.005, left=mg.Inlet(1.0, [mg.Sinusoid("amplitude")]), right=mg.Outlet())
FINE, COARSE = mg.Grid((0, 10), 640), mg.Grid((0, 10), 80)
DT = 2 * FINE.dx
TRUTH = {"amplitude": 0.2}
SEEDS = 4


class Watched(ImplicitModel):
    """Keeps the fields on both sides of an update and of the closing iterations."""

    def advance(self, *arguments):
        self.forecast = super().advance(*arguments)
        return self.forecast

    def relax(self, state, parameters, updated):
        self.updated = state if updated else None
        self.closed, self.figures = super().relax(state, parameters, updated)
        return self.closed, self.figures

    def unchanged_residual(self, field):
        """Of the last step's equation without the update as a source."""
        return self._last.equation.misfit(field, self._last.right_side).squeeze(-1)


def _filter(fine, seeds):
    coarse = mg.StencilModel(SCHEME, COARSE, 0.025 * COARSE.dx)
    return mg.MGEnKF(
        fine,
        coarse,
        1.0,
        parameters={"amplitude": mg.Parameter(0.15, 0.025, walk=1e-5)},
        correction=mg.Legendre(coarse),
        inner=mg.Iterated(),
        start=10,
        seed=seeds,
        device="cpu",
    )


def _readings(model, seeds):
    twin = mg.Twin(
        model,
        1.0,
        truth=TRUTH,
        sensors=np.linspace(3, 4, 9),
        interval=1 / 16,
        std=0.02,
        end_time=24,
        spin_up=12,
        seed=seeds,
    )
    return list(twin.readings(0.0, torch.zeros(1, dtype=torch.float64)))


def _assimilate(label, readings, seeds, **closing):
    fine = Watched(SCHEME, FINE, DT, levels=4, **closing)
    estimator = _filter(fine, seeds)
    rows, began = [], time.perf_counter()
    for reading, truth in readings:
        estimator.step(reading)
        if fine.updated is None:
            continue
        update, kept = fine.updated - fine.forecast, fine.closed - fine.forecast
        row = {name: rms(getattr(fine, name) - truth) for name in ("forecast", "updated", "closed")}
        row |= {
            "cut": fine.figures["residual_updated"] / fine.figures["residual_closed"],
            "unchanged": fine.unchanged_residual(fine.updated) / fine.unchanged_residual(fine.closed),
            "kept": (kept * update).sum(-1) / update.square().sum(-1),
        }
        rows.append({name: value.flatten().numpy() for name, value in row.items()})
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    gained = {name: (table["forecast"] ** 2 - table[name] ** 2).sum(0) for name in ("updated", "closed")}
    amplitude = estimator.parameters["amplitude"]
    print(f"  {label} ({time.perf_counter() - began:.0f} s, {len(rows)} updates; one figure per seed)")
    for name, values in {
        "amplitude error, %": 100 * (amplitude.mean(-1).numpy() / TRUTH["amplitude"] - 1),
        "fine RMSE before the first update": table["forecast"][0],
        "fine RMSE over the first 2 time units": table["closed"][:32].mean(0),
        "fine RMSE over the last 2 time units": table["closed"][-32:].mean(0),
        "residual cut, median": np.median(table["cut"], 0),
        "residual cut, least": table["cut"].min(0),
        "cut in the unchanged equation, median": np.median(table["unchanged"], 0),
        "share of the update kept, median": np.median(table["kept"], 0),
        "fall in squared error by the updates": gained["updated"],
        "the same after closing": gained["closed"],
    }.items():
        print(f"    {name:40}" + "".join(f"{value:11.3g}" for value in values), flush=True)


def assimilation(first_seed):
    """The `burgers` preset's set-up with the fine run at CFL 2, updated from t = 10 to 24."""
    seeds = list(range(first_seed, first_seed + SEEDS))
    readings = _readings(ImplicitModel(SCHEME, FINE, DT), seeds)
    _assimilate("the update as a source (default)", readings, seeds)
    _assimilate("unchanged right side (keep_update=False)", readings, seeds, keep_update=False)


def explicit(first_seed):
    """The same short run with the explicit fine model, as a yardstick."""
    seeds = list(range(first_seed, first_seed + SEEDS))
    fine = mg.StencilModel(SCHEME, FINE, 0.025 * FINE.dx)
    estimator = _filter(fine, seeds)
    for reading, _ in _readings(fine, seeds):
        estimator.step(reading)
    errors = 100 * (estimator.parameters["amplitude"].mean(-1).numpy() / TRUTH["amplitude"] - 1)
    print(f"  amplitude error, %: {errors.round(1)}")


def cycles(first_seed):
    """Mean V-cycles per step to a relative residual of 1e-9, over 32 steps of the developed flow."""
    state = mg.StencilModel(SCHEME, FINE, 0.025 * FINE.dx).advance(torch.ones(1, 641).double(), TRUTH, 0, 12)
    finer = mg.Grid((0, 10), 8 * 640)
    refined = mg.StencilModel(SCHEME, finer, 0.1 * finer.dx**2 / 0.005).advance(
        torch.ones(1, finer.size).double(), TRUTH, 0, 12
    )
    for smoother in ("gauss-seidel", "jacobi"):
        for grid, field, dt, levels in [
            (FINE, state, DT, 4),
            (finer, refined, DT / 8, 7),
            (finer, refined, DT, 7),
            (FINE, state, DT, 1),
            (finer, refined, DT, 1),
        ]:
            model = ImplicitModel(SCHEME, grid, dt, smoother=smoother, levels=levels, max_cycles=1000)
            counts, began = [], time.perf_counter()
            for step in range(32):
                field = model.advance_by(field, TRUTH, 12 + step * dt, dt)
                counts.append(float(model.relax(field, TRUTH, False)[1]["solver_cycles"]))
            print(
                f"  {smoother:13}{grid.cells[0]:5} cells, CFL {dt / grid.dx:2.0f}, {levels} level(s): "
                f"{math.fsum(counts) / 32:5.1f} cycles, {1e3 * (time.perf_counter() - began) / 32:4.0f} ms a step",
                flush=True,
            )


if __name__ == "__main__":
    main(__doc__, [assimilation, explicit, cycles])

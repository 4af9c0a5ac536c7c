"""Runs with every time step and filter setting left out: their error bars."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import cases
import numpy as np
import study
import torch

import mgenkf_torch as mg

TWINS = ("decaying_burgers", "heated_rod", "wave_speed")
_SEEDS = {"shock": 20, "pulse": 20}


def _experiment(name, seed, form):
    given = getattr(cases, name)(seed) if name in (*TWINS, "pulse") else cases.tuned(name, seed)
    if form == "finer truth":
        given["twin"]["cells"] = 2 * given["grid"]["fine_cells"]
    if form == "understated std":
        return cases.as_measured(given, noise=3 * given["observations"]["std"])
    return given if form == "tuned" else cases.stripped(given)


def _summary(job):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    name, seed, form, overrides = job
    try:
        return mg.run(_experiment(name, seed, form), overrides).summary
    except mg.DivergenceError:
        return None


def _report(name, seeds, form="untuned", overrides=None):
    global _pool
    _pool = _pool or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    runs = [run for run in _pool.map(_summary, [(name, seed, form, overrides) for seed in seeds]) if run]
    parts = [f"{len(seeds) - len(runs)} blew up"] * (len(runs) < len(seeds))
    for key in runs[0]["parameters"] if runs else ():
        entries = [run["parameters"][key] for run in runs]
        error, std = np.array([[each["error"], each["std"]] for each in entries]).T * 100 / entries[0]["truth"]
        rms = np.sqrt(np.mean(error**2))
        parts.append(f"{key} {rms:.2f}% RMS, std {std.mean():.2f}%, {(error < 3 * std).sum()} of {len(runs)} in 3 std")
    if runs and "rmse" in runs[0]:
        parts.append(f"state {np.mean([run['rmse'].get('fine', run['rmse']['coarse']) for run in runs]):.3g}")
    seconds = np.mean([run["timing"]["filter"] for run in runs] or 0)
    warned = sum("warning" in run for run in runs)
    print(f"{name}, {form} {overrides or ''}: {'; '.join(parts)}; {warned} warned; {seconds:.1f} s", flush=True)


_pool = None


def _seeds(name, first, usual):
    return range(first, first + _SEEDS.get(name, usual))


def error_bars(first_seed):
    """A truth on twice the fine grid's cells, and readings three times as noisy as stated."""
    for name in TWINS:
        for form in ("finer truth", "understated std"):
            part = "error_bars" if form == "finer truth" else "sensor_std"
            for overrides in (None, {f"outer.adaptation.{part}": False}):
                _report(name, range(first_seed, first_seed + 20), form, overrides)


def short_record(first_seed):
    """45 readings of a pulse: the default, and the coarse filter alone, adapting and as in the textbook."""
    for overrides in (None, {"filter": "enkf"}, {"filter": "enkf", "inner.method": "none"}):
        _report("pulse", _seeds("pulse", first_seed, 20), overrides=overrides)


def bias_parts(first_seed):
    """Two parts of the treatment of bias that are no stages of their own. For the stages, see ablation.py."""
    for name in ("shock", "burgers"):
        for overrides in (None, *({f"outer.model_error.{part}": False} for part in ("subtract", "discount"))):
            _report(name, _seeds(name, first_seed, 5), "tuned", overrides)


if __name__ == "__main__":
    study.main(__doc__, [error_bars, short_record, bias_parts])

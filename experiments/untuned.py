"""Runs with every time step and filter setting left out: their errors, error bars, and each part's worth."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import cases
import numpy as np
import study
import torch

import mgenkf_torch as mg

TWINS = ("decaying_burgers", "heated_rod", "wave_speed")
_SEEDS = {"shock": 20, "pulse": 20, "unknown_chaos": 10}


def _experiment(name, seed, form):
    given = getattr(cases, name)(seed) if name in (*TWINS, "pulse", "unknown_chaos") else cases.tuned(name, seed)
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


def against_tuned(first_seed):
    """Each preset and data set as tuned, and stripped."""
    for name in (*cases.PRESETS, "flume", "shock"):
        # Stripped, it is the same experiment as burgers.
        for form in ("tuned",) if name == "burgers-neural" else ("tuned", "untuned"):
            _report(name, _seeds(name, first_seed, 5), form)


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


def _off(section, *parts):
    return {f"outer.{section}.{part}": False for part in parts}


def bias_parts(first_seed):
    """The tuned experiments, with one part of the treatment of bias switched off at a time."""
    parts = [("subtract",), ("fade",), ("anchor",), ("discount",), ("widen", "discount")]
    for name, count in (
        ("shock", 20),
        ("flume", 2),
        ("burgers", 4),
        ("advection", 4),
        ("burgers-neural", 2),
        ("ks-multigrid", 2),
    ):
        for off in ((), *parts):
            inner = (
                {"inner.method": "iterated", "outer.adaptation": None, "outer.inflation": {}} if name == "flume" else {}
            )
            _report(name, _seeds(name, first_seed, count), "tuned", inner | _off("model_error", *off))


def chosen_parts(first_seed):
    """The stripped experiments, with one of the choices undone at a time."""
    noise, fade = _off("adaptation", "noise"), _off("adaptation", "fade") | _off("model_error", "fade")
    recentre, subtract = _off("model_error", "recentre"), _off("model_error", "subtract")
    undone = {
        "shock": [{"outer.bias": "recentre"}],
        "burgers": [fade],
        "unknown_chaos": [noise, recentre, {"outer.localisation": None}, {"outer.analysis": "etkf"}],
        "cavity": [noise, fade, recentre, subtract],
        "cylinder-wake": [noise, {"outer.analysis": "etkf"}],
        "pulse": [{"outer.analysis": "etkf"}],
        "kolmogorov": [{"outer.inflation": {}, "outer.adaptation": {}, "outer.localisation": "auto"}],
    }
    for name, changes in undone.items():
        for overrides in (None, *changes):
            _report(name, _seeds(name, first_seed, 2), overrides=overrides)


if __name__ == "__main__":
    study.main(__doc__, [against_tuned, error_bars, short_record, bias_parts, chosen_parts])

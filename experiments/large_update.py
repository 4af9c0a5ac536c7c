"""Time and memory of one ES-MDA update with 100 members, beside `pip install iterative_ensemble_smoother`.

Each row runs in a process of its own, on the threads that OMP_NUM_THREADS gives it. Memory is the peak that the
update adds (Linux only). The rival is GPL, and is only called.
"""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import mgenkf_torch as mg
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.calibration.settings import Tuning
from mgenkf_torch.calibration.smoothers import IterativeSmoother, MultipleAssimilation, Trial
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.randomness import Stream

MEMBERS, REPEATS = 100, 5


def ours(kind, members, predicted):
    members, predicted = torch.from_numpy(members), torch.from_numpy(predicted)
    side, readings = round(members.shape[1] ** 0.5), predicted[0] * 0
    grid, prior = mg.Grid([(0, 1)] * 2, side, periodic=True), {"field": mg.RandomField(mg.Normal(0, 1), 0.02)}
    space, positions = ParameterSpace(prior, (), members, (), grid), np.random.default_rng(1).random((len(readings), 2))
    updater = ParameterUpdater(space, mg.Localisation(0.05) if kind == "localised" else None, positions)

    def fresh():
        stream = Stream(0, "rotation", members.dtype, members.device)
        if kind == "ies":
            smoother = IterativeSmoother(members, readings, Tuning())
        else:
            smoother = MultipleAssimilation(members, readings, updater, stream, shrinkage=None)
        return lambda: (smoother.take(Trial(predicted, lambda rows: rows, 1.0, 1.0)), smoother.advance(lambda _: 0, 4))

    return fresh


def rival(_, members, predicted):
    from iterative_ensemble_smoother import ESMDA

    members, predicted = np.ascontiguousarray(members.T), np.ascontiguousarray(predicted.T)

    def fresh():
        smoother = ESMDA(np.ones(len(predicted)), np.zeros(len(predicted)), alpha=4, seed=0)
        return lambda: (smoother.prepare_assimilation(Y=predicted), smoother.assimilate_batch(X=members))

    return fresh


def megabytes(key):
    return int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measured(kind, unknowns, readings):
    random = np.random.default_rng(0)
    arrays = [random.standard_normal((MEMBERS, count)) for count in (unknowns, readings)]
    fresh, seconds, added = (rival if kind == "rival" else ours)(kind, *arrays), [], []
    for _ in range(1 if kind == "localised" else REPEATS):
        update = fresh()
        Path("/proc/self/clear_refs").write_text("5")
        before, began = megabytes("VmRSS"), time.process_time()
        update()
        seconds.append(time.process_time() - began)
        added.append(megabytes("VmHWM") - before)
        del update
    return min(seconds), max(added)


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in ((250_000, 10_000), (1_000_000, 10_000), (10_000, 40_000), (10_000, 160_000)):
            for kind in sys.argv[1:] or ("rival", "esmda", "ies", "localised"):
                seconds, added = pool.submit(measured, kind, *size).result()
                print(
                    f"{size[0]:9} unknowns {size[1]:7} readings {kind:10} {seconds:6.2f} s {added:6.0f} MB", flush=True
                )

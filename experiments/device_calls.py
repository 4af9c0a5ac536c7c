"""Counts the operators that a cycle runs on a device, and the reads that make the host wait for it."""

from dataclasses import replace
from itertools import islice

import torch
from pretend_device import DEVICE, pretend_device

from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config

# Each first fits its correction in the fourth cycle. For that the net's training is cut to its shortest.
CASES = {
    "burgers": {"outer.start": 0},
    "burgers-neural": {
        "outer.start": 0,
        "inner.gradient": {"horizon": 1, "replay": 8, "evaluations": 2, "tolerance": 0},
    },
    "kolmogorov": {
        "grid.fine_cells": 16,
        "grid.coarse_cells": 8,
        "twin.cells": 16,
        "twin.random": 5,
        "initial.develop.time": 0.2,
    },
}


@torch.no_grad()
def counted_cycles(preset, seeds, overrides):
    """Operator calls, host reads and whether there was a fit, for the third cycle and the fourth."""

    def built(device):
        return build([load_config(preset, CASES[preset] | overrides | {"seed": s, "device": device}) for s in seeds])

    estimator, source = built("cpu")
    readings, found = [reading for reading, _ in islice(source.readings(0, estimator.ensemble), 4)], []
    with pretend_device() as counts:
        estimator, _ = built(DEVICE.type)
        for reading in readings:
            reading = replace(reading, values=reading.values.to(DEVICE), weights=reading.weights.to(DEVICE))
            counts.clear()
            fitted = estimator.step(reading).inner is not None
            found.append((counts["operators"], counts["reads"], fitted))
    return found[2:]


if __name__ == "__main__":
    for preset in CASES:
        for batch in (2, 16):
            # The same two seeds again, since how many steps a fit takes depends on the data.
            plain, fitting = counted_cycles(preset, [100, 101] * (batch // 2), {"members": 12})
            print(f"{preset}, batch of {batch}: calls and reads {plain[:2]}, with a fit {fitting[:2]}", flush=True)

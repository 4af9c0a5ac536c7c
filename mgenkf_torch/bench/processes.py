"""Benchmarks that need fresh processes: start-up, peak memory, and a sweep on two cores."""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from typing import Any

from mgenkf_torch.bench.timing import Lines, Setting, fastest, timed

# A child's `ru_maxrss` starts at its parent's size, so the peak is read from Linux, which can also reset it.
_MEASURED_RUN = """
import json, pathlib, re, sys
import mgenkf_torch as mg
def peak():
    return int(re.search(rb"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_bytes())[1]) / 1024
overrides = json.loads(sys.argv[1])
mg.run("burgers", overrides | {"end_time": 1, "members": 10})
try:
    pathlib.Path("/proc/self/clear_refs").write_bytes(b"5")
except OSError:
    peak = lambda: float("nan")
before = peak()
print(mg.run("burgers", overrides).summary["seconds"], peak() - before)
"""


def _python(*arguments: str) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def start_up(setting: Setting) -> Lines:
    asking, importing = fastest(
        3,
        lambda: timed(lambda: _python("-m", "mgenkf_torch", "--help")),
        lambda: timed(lambda: _python("-c", "import torch")),
    )
    yield "mgenkf --help over import torch", asking / importing


def scaling(setting: Setting) -> Lines:
    end = 4 if setting.quick else 24
    base: dict[str, Any] = {"end_time": end, "outer.start": 0, "inner.method": "none", **setting.keys}
    # Ten times the length at the same spacing: ten times the nodes, and the same steps.
    larger: dict[str, dict[str, Any]] = {
        "members": {"members": 1000},
        "nodes": {"grid.domain": [0, 100]},
        "cycles": {"end_time": 10 * end},
    }

    def measured(overrides: dict[str, Any]) -> list[float]:
        return [float(word) for word in _python("-c", _MEASURED_RUN, json.dumps(base | overrides)).split()]

    # The first process may have to compile.
    measured({})
    seconds, megabytes = measured({})
    for name, overrides in larger.items():
        more_seconds, more_megabytes = measured(overrides)
        yield f"10 times the {name}: time", more_seconds / seconds
        added = "needs Linux" if math.isnan(megabytes) else f"{megabytes:.1f} to {more_megabytes:.1f} MB"
        yield f"10 times the {name}: added peak memory on the host", added


def sweep(setting: Setting) -> Lines:
    keys = [f"--set={key}={value}" for key, value in setting.keys.items()]
    command = ["-m", "mgenkf_torch", "sweep", "burgers", f"--seeds={4 if setting.quick else 128}", *keys]

    def seconds(processes: int) -> float:
        launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"] * (processes - 1)
        with tempfile.TemporaryDirectory() as out:
            return timed(lambda: _python(*launcher, *command, "--out", out))

    one, two = fastest(1, functools.partial(seconds, 1), functools.partial(seconds, 2))
    yield "sweep: one process over two, start-up included", one / two

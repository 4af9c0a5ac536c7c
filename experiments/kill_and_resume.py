"""Kills a run with SIGKILL at random moments, resumes it each time, and compares it with one never stopped."""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mgenkf_torch as mg

COMMAND = [sys.executable, "-m", "mgenkf_torch", "run"]


def start(arguments):
    return subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_for_a_new_checkpoint(process, out):
    def stamp():
        path = out / "checkpoint.safetensors"
        return path.exists() and path.stat().st_mtime_ns

    before = stamp()
    while process.poll() is None and stamp() == before:
        time.sleep(0.005)


def killed_and_resumed(preset, overrides, out, kills, longest_wait, seed):
    """Returns the result, and how many kills met a living run."""
    moments, hits = random.Random(seed), 0
    arguments = [preset, "--out", out, *(f"--set={key}={value}" for key, value in overrides.items())]
    for _ in range(kills):
        process = start(arguments)
        wait_for_a_new_checkpoint(process, out)
        time.sleep(moments.uniform(0, longest_wait))
        hits += process.poll() is None
        process.kill()
        process.wait()
        arguments = ["--resume", out]
    return mg.resume(out), hits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    seed = parser.parse_args().seed
    for preset, method, wait in (
        ("burgers", "enkf", 0.3),
        ("burgers", "iterated", 0.2),
        ("burgers-neural", "gradient", 2),
    ):
        overrides = {"inner.method": method, "seed": seed, "output.checkpoint_seconds": 0.02, "output.figures": False}
        with tempfile.TemporaryDirectory() as folder:
            resumed, hits = killed_and_resumed(preset, overrides, Path(folder), 10, wait, seed)
        print(
            f"{method}: {hits} kills, identical: {resumed.dataset.identical(mg.run(preset, overrides).dataset)}",
            flush=True,
        )

"""Accuracy and honesty of the iterated and gradient inner loops, all with their defaults."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from study import ADVECTION_CASES, main, relative_errors, summaries

import mgenkf_torch as mg


def report(label, runs):
    errors = relative_errors(runs)
    truth = runs[0]["parameters"]["amplitude"]["truth"]
    stds = np.array([100 * run["parameters"]["amplitude"]["std"] / truth for run in runs])
    coarse, fine = (max(100 * run["rmse"][level] / truth for run in runs) for level in ("coarse", "fine"))
    print(
        f"{label}: error median {np.median(np.abs(errors)):.2f}% worst {np.abs(errors).max():.2f}%;",
        f"worst coarse {coarse:.2f}% fine {fine:.2f}%;",
        f"within 3 std {(np.abs(errors) < 3 * stds).sum()}/{len(runs)};",
        f"std / RMS error {stds.mean() / np.sqrt(np.mean(errors**2)):.2f};",
        *(f"{key} {sum(run[key] for run in runs)}" for key in ("replaced_members", "ensemble_restarts")),
        flush=True,
    )


def advection(seed):
    """the paper's nine cases and two between them, five seeds each"""
    for dx, cfl, fine_dx in [*((*case, 0.0125) for case in ADVECTION_CASES), (0.08, 0.3, 0.01), (1 / 9, 0.62, 1 / 81)]:
        case = {"grid.coarse_dx": dx, "grid.cfl": cfl, "grid.fine_dx": fine_dx}
        report(f"dx {dx:.4f} cfl {cfl:<5}", summaries("advection", case, range(seed, seed + 5)))


def honesty(seed):
    """twenty seeds of each preset"""
    for preset in ("advection", "burgers"):
        report(preset, summaries(preset, {}, range(seed, seed + 20)))


def without_subtraction(seed):
    """outer.bias=widen: what the correction achieves alone, four seeds"""
    for preset in ("advection", "burgers"):
        report(preset, summaries(preset, {"outer.bias": "widen"}, range(seed, seed + 4)))


def neural(seed):
    """burgers-neural from scratch, five seeds at the paper's amplitude and two at others"""
    for amplitude, seeds in ((0.2, 5), (0.1, 2), (0.25, 2), (0.3, 2)):
        runs = summaries("burgers-neural", {"truth.amplitude": amplitude}, range(seed, seed + seeds))
        report(f"amplitude {amplitude}", runs)


def one_thing(seed):
    """from the burgers preset to a net in two steps: another fitting, then a net on top; five seeds"""
    for overrides in ({"inner.method": "gradient"}, {"inner.method": "gradient", "correction.neural": {}}):
        report(overrides, summaries("burgers", overrides, range(seed, seed + 5)))


def free_run(seed):
    """the range of u in a free run of the trained net to t = 1000; the inlet spans 0.8 to 1.2"""
    scheme = mg.burgers(0.005, left=mg.Inlet(1.0, [mg.Sinusoid(0.2)]), right=mg.Outlet())
    coarse = mg.StencilModel(scheme, mg.Grid((0, 10), 80), 0.025 / 8)
    with tempfile.TemporaryDirectory() as out:
        mg.run("burgers-neural", {"seed": seed}, out=out)
        correction = mg.load_correction(Path(out) / "correction.safetensors", coarse)
    states = [torch.ones(1, 81, dtype=torch.float64)]
    with torch.no_grad():
        for time in range(1000):
            states.append(correction(states[-1], {}, time, time + 1))
    print(f"{torch.cat(states).min():.3f} to {torch.cat(states).max():.3f}")


if __name__ == "__main__":
    main(__doc__, [advection, honesty, without_subtraction, neural, one_thing, free_run])

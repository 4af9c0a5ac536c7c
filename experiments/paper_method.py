"""The paper's method on the paper's cases: the bias without the inner loop, and what its EnKF removes."""

import itertools

import numpy as np
from study import ADVECTION_CASES, main, relative_errors, summaries


def advection(seed):
    """amplitude error in the nine cases, two seeds each"""
    for dx, cfl in ADVECTION_CASES:
        case = {"grid.coarse_dx": dx, "grid.cfl": cfl}
        plain, fitted = (summaries("advection", case | {"inner.method": m}, [seed, seed + 1]) for m in ("none", "enkf"))
        print(
            f"dx {dx:<6} cfl {cfl:<5}",
            f"none {relative_errors(plain).round(1)}%  enkf {relative_errors(fitted).round(2)}%",
            f"mean alpha {[round(run['correction']['alpha']['mean'], 3) for run in fitted]}",
            f"max alpha {[round(run['correction']['alpha']['max'], 3) for run in fitted]}",
            f"replaced {sum(run['replaced_members'] for run in fitted)}",
            flush=True,
        )


def burgers(seed):
    """eight seeds"""
    plain = summaries("burgers", {"inner.method": "none"}, range(seed, seed + 8))
    print("none: amplitude", np.round([run["parameters"]["amplitude"]["mean"] for run in plain], 4))
    fitted = summaries("burgers", {"inner.method": "enkf"}, range(seed, seed + 8))
    errors = relative_errors(fitted)
    print(f"enkf: error {errors.round(1)}%, median size {np.median(np.abs(errors)):.1f}%")
    for name, statistic in (("gamma", "mean"), ("alpha", "mean"), ("alpha", "min")):
        print(statistic, name, np.round([run["correction"][name][statistic] for run in fitted], 4))


def two_frequencies(seed):
    """advection with a second wave of 0.01 at frequency 0.5"""
    second = {
        "boundaries.left.waves": [{"amplitude": "amplitude"}, {"amplitude": "slow", "frequency": 0.5}],
        "parameters.slow": {"mean": 0.02, "std": 0.005, "walk": 1e-6},
        "truth.slow": 0.01,
    }
    for dx, method in itertools.product((0.0625, 0.1, 0.125), ("none", "enkf", "iterated")):
        runs = summaries("advection", second | {"inner.method": method, "grid.coarse_dx": dx}, [seed, seed + 1])
        print(dx, method, *(f"{name} {relative_errors(runs, name).round(1)}%" for name in ("amplitude", "slow")))


if __name__ == "__main__":
    main(__doc__, [advection, burgers, two_frequencies])

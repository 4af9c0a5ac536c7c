"""Random twins whose truth has a term that the model lacks: do the parameters' 90% intervals still hold the truth?

Each twin is also run without that term. Every setting of the estimators is left out.
"""

import argparse
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import mgenkf_torch as mg
from mgenkf_torch.analysis.misfit import Misfit

BAND = 1.645
"""Half of a 90% interval, in stds."""


class Family(NamedTuple):
    """The `text` has a place for the `missing` terms. Each comes with the coefficient at which it is a large one."""

    text: str
    periodic: bool
    duration: float
    values: dict[str, float]
    missing: dict[str, float]


FAMILIES = {
    "front": Family(
        """u_t = -div(c*u) + d*u_xx + r*u*(a - u) + {}
        initial: u = 0.05 + 0.6*exp(-((x - 0.4)/0.12)^2)""",
        True,
        3.0,
        {"c": 0.3, "d": 0.004, "r": 0.8, "a": 1.0},
        {"u^2*(1 - u)": 0.6, "div(u*grad(u))": 0.002, "u*sin(2*pi*x)": 0.4, "div(u^2)": 0.06, "u*sin(4*t)": 0.4},
    ),
    "rod": Family(
        """u_t = k*u_xx - h*u + q*exp(-((x - 0.6)/0.15)^2) + {}
        left: u = a*sin(5*t)
        right: u_x = 0
        initial: u = 0""",
        False,
        4.0,
        {"k": 0.08, "h": 0.6, "q": 1.0, "a": 1.0},
        {"u_x": 0.15, "u^3": 0.3, "div(x*grad(u))": 0.03, "x*t": 0.1, "div(u*grad(u))": 0.02},
    ),
    "burgers": Family(
        """u_t = -div(u^2/2) + nu*u_xx - g*(u - a) + f*sin(2*pi*x - 3*t) + {}
        initial: u = 0.4 + 0.3*sin(2*pi*x)""",
        True,
        4.0,
        {"nu": 0.02, "g": 0.5, "f": 0.4, "a": 0.4},
        {"u_x": 0.08, "u*abs(u)": 0.3, "cos(4*pi*x)": 0.2, "div(abs(u_x)*grad(u))": 0.004, "sin(7*t)": 0.3},
    ),
    "hunt": Family(
        """u_t = d*u_xx + u*(a - v)
        v_t = d*v_xx + v*(b*u - m) + {}
        initial: u = 1 + 0.5*sin(2*pi*x), v = 0.8 + 0.4*cos(4*pi*x)""",
        True,
        6.0,
        {"d": 0.003, "a": 1.0, "b": 1.0, "m": 1.0},
        {"v^2": 0.06, "v_x": 0.04, "u^2*v": 0.08, "div(v*grad(u))": 0.002, "v*cos(2*pi*x)": 0.15},
    ),
    "waves": Family(
        """h_t = -div(q) + a*sin(2*pi*x + 2*t)
        q_t = -div(c*h) + nu*q_xx - g*q + {}
        initial: h = exp(-((x - 0.5)/0.14)^2)""",
        True,
        3.0,
        {"c": 0.3, "nu": 0.006, "g": 0.3, "a": 0.3},
        {"div(h^2)": 0.04, "q*abs(q)": 1.0, "q_x": 0.06, "sin(2*pi*x)": 0.1, "q*cos(2*pi*x)": 0.5},
    ),
}
ESTIMATORS = ("calibration, one grid", "calibration, two grids", "filter, one grid", "filter, two grids")


def twin_of(number, wrong):
    """The missing term moves the readings by `size` times their std, from a fifth to twenty."""
    random = np.random.default_rng([19, number])
    name = list(FAMILIES)[number % len(FAMILIES)]
    family = FAMILIES[name]
    values = {key: value * random.uniform(0.75, 1.25) for key, value in family.values.items()}
    priors = {}
    for key in map(str, random.permutation(list(values))[: random.integers(1, 5)]):
        std = values[key] * random.uniform(0.1, 0.3)
        priors[key] = mg.Parameter(max(values[key] + std * random.normal(), 0.3 * values[key]), std, lower=0)
    known = {key: value for key, value in values.items() if key not in priors}
    fine, coarse = (
        mg.Equation(family.text.format(0), mg.Grid((0, 1), cells, periodic=family.periodic), known=known)
        for cells in (48, 24)
    )
    terms = " + ".join(f"e{index}*{term}" for index, term in enumerate(family.missing))
    true_model = mg.Equation(family.text.format(terms), mg.Grid((0, 1), 48, periodic=family.periodic))
    count, times, which = int(random.integers(2, 17)), int(random.integers(20, 121)), random.integers(5)
    read = random.integers(len(fine.grid.layout), size=count) if random.random() < 0.5 else 0
    given = {"interval": family.duration / times, "end_time": family.duration, "seed": number}
    given["sensors"] = mg.Sensors(random.uniform(0.03, 0.97, count), variable=read)
    term, large = list(family.missing.items())[which]
    large *= random.choice([-1, 1])

    def twin(share, std):
        extra = {f"e{index}": share * large * (index == which) for index in range(len(family.missing))}
        return mg.Twin(true_model, None, truth=values | extra, std=std, **given)

    def exact(share):
        return torch.cat([each.values for each, _ in twin(share, 1e-9).readings(0.0, torch.zeros(1).double())])

    plain, size = exact(0.0), 10 ** random.uniform(-0.7, 1.3)
    effect = 10 * float((exact(0.1) - plain).square().mean().sqrt())
    std = min(float(plain.std()) * 10 ** random.uniform(-2, -1), effect / size)
    try:
        exact(size * std / effect)
    except mg.DivergenceError:
        # Such as a diffusivity that it would make negative.
        large = -large
    facts = {"number": number, "family": name, "term": term, "size": size * wrong}
    return facts, fine, coarse, priors, twin(wrong * size * std / effect, std)


def result_of(estimator, fine, coarse, priors, twin, seed):
    given = {"parameters": priors, "seed": seed}
    if estimator.startswith("calibration"):
        return mg.calibrate(fine, twin, **given, **({"coarse": coarse} if "two" in estimator else {}))
    chosen = mg.MGEnKF(fine, coarse, auto=True, **given) if "two" in estimator else mg.EnKF(fine, auto=True, **given)
    return mg.assimilate(chosen, twin, snapshots=4, baseline="none")


def parameters_of(estimator, facts, *given):
    summary = result_of(estimator, *given, facts["number"]).summary
    errors, stds = np.array([[each["error"], each["std"]] for each in summary["parameters"].values()]).T
    warning = summary.get("warning", "")
    facts = facts | {"errors": errors, "stds": stds, "widened": "misfit" in summary}
    facts["scale"] = max(1, summary["chi_square"]) ** 0.5
    return facts | {"warns": bool(warning), "names": "cannot fit" in warning}


def constant(name, value):
    return mock.patch.object(Misfit, name, property(lambda _: value, lambda *_: None))


def outcome(estimator, number, wrong):
    """`unwidened` are the stds when no misfit is ever taken for more than chance."""
    twin = twin_of(number, wrong)
    row = parameters_of(estimator, *twin)
    if estimator.startswith("calibration") and not row["widened"]:
        return row | {"unwidened": row["stds"]}
    with constant("threshold", 1e30):
        return row | {"unwidened": parameters_of(estimator, *twin)["stds"]}


def report(label, rows):
    def each_parameter(key):
        return np.concatenate([np.broadcast_to(row[key], len(row["stds"])) for row in rows])

    errors, stds, unwidened, scale, warns = map(each_parameter, ("errors", "stds", "unwidened", "scale", "warns"))
    covered, widths = errors < BAND * stds, [np.mean(row["stds"] / row["unwidened"]) for row in rows]
    print(
        f"  {label:26}{len(rows):4} twins: {covered.mean():4.0%} covered ({np.mean(errors < BAND * unwidened):.0%} "
        f"unwidened, {np.mean(errors < BAND * unwidened * scale):.0%} scaled to the chi-square), "
        f"{np.mean(covered | warns):.0%} covered or warned of, {np.sum(~covered & warns)} of "
        f"{np.sum(~covered)} misses warned of; {sum(row['names'] for row in rows)} name a misfit; median error "
        f"{np.median(errors / stds):.2f} std; width: median {np.median(widths):.2f}, mean {np.mean(widths):.2f}, "
        f"{np.sum(np.array(widths) > 1.3)} over 1.3",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    for name in ("absorbed", "threshold"):
        parser.add_argument(f"--{name}", type=float, default=getattr(Misfit, name))
    arguments = parser.parse_args()
    for name in ("absorbed", "threshold"):
        constant(name, getattr(arguments, name)).start()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for estimator in arguments.estimators:
        numbers = range(arguments.first, arguments.first + arguments.count)
        print(estimator)
        report("a term is missing", rows := [outcome(estimator, number, True) for number in numbers])
        for low, high in ((0.2, 1), (1, 5), (5, 20)):
            if own := [row for row in rows if low <= row["size"] < high]:
                report(f"  of {low} to {high} stds", own)
        report("the model is right", [outcome(estimator, number, False) for number in numbers])

"""The shortest formula that stays within a law's band."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# As the band holds 90% of the truth, so much of a formula must lie in it. The rest may be twice as far off.
_WITHIN = 0.9


class _Term(NamedTuple):
    text: str
    values: np.ndarray


def _powers(names: Sequence[str], points: np.ndarray, degree: int) -> list[_Term]:
    terms = []
    for powers in sorted(itertools.product(range(degree + 1), repeat=len(names)), key=sum):
        if sum(powers) <= degree:
            factors = [name + f"**{power}" * (power > 1) for name, power in zip(names, powers, strict=True) if power]
            terms.append(_Term("*".join(factors), np.prod(points.T**powers, 1)))
    return terms


def _curves(name: str, inputs: np.ndarray) -> Iterator[_Term]:
    """Each has one constant inside it, which is tried in steps."""
    steps, span = np.geomspace(0.02, 20, 300), np.ptp(inputs) or 1.0
    for rate in (float(f"{each:.3g}") for each in np.r_[steps, -steps] / span):
        if abs(rate * inputs).max() < 100:
            yield _Term(f"exp({rate:g}*{name})", np.exp(rate * inputs))
    if inputs.min() >= 0:
        for power in np.arange(1, 51) / 10:
            yield _Term(f"{name}**{power:g}", inputs**power)
        for half in (float(f"{each:.3g}") for each in steps * span):
            yield _Term(f"{name}/({half:g} + {name})", inputs / (half + inputs))


def _candidates(names: Sequence[str], points: np.ndarray) -> Iterator[list[Sequence[_Term]]]:
    """By their number of constants. Sums of powers come before other curves with as many."""
    alone = len(names) == 1
    powers, curves = _powers(names, points, 3 + alone), list(_curves(names[0], points[0])) if alone else []
    for count in range(1, 4 + alone):
        yield list(itertools.combinations(powers, count))
        if count in (2, 3):
            yield [[*powers[: count - 2], curve] for curve in curves]


def _best_fit(
    group: Sequence[Sequence[_Term]], estimate: np.ndarray, reach: np.ndarray
) -> tuple[Sequence[_Term], np.ndarray]:
    """With its factors."""
    weighed, wanted = np.array([[term.values for term in terms] for terms in group]) / reach, estimate / reach
    sizes = abs(weighed).max(-1, keepdims=True) + 1e-300
    weighed /= sizes
    # The ridge serves terms that coincide where the law was visited.
    products = weighed @ weighed.mT + 1e-12 * np.eye(weighed.shape[1])
    factors = np.linalg.solve(products, weighed @ wanted[:, None])
    best = np.square((factors.mT @ weighed)[:, 0] - wanted).sum(-1).argmin()
    return group[best], (factors / sizes)[best, :, 0]


def short_formula(
    names: Sequence[str], points: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> str | None:
    """For a law's values at `points`, `(input, point)`. It has four constants at most."""
    # Where the law is fixed, the band has no width.
    reach = np.maximum((upper - lower) / 2, 1e-3 * np.mean(upper - lower) + 1e-12 * abs(estimate).max() + 1e-300)
    middle = (upper + lower) / 2

    for group in _candidates(names, points):
        if not group or len(estimate) <= 2 * len(group[0]):
            continue
        terms, factors = _best_fit(group, estimate, reach)
        columns = np.stack([term.values for term in terms], 1)
        for digits in range(3, 10):
            rounded = [float(f"{each:.{digits}g}") for each in factors]
            off = abs(columns @ rounded - middle) / reach
            if np.mean(off <= 1) >= _WITHIN and off.max() <= 2:
                parts = (
                    f"{each:.{digits}g}*{term.text}".rstrip("*") for each, term in zip(rounded, terms, strict=True)
                )
                return " + ".join(parts).replace("+ -", "- ")
    return None

"""Checks the paper's claims against finished runs. Where the paper gives no tolerance, the criterion is ours."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from paper_runs import (
    ADVECTION_AMPLITUDE,
    BURGERS_AMPLITUDE,
    WITH,
    WITHOUT,
    WORST_CASE,
    exact_advection,
    fromm_delta,
    scheme_errors,
    snapshot,
    third_order_delta,
)

MARGIN = 0.05
SETTLING_PERIODS = 10


class Claim(NamedTuple):
    text: str
    ours: str
    criterion: str
    agrees: bool


def _span(values, style):
    values = list(values)
    return f"{min(values):{style}} to {max(values):{style}}"


def _count(passed):
    passed = list(passed)
    return f"{sum(passed)} of {len(passed)}"


def _amplitude(result):
    return result.summary["parameters"]["amplitude"]["mean"]


def _amplitude_history(result):
    return result.dataset.parameter_mean.sel(parameter="amplitude")


def improvements(sizes):
    """For each pair of cases that differ in one setting: is the size smaller on the finer grid or at the larger σ?"""
    return [
        sizes[better] < sizes[worse]
        for better, worse in itertools.permutations(sizes, 2)
        if (better[0] < worse[0] and better[1] == worse[1]) or (better[0] == worse[0] and better[1] > worse[1])
    ]


def settling_time(times, errors):
    """From when on the error stays within the margin; infinite if it ends outside."""
    outside = np.flatnonzero(~(np.abs(errors) <= MARGIN))
    first = outside[-1] + 1 if len(outside) else 0
    return float(times[first]) if first < len(times) else math.inf


def wave_ratio(x, state, reference, start, stop):
    """The unit-wavelength wave in `state` over that in `reference`, on whole wavelengths; a positive angle leads."""
    inside = (x > start - 1e-9) & (x < stop - 1e-9)
    wave = np.exp(-2j * np.pi * x[inside])
    return np.conj((state[inside] @ wave) / (reference[inside] @ wave))


def _scheme_claims():
    # Four or more nodes per wavelength, which covers the grids in use.
    cfls, angles = np.linspace(0.05, 0.95, 19), np.linspace(0.05, np.pi / 2, 50)
    (lax_gain, lax_speed), (fromm_gain, fromm_speed) = (
        scheme_errors(scheme, cfls, angles) for scheme in ("lax-wendroff", "fromm")
    )
    yield Claim(
        "Lax-Wendroff waves lag",
        f"phase speed {_span(lax_speed.flat, '.3f')} of exact",
        "under 1 for φ ≤ π/2, 0.05 ≤ σ ≤ 0.95",
        lax_speed.max() < 1,
    )
    lax, fromm = np.abs(lax_speed - 1).mean(), np.abs(fromm_speed - 1).mean()
    yield Claim(
        "Fromm cuts the phase error",
        f"mean {fromm:.1%} against {lax:.1%}",
        "at least halved over that range",
        fromm <= lax / 2,
    )
    lax, fromm = lax_gain[0, -1], fromm_gain[0, -1]
    yield Claim(
        "Fromm damps short waves more at low σ",
        f"gain {fromm:.3f} against {lax:.3f}",
        "smaller gain at φ = π/2, σ = 0.05",
        fromm < lax,
    )


def _uncorrected_advection_claims(runs):
    ratios = [
        wave_ratio(free.x, free.state, exact_advection(free.x, runs.plan.advection_free_time), 3, 4)
        for free in runs.advection_free.values()
    ]
    damped, ahead = np.abs(ratios) < 1, np.angle(ratios) > 0
    yield Claim(
        "Advection: coarse waves lose amplitude",
        f"{_span(np.abs(ratios), '.0%')} left at the sensors",
        "under 100% in every case",
        damped.all(),
    )
    yield Claim(
        "Advection: coarse waves run ahead",
        f"phase lead {_span(np.angle(ratios), '+.2f')} rad at the sensors; ahead in {_count(ahead)}",
        "ahead in every case",
        ahead.all(),
    )
    errors = {case: _amplitude(result) / ADVECTION_AMPLITUDE - 1 for case, result in runs.advection[WITHOUT].items()}
    yield Claim(
        "Advection, no inner loop: θ is too high",
        f"error {_span(errors.values(), '+.1%')}",
        "positive in every case",
        min(errors.values()) > 0,
    )
    ordered = improvements({case: abs(error) for case, error in errors.items()})
    yield Claim(
        "Advection, no inner loop: a finer grid or a larger σ helps",
        f"in {_count(ordered)} pairs",
        "in every pair of cases that differ in one of them",
        all(ordered),
    )


def _corrected_advection_claims(runs):
    plan, results = runs.plan, runs.advection[WITH]
    errors = {case: _amplitude(result) / ADVECTION_AMPLITUDE - 1 for case, result in results.items()}
    yield Claim(
        "Advection, inner loop: θ ends within 5%",
        f"error {_span(errors.values(), '+.1%')}",
        "within 5% in every case",
        all(abs(error) <= MARGIN for error in errors.values()),
    )
    better = [
        abs(errors[case]) < abs(_amplitude(plain) / ADVECTION_AMPLITUDE - 1)
        for case, plain in runs.advection[WITHOUT].items()
    ]
    yield Claim("Advection: the inner loop improves θ", f"in {_count(better)} cases", "in every case", all(better))
    delays = {}
    for case, result in results.items():
        history = _amplitude_history(result)
        settled = settling_time(history.cycle_time.values, history.values / ADVECTION_AMPLITUDE - 1)
        delays[case] = settled - plan.outer_start(case, WITH)
    in_time = [delay <= SETTLING_PERIODS for delay in delays.values()]
    yield Claim(
        "Advection, inner loop: θ is within 5% ten periods after the outer loop starts, and stays there",
        f"takes {_span(delays.values(), '.1f')} periods; in time in {_count(in_time)}".replace("inf", "never"),
        f"at most {SETTLING_PERIODS} periods in every case",
        all(in_time),
    )
    slowest = sorted(delays, key=delays.get, reverse=True)[:2]
    yield Claim(
        "Advection, inner loop: σ = 0.125 on the two coarser grids converges last",
        "last: " + "; ".join(f"Δx = {dx}, σ = {cfl}" for dx, cfl in slowest),
        "those two take longest to stay within 5%",
        set(slowest) == {WORST_CASE, (0.1, 0.125)},
    )
    shown = {case: snapshot(result, plan.advection_shown_time) for case, result in results.items()}
    misses = [
        float(result.dataset.rmse_coarse.sel(cycle_time=shown[case].time)) / ADVECTION_AMPLITUDE
        for case, result in results.items()
    ]
    yield Claim(
        "Advection, inner loop: the ensemble matches the truth",
        f"RMS error {_span(misses, '.1%')} of θ",
        "at most 5% of θ in every case",
        max(misses) <= MARGIN,
    )
    yield from _advection_correction_claims(shown)


def _advection_correction_claims(shown):
    alphas = {case: float(data.correction_alpha.mean()) for case, data in shown.items()}
    negative = [bool((data.correction_alpha < 0).all()) for data in shown.values()]
    yield Claim(
        "Advection: α is negative",
        f"mean {_span(alphas.values(), '.3f')}; negative at every node in {_count(negative)}",
        "at every node in every case",
        all(negative),
    )
    ordered = improvements({case: abs(alpha) for case, alpha in alphas.items()})
    yield Claim(
        "Advection: α nears 0 on a finer grid or at a larger σ",
        f"in {_count(ordered)} pairs",
        "in every pair, for the mean over x",
        all(ordered),
    )
    for cfl in sorted({cfl for _, cfl in shown}):
        target = third_order_delta(cfl)
        totals = {
            dx: fromm_delta(cfl) + float(data.correction_gamma.mean())
            for (dx, case_cfl), data in shown.items()
            if case_cfl == cfl
        }
        yield Claim(
            f"Advection: γ + δ tends to {target:.4f} at σ = {cfl}",
            ", ".join(f"{total:.4f} ({total / target - 1:+.0%}) at Δx = {dx}" for dx, total in totals.items()),
            "mean over x within 10% on every grid",
            all(abs(total / target - 1) <= 0.1 for total in totals.values()),
        )


def _burgers_estimate_claims(runs):
    fine, coarse = runs.burgers_fine, runs.burgers_coarse
    shift = abs(np.angle(wave_ratio(coarse.x, coarse.state, np.interp(coarse.x, fine.x, fine.state), 3, 4))) / np.pi
    yield Claim(
        "Burgers: the coarse wave is about π out of phase at the sensors",
        f"{shift:.2f} π",
        "within 0.25 π",
        shift >= 0.75,
    )
    plain, fitted = (_amplitude(runs.burgers[method]) for method in (WITHOUT, WITH))
    yield Claim("Burgers, no inner loop: θ ends at −0.2", f"{plain:.4f}", "within 10%", abs(plain / -0.2 - 1) <= 0.1)
    error = fitted / BURGERS_AMPLITUDE - 1
    yield Claim(
        "Burgers, inner loop: θ ends close to the true 0.2",
        f"{fitted:.4f} ({error:+.1%})",
        "within 5%",
        abs(error) <= MARGIN,
    )
    plain, fitted = (runs.burgers[method].summary["rmse"]["coarse"] / BURGERS_AMPLITUDE for method in (WITHOUT, WITH))
    yield Claim(
        "Burgers: the inner loop improves the state over the whole domain",
        f"RMS error {fitted:.1%} of θ against {plain:.1%}",
        "at least halved",
        fitted <= plain / 2,
    )


def _burgers_correction_claims(runs):
    result, end = runs.burgers[WITH], runs.plan.burgers_end_time
    last = snapshot(result, end)
    alpha, gamma = last.correction_alpha.values, last.correction_gamma.values
    yield Claim(
        "Burgers: α is negative",
        f"mean {alpha.mean():.2f}; negative at {_count(alpha < 0)} nodes",
        "at every node",
        alpha.max() < 0,
    )
    yield Claim("Burgers: α stays above −1", f"minimum {alpha.min():.3f}", "at every node", alpha.min() > -1)
    yield Claim(
        "Burgers: γ is about 0.004",
        f"mean {gamma.mean():.4f}",
        "rounds to 0.004",
        abs(gamma.mean() - 0.004) <= 0.0005,
    )
    variation = gamma.std() / abs(gamma.mean())
    yield Claim(
        "Burgers: γ is nearly uniform",
        f"{_span(gamma, '.4f')}; std over x {variation:.0%} of the mean",
        "std at most 10% of the mean",
        variation <= 0.1,
    )
    late = result.dataset.psi_mean.sel(cycle_time=slice(end / 2, None))
    for name, symbol in (("alpha", "α"), ("gamma", "γ")):
        history = late.values[:, [label.startswith(name) for label in late.coefficient.values]]
        sizes = np.abs(history[-1])
        yield Claim(
            f"Burgers: degree 0 is the largest coefficient of {symbol}",
            f"size {sizes[0]:.2g}; largest other {sizes[1:].max():.2g}",
            "largest at the end",
            sizes.argmax() == 0,
        )
        drift = np.ptp(history, axis=0).max() / sizes.max()
        yield Claim(
            f"Burgers: the coefficients of {symbol} vary little in time",
            f"widest range {drift:.0%} of the largest one",
            "at most 20% over the second half of the run",
            drift <= 0.2,
        )


def check_all(runs):
    return [
        *_scheme_claims(),
        *_uncorrected_advection_claims(runs),
        *_corrected_advection_claims(runs),
        *_burgers_estimate_claims(runs),
        *_burgers_correction_claims(runs),
    ]


def as_markdown(claims):
    rows = [("The paper's claim", "Our value", "Criterion", "Agrees"), ("---",) * 4]
    rows += [(claim.text, claim.ours, claim.criterion, "yes" if claim.agrees else "**no**") for claim in claims]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{table}\n\n{_count(claim.agrees for claim in claims)} claims agree.\n"

"""Von Neumann analysis: what one step does to a wave of phase angle φ = wavenumber × dx, and how long it may be."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.model import Parameters, Value
from mgenkf_torch.numerics.scheme import Scheme
from mgenkf_torch.numerics.stencil import Term

TermsAt = Callable[[float], Sequence[Term]]
"""A scheme's terms for a given step."""

_FINER = 1024
# Forward Euler lets long waves grow a little in each step; instability is far larger.
_TOLERATED_GROWTH = 1e-3
_MOST_HALVINGS, _BISECTIONS = 60, 6
_MOST_CORNERS = 6
_LOST_DAMPING = 0.02
_COARSE_CELLS_PER_WAVE, _TOLERATED_ERROR = 8, 1.2


def amplification(terms: Iterable[Term], angles: Any, background: Value = 1.0) -> Tensor:
    """The gain factor G, `(*coefficient shape, angle)`; a field that multiplies is frozen at `background`."""
    angles = as_array(angles)
    gain = np.ones(angles.shape, complex)
    for term in terms:
        coefficient = as_array(term.coefficient * (background if term.times_field else 1))
        symbol = sum(weight * np.exp(1j * offset * angles) for offset, weight in term.stencil.items())
        with np.errstate(all="ignore"):
            gain = gain + (coefficient[..., None] if angles.ndim else coefficient) * symbol
    return torch.as_tensor(gain)


def von_neumann_errors(terms: Iterable[Term], angles: Any, cfl: Value) -> tuple[Tensor, Tensor]:
    """The diffusion error |G| and the dispersion error (numerical over true phase speed). Ideal: 1, 1."""
    gain = amplification(terms, angles)
    courant = torch.from_numpy(as_array(cfl))
    exact_shift = (courant[..., None] if courant.ndim else courant) * torch.from_numpy(as_array(angles))
    return gain.abs(), -gain.angle() / exact_shift


def growth(terms: Sequence[Term], speed: float) -> float:
    """The largest factor per step, for any wave and member, in a field of at most this `speed`."""
    return float(amplification(terms, np.linspace(0, math.pi, 33), speed).abs().max())


def is_stable(terms_at: TermsAt, dt: float, speed: float) -> bool:
    # What still grows as the step shrinks is the equation's own instability, not the scheme's.
    physical = max(0.0, min(growth(terms_at(dt / _FINER), speed), 1.5) ** _FINER - 1)
    return growth(terms_at(dt), speed) <= 1 + _TOLERATED_GROWTH + 2 * physical and physical < 1e100


def longest_where(acceptable: Callable[[float], bool], dt: float) -> float:
    """The longest step up to `dt` that is `acceptable`, to 1%."""
    for halvings in range(_MOST_HALVINGS):
        if acceptable(dt):
            for bisection in range(1, 1 + _BISECTIONS * bool(halvings)):
                dt = trial if acceptable(trial := dt * 2**0.5**bisection) else dt
            return dt
        dt /= 2
    raise InputError("no time step is stable for this scheme; bound the parameters, or check their signs")


def corners(ranges: Mapping[str, tuple[float, float]]) -> dict[str, Tensor]:
    """The parameters' extremes as members: every combination of a few, else all low and all high."""
    few = len(ranges) <= _MOST_CORNERS
    rows = list(itertools.product(*ranges.values()) if few else zip(*ranges.values(), strict=True))
    columns = torch.tensor(rows, dtype=torch.float64).T.unsqueeze(-1)
    return dict(zip(ranges, columns, strict=True))


def accurate_step(
    scheme: Scheme, parameters: Parameters, dx: float, longest: float, speed: float, coarse_dx: float, corrected: bool
) -> float:
    """A step that adds little to the grid's own error, for a wave that the coarse grid just carries."""
    wavenumber = 2 * math.pi / (_COARSE_CELLS_PER_WAVE * coarse_dx)

    def rate(dx: float, dt: float) -> Tensor:
        return amplification(scheme.terms(parameters, dx, dt), wavenumber * dx, speed).log() / dt

    # Richardson's extrapolation, as a far finer grid would lose the rate in rounding.
    exact = (4 * rate(dx / 4, longest / _FINER**2) - rate(dx / 2, longest / _FINER**2)) / 3

    def error(dt: float) -> float:
        return float((rate(dx, dt) - exact).abs().max() + 1e-5 * exact.abs().max())

    tolerated = _TOLERATED_ERROR * error(longest / _FINER**2)
    dt = longest_where(lambda dt: error(dt) <= tolerated, longest)
    # Forward Euler takes from the damping, which would be read as a larger viscosity.
    least = rate(dx, longest / _FINER**2).real.max() + (_LOST_DAMPING * exact.real.abs() + 2e-4 * exact.abs()).max()
    dt = dt if corrected else longest_where(lambda dt: bool(rate(dx, dt).real.max() <= least), dt)
    # In some schemes the errors of space and time cancel at one step, as in Fromm's at a CFL number of 1/2.
    best = min((dt * 0.95**count for count in range(14)), key=error)
    return best if error(best) < error(dt) / 2 else dt

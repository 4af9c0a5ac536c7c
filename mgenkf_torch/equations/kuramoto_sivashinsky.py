"""Kuramoto-Sivashinsky, u_t + u u_x + u_xx + u_xxxx = 0, on a periodic line: spectral, or by finite differences."""

import functools

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import PerDevice
from mgenkf_torch.errors import require, require_positive
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Coefficient, Model, Parameters, refuse_unused, split_interval, value_of
from mgenkf_torch.numerics.scheme import Adjustable, Scheme, for_arrays_too
from mgenkf_torch.numerics.stencil import CENTRED_DIFFERENCE, SECOND_DIFFERENCE, Term

_FOURTH_DIFFERENCE = {-2: 1.0, -1: -4.0, 0: 6.0, 1: -4.0, 2: 1.0}


def kuramoto_sivashinsky(hyperviscosity: Coefficient = 1.0) -> Scheme:
    """Centred differences and forward Euler, stable for dt < dx⁴ / 8. `hyperviscosity` multiplies u_xxxx."""

    @for_arrays_too
    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        return [
            Term(CENTRED_DIFFERENCE, -dt / dx, times_field=True),
            Term(SECOND_DIFFERENCE, -dt / dx**2),
            Term(_FOURTH_DIFFERENCE, value_of(hyperviscosity, parameters) * (-dt / dx**4)),
        ]

    @for_arrays_too
    def adjustable(parameters: Parameters, dx: float, dt: float) -> dict[str, Adjustable]:
        names = ("convection", "production", "dissipation")
        return {name: Adjustable(term, -0.5, 1.0) for name, term in zip(names, terms(parameters, dx, dt), strict=True)}

    return Scheme(terms, adjustable=adjustable)


@functools.lru_cache(maxsize=16)
def _etdrk4_weights(nodes: int, dx: float, dt: float) -> PerDevice[tuple[Tensor, ...]]:
    """Averages over a circle around each rate avoid cancellation near zero (Kassam and Trefethen, 2005)."""
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(nodes, dx)
    rates = dt * (wavenumbers**2 - wavenumbers**4)
    z = rates[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    growth = np.exp(z)
    stages = (
        (np.exp(z / 2) - 1) / z,
        (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
        2 * (growth * (z - 2) + 2 + z) / z**3,
        (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
    )
    # The derivative in -(u²/2)_x is folded in; the shortest wave has none.
    derivative = -0.5j * wavenumbers * (2 * np.arange(len(wavenumbers)) != nodes)
    weights = np.array([np.exp(rates), np.exp(rates / 2), *(dt * each.mean(1).real * derivative for each in stages)])
    return PerDevice(lambda dtype, device: torch.tensor(weights, dtype=dtype.to_complex(), device=device).unbind())


class SpectralKS(Model):
    """Fourier collocation with fourth-order exponential time differencing (ETDRK4)."""

    autonomous = True
    grid: Grid
    dt: float

    def __init__(self, grid: Grid, dt: float = 0.5) -> None:
        require(grid.periodic == (True,) and grid.variables == 1, "Kuramoto-Sivashinsky needs a periodic line")
        require_positive("dt", dt)
        self.grid, self.dt = grid, dt

    def check(self, state: Tensor, parameters: Parameters) -> None:
        refuse_unused(parameters, [])

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        nodes, (steps, dt) = self.grid.size, split_interval(stop - start, self.dt, start)
        whole, half, midway, first, middle, last = _etdrk4_weights(nodes, self.grid.dx, dt).like(state)

        def squared(spectrum: Tensor) -> Tensor:
            return torch.fft.rfft(torch.fft.irfft(spectrum, nodes).square())

        spectrum = torch.fft.rfft(state)
        for _ in range(steps):
            at_start, decayed = squared(spectrum), half * spectrum
            guess = decayed + midway * at_start
            at_guess = squared(guess)
            at_middle = squared(decayed + midway * at_guess)
            at_end = squared(half * guess + midway * (2 * at_middle - at_start))
            spectrum = whole * spectrum + first * at_start + middle * (at_guess + at_middle) + last * at_end
        return torch.fft.irfft(spectrum, nodes)

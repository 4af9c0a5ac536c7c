"""Von Neumann analysis: what one step does to a wave of phase angle φ = wavenumber × dx."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import Term


def amplification(terms: Iterable[Term], angles: Any, background: Value = 1.0) -> Tensor:
    """The gain factor G, `(*coefficient shape, angle)`; a field that multiplies is frozen at `background`."""
    angles = torch.from_numpy(as_array(angles))
    gain = torch.ones_like(angles, dtype=torch.complex128)
    for term in terms:
        coefficient = torch.from_numpy(as_array(term.coefficient * (background if term.times_field else 1)))
        symbol = sum(weight * torch.exp(1j * offset * angles) for offset, weight in term.stencil.items())
        gain = gain + (coefficient[..., None] if angles.ndim else coefficient) * symbol
    return gain


def von_neumann_errors(terms: Iterable[Term], angles: Any, cfl: Value) -> tuple[Tensor, Tensor]:
    """The diffusion error |G| and the dispersion error (numerical over true phase speed). Ideal: 1, 1."""
    gain = amplification(terms, angles)
    courant = torch.from_numpy(as_array(cfl))
    exact_shift = (courant[..., None] if courant.ndim else courant) * torch.from_numpy(as_array(angles))
    return gain.abs(), -gain.angle() / exact_shift

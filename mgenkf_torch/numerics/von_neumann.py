"""Von Neumann analysis: what one step does to a wave of phase angle φ = wavenumber × dx."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import Term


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

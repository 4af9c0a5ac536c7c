"""Diffusion with decay, u_t = (κ u_x)_x - λ u, by centred differences and forward Euler."""

from typing import Any

import numpy as np
import torch

from mgenkf_torch.errors import require_non_negative
from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Coefficient, Parameters, value_of
from mgenkf_torch.numerics.scheme import Adjustable, Scheme, for_arrays_too
from mgenkf_torch.numerics.stencil import SECOND_DIFFERENCE, Term


def diffusion(
    diffusivity: Coefficient, *, decay: Coefficient = 0.0, left: Boundary | None = None, right: Boundary | None = None
) -> Scheme:
    """The scheme for u_t = (κ u_x)_x - λ u. The diffusivity κ and the decay λ are numbers or parameters' names."""
    if not isinstance(diffusivity, str):
        require_non_negative("diffusivity", diffusivity)

    @for_arrays_too
    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        number: Any = value_of(diffusivity, parameters) * (dt / dx**2)
        spreading = [Term(SECOND_DIFFERENCE, number)]
        if np.shape(number)[-1:] not in ((), (1,)):
            # The flux between two nodes takes their mean diffusivity, so what leaves one enters the other.
            roll = np.roll if isinstance(number, np.ndarray) else torch.roll
            behind, ahead = ((roll(number, shift, -1) - number) / 2 for shift in (1, -1))
            spreading += [Term({-1: 1.0, 0: -1.0}, behind), Term({0: -1.0, 1: 1.0}, ahead)]
        return spreading if decay == 0 else [*spreading, Term({0: 1.0}, value_of(decay, parameters) * -dt)]

    @for_arrays_too
    def adjustable(parameters: Parameters, dx: float, dt: float) -> dict[str, Adjustable]:
        number = value_of(diffusivity, parameters) * (dt / dx**2)
        # The shortest wave needs 2 (1 + α) number ≤ 1.
        margin = 1 - 2 * number
        return {"alpha": Adjustable(Term(SECOND_DIFFERENCE, number), -1.0, margin / (margin + 4 * number), scale=1.0)}

    return Scheme(terms, left, right, adjustable)

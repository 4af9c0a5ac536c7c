"""Advection-diffusion, u_t + c u_x = κ u_xx: an advection scheme plus centred diffusion."""

from dataclasses import replace

from mgenkf_torch.equations.advection import advection
from mgenkf_torch.errors import require_non_negative
from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Coefficient, Parameters, value_of
from mgenkf_torch.numerics.scheme import Scheme
from mgenkf_torch.numerics.stencil import SECOND_DIFFERENCE, Term


def advection_diffusion(
    speed: Coefficient,
    diffusivity: Coefficient,
    *,
    scheme: str | float = "fromm",
    left: Boundary | None = None,
    right: Boundary | None = None,
) -> Scheme:
    if not isinstance(diffusivity, str):
        require_non_negative("diffusivity", diffusivity)
    transport = advection(speed, scheme=scheme, left=left, right=right)

    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        diffusion = Term(SECOND_DIFFERENCE, value_of(diffusivity, parameters) * (dt / dx**2))
        return [*transport.terms(parameters, dx, dt), diffusion]

    return replace(transport, terms=terms)

"""Advection-diffusion, u_t + c u_x = κ u_xx - λ u: an advection scheme plus centred diffusion and decay."""

from dataclasses import replace

from mgenkf_torch.equations.advection import advection
from mgenkf_torch.equations.diffusion import diffusion
from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Coefficient, Parameters
from mgenkf_torch.numerics.scheme import Scheme, for_arrays_too
from mgenkf_torch.numerics.stencil import Term


def advection_diffusion(
    speed: Coefficient,
    diffusivity: Coefficient,
    *,
    decay: Coefficient = 0.0,
    scheme: str | float = "fromm",
    left: Boundary | None = None,
    right: Boundary | None = None,
) -> Scheme:
    """The terms of `advection` and of `diffusion` in one scheme, with the arguments of both."""
    spreading = diffusion(diffusivity, decay=decay, left=left, right=right)
    transport = advection(speed, scheme=scheme, left=left, right=right)

    @for_arrays_too
    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        return [*transport.terms(parameters, dx, dt), *spreading.terms(parameters, dx, dt)]

    return spreading if speed == 0 else replace(transport, terms=terms)

"""Viscous Burgers, u_t + u u_x = ν u_xx, by centred differences and forward Euler."""

from mgenkf_torch.errors import require_non_negative
from mgenkf_torch.numerics.boundaries import Boundary
from mgenkf_torch.numerics.model import Coefficient, Parameters, value_of
from mgenkf_torch.numerics.scheme import Adjustable, Scheme, for_arrays_too
from mgenkf_torch.numerics.stencil import CENTRED_DIFFERENCE, SECOND_DIFFERENCE, UPWIND_THIRD_DIFFERENCE, Term


def burgers(viscosity: Coefficient, *, left: Boundary | None = None, right: Boundary | None = None) -> Scheme:
    """The scheme for u_t + u u_x = ν u_xx. The viscosity is a number or a parameter's name."""
    if not isinstance(viscosity, str):
        require_non_negative("viscosity", viscosity)

    @for_arrays_too
    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        return [
            Term(CENTRED_DIFFERENCE, -dt / dx, times_field=True),
            Term(SECOND_DIFFERENCE, value_of(viscosity, parameters) * (dt / dx**2)),
        ]

    @for_arrays_too
    def adjustable(parameters: Parameters, dx: float, dt: float) -> dict[str, Adjustable]:
        diffusion = value_of(viscosity, parameters) * (dt / dx**2)
        # The shortest wave needs 2 (1 + α) diffusion + 4 γ ≤ 1; the two terms share what is left.
        margin = 1 - 2 * diffusion
        # An unresolved shock needs several times the physical viscosity; this is at most 16 times.
        most = margin / (margin / 16 + 4 * diffusion)
        return {
            "alpha": Adjustable(Term(SECOND_DIFFERENCE, diffusion), -1.0, most, scale=2.0),
            "gamma": Adjustable(Term(UPWIND_THIRD_DIFFERENCE, 1.0), 0.0, margin / 8),
        }

    return Scheme(terms, left, right, adjustable)

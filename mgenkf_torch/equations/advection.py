"""Linear advection, u_t + c u_x = 0 by the one-parameter family of four-point schemes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.devices import constant, on_host, widest
from mgenkf_torch.errors import require_choice
from mgenkf_torch.numerics.boundaries import Boundary, Outlet, Prescribed
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Coefficient, Model, Parameters, Value, value_of
from mgenkf_torch.numerics.scheme import Adjustable, Scheme, for_arrays_too
from mgenkf_torch.numerics.stencil import CENTRED_DIFFERENCE, SECOND_DIFFERENCE, UPWIND_THIRD_DIFFERENCE, Term

DELTAS: dict[str, Callable[[Value], Value]] = {
    "lax-wendroff": lambda cfl: 0.0,
    "fromm": lambda cfl: cfl * (1 - cfl) / 4,
    "beam-warming": lambda cfl: cfl * (1 - cfl) / 2,
    "third-order": lambda cfl: cfl * (1 - cfl**2) / 6,
}

_MIRRORED_THIRD_DIFFERENCE = {-offset: weight for offset, weight in UPWIND_THIRD_DIFFERENCE.items()}
_SLOWEST_CFL = 1e-6


def _any_leftward(cfl: Value) -> bool:
    # Asking a GPU would make every forecast wait for it.
    return not getattr(cfl, "is_cpu", True) or bool(np.asarray(on_host([cfl])[0]).min() < 0)


def advection(
    speed: Coefficient = 1.0,
    *,
    scheme: str | float = "fromm",
    left: Boundary | None = None,
    right: Boundary | None = None,
) -> Scheme:
    """`scheme` is `lax-wendroff`, `fromm`, `beam-warming`, `third-order`, or δ itself."""
    if isinstance(scheme, str):
        require_choice("the advection scheme", scheme, tuple(DELTAS))

    def delta(cfl: Value) -> Value:
        return DELTAS[scheme](cfl) if isinstance(scheme, str) else scheme

    @for_arrays_too
    def terms(parameters: Parameters, dx: float, dt: float) -> list[Term]:
        cfl: Any = value_of(speed, parameters) * (dt / dx)
        centred = [Term(CENTRED_DIFFERENCE, -cfl), Term(SECOND_DIFFERENCE, cfl**2 / 2)]
        if not _any_leftward(cfl):
            return [*centred, Term(UPWIND_THIRD_DIFFERENCE, delta(cfl))]
        # Each member leans against its own flow.
        size, rightward = cfl * 0 + delta(abs(cfl)), cfl >= 0
        leaning = Term(UPWIND_THIRD_DIFFERENCE, size * rightward), Term(_MIRRORED_THIRD_DIFFERENCE, size * (cfl < 0))
        return [*centred, *leaning]

    @for_arrays_too
    def adjustable(parameters: Parameters, dx: float, dt: float) -> dict[str, Adjustable]:
        cfl = value_of(speed, parameters) * (dt / dx)
        # One term serves all members, so with an estimated speed it goes by the side that has the outlet.
        leftward = cfl < 0 if isinstance(speed, int | float) else isinstance(left, Outlet)
        upwind = _MIRRORED_THIRD_DIFFERENCE if leftward else UPWIND_THIRD_DIFFERENCE
        cfl = max(abs(cfl), _SLOWEST_CFL) if isinstance(cfl, float) else abs(cfl).clip(min=_SLOWEST_CFL)
        # What the shortest wave allows beyond δ; the two terms share it.
        margin = (1 - cfl**2) / 4 - delta(cfl)
        return {
            # Anti-diffusion of up to c dx / 8, enough for about five nodes per wavelength.
            "alpha": Adjustable(Term(SECOND_DIFFERENCE, cfl**2 / 2), -0.25 / cfl, 0.2 * margin / cfl),
            "gamma": Adjustable(Term(upwind, 1.0), -delta(cfl), 0.95 * margin * cfl**0.5),
        }

    return Scheme(terms, left, right, adjustable)


class ExactAdvection(Model):
    """The fully developed exact solution behind an inlet, as a truth for twin experiments."""

    def __init__(self, grid: Grid, inlet: Prescribed, speed: Coefficient = 1.0) -> None:
        self.grid, self._inlet, self._speed = grid, inlet, speed
        self._distance = constant(grid.axes[0] - grid.domain[0, 0])

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        distance = self._distance.like(state.new_empty(0, dtype=widest(state.device)))
        departure = stop - distance / value_of(self._speed, parameters)
        return self._inlet.values(departure, parameters).to(state.dtype).expand_as(state)

"""The momentum equation's discretisation, declared once for both paths.

The functions here see a field through `at(field, offset)`, where a field is a component's number or `EDDY`.
The torch path answers with slices of tensors, and the CPU path with source code. A component's value with a
cell's indices lies on that cell's low face.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

EDDY = "eddy"
EDDY_SOURCES = frozenset({"smagorinsky", "eddy_viscosity"})
ADJUSTABLE = ("alpha", "gamma", "beta", "kappa")
# The three-stage SSP Runge-Kutta method: the share of the step's first state, and the half steps at which the
# stage's input and output stand.
STAGES = ((0.0, 0, 2), (3 / 4, 2, 1), (1 / 3, 1, 2))
LARGEST_ADVECTION_NUMBER, LARGEST_DIFFUSION_NUMBER = 3**0.5, 2.51

View = Callable[[int | str, np.ndarray], Any]
Coefficients = Mapping[str, Any]


class Structure(NamedTuple):
    """All that compiled code depends on."""

    dimensions: int
    coefficients: tuple[str, ...]
    """The names of those that are not zero."""
    forces: tuple[tuple[int, bool], ...]
    """Each one's axis, and whether it has a profile."""

    @property
    def reach(self) -> int:
        return 2 if {*EDDY_SOURCES, *ADJUSTABLE} & set(self.coefficients) else 1


def _line(at: View, component: int, step: np.ndarray, *counts: int) -> list[Any]:
    return [at(component, count * step) for count in counts]


def momentum_flux(at: View, component: int, axis: int, given: Coefficients, inverse_spacing: list[Any]) -> Any:
    """The flux of one component along `axis`, through the low side of the volume around its face.

    The product of two plain means conserves energy. The adjustable terms are: `alpha`, more viscosity; `gamma`
    and `beta`, sharpening of the carried and of the carrying velocity, which mends dispersion; and `kappa`, a
    hyperviscosity that grows with the speed.
    """
    steps = np.eye(len(inverse_spacing), dtype=int)
    along, across = steps[axis], steps[component]
    behind, ahead = _line(at, component, along, -1, 0)
    left, right = _line(at, axis, across, -1, 0)
    carried, carrier, change = behind + ahead, left + right, ahead - behind
    viscosity = given["viscosity"]
    if "gamma" in given:
        far_behind, far_ahead = _line(at, component, along, -2, 1)
        far_left, far_right = _line(at, axis, across, -2, 1)
        damping = (2 * given["kappa"]) * abs(carrier) * (far_ahead - far_behind - 3 * change)
        carried = carried + (2 * given["gamma"]) * (carried - far_behind - far_ahead)
        carrier = carrier + (2 * given["beta"]) * (carrier - far_left - far_right)
        flux = 0.25 * (carrier * carried + damping)
        viscosity = viscosity + given["alpha"]
    else:
        flux = 0.25 * (carrier * carried)
    flux = flux - (viscosity * inverse_spacing[axis]) * change
    if EDDY_SOURCES & given.keys():
        if axis == component:
            eddy = at(EDDY, -along)
        else:
            eddy = 0.25 * (at(EDDY, 0 * along) + at(EDDY, -along) + at(EDDY, -across) + at(EDDY, -along - across))
        flux = flux - eddy * (change * inverse_spacing[axis] + (right - left) * inverse_spacing[component])
    return flux


def eddy_viscosity(at: View, given: Coefficients, inverse_spacing: list[Any], shape: Any) -> Any:
    """At a cell's centre: the given one times its `shape`, and Smagorinsky's."""
    if "smagorinsky" not in given:
        return given["eddy_viscosity"] * shape
    modelled = _smagorinsky(at, given, inverse_spacing)
    return modelled + given["eddy_viscosity"] * shape if "eddy_viscosity" in given else modelled


def _smagorinsky(at: View, given: Coefficients, inverse_spacing: list[Any]) -> Any:
    """(C Δ)² √(2 S:S); `given` holds C Δ."""
    steps = np.eye(len(inverse_spacing), dtype=int)

    def slope(component: int, axis: int) -> Any:
        own, along = steps[component], steps[axis]
        if axis == component:
            return (at(component, own) - at(component, 0 * own)) * inverse_spacing[axis]
        ahead, behind = (at(component, side) + at(component, side + own) for side in (along, -along))
        return (ahead - behind) * (0.25 * inverse_spacing[axis])

    # The root has no derivative at zero.
    total: Any = 1e-30
    for component in range(len(steps)):
        for axis in range(component + 1):
            strain = slope(component, axis) + slope(axis, component)
            total = total + (0.5 if axis == component else 1.0) * (strain * strain)
    return (given["smagorinsky"] * given["smagorinsky"]) * total.sqrt()

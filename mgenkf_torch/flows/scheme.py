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
Line = Callable[[int], Any]
"""A velocity, that many cells further along some axis."""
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


def flux_factors(given: Coefficients, inverse_along: Any) -> dict[str, Any]:
    """What `momentum_flux` needs of the coefficients. It does not depend on the velocity."""
    viscosity = given["viscosity"] + given["alpha"] if "alpha" in given else given["viscosity"]
    doubled = {name: 2 * given[name] for name in ("gamma", "beta", "kappa") if name in given}
    return doubled | {"viscous": viscosity * inverse_along}


def sums(line: Line, sharpened: bool) -> list[Any]:
    """Twice the mean of the two values beside a side and, if asked, by how much that exceeds the next two's."""
    near = line(-1) + line(0)
    return [near, near - line(-2) - line(1)] if sharpened else [near]


def momentum_flux(own: Line, carried: list[Any], carrier: list[Any], factors: Coefficients) -> Any:
    """The flux of one component along an axis, through the low side of the volume around its face.

    `own` is that component along the axis, and `carried` its `sums`. The `carrier` has the two in swapped roles.
    The product of two plain means conserves energy. The adjustable terms are: `alpha`, more viscosity; `gamma`
    and `beta`, sharpening of the carried and of the carrying velocity, which mends dispersion; and `kappa`, a
    hyperviscosity that grows with the speed.
    """
    change = own(0) - own(-1)
    if "gamma" in factors:
        flux = (carrier[0] + factors["beta"] * carrier[1]) * (carried[0] + factors["gamma"] * carried[1])
        flux += factors["kappa"] * abs(carrier[0]) * (own(1) - own(-2) - 3 * change)
    else:
        flux = carrier[0] * carried[0]
    # In place, as fresh memory costs a large tensor more than the arithmetic.
    flux *= 0.25
    change *= factors["viscous"]
    flux -= change
    return flux


def eddy_stress(at: View, component: int, axis: int, inverse_spacing: list[Any]) -> Any:
    """What an eddy viscosity takes from `momentum_flux`."""
    steps = np.eye(len(inverse_spacing), dtype=int)
    here, along, across = 0 * steps[0], steps[axis], steps[component]
    if axis == component:
        eddy = at(EDDY, -along)
    else:
        eddy = 0.25 * (at(EDDY, here) + at(EDDY, -along) + at(EDDY, -across) + at(EDDY, -along - across))
    own, crossing = at(component, here) - at(component, -along), at(axis, here) - at(axis, -across)
    return eddy * (own * inverse_spacing[axis] + crossing * inverse_spacing[component])


def eddy_viscosity(at: View, given: Coefficients, inverse_spacing: list[Any], shape: Any) -> Any:
    """At a cell's centre: the given one times its `shape`, and Smagorinsky's. A law takes the strain rate."""
    shape = shape(strain_rate(at, inverse_spacing)) if callable(shape) else shape
    if "smagorinsky" not in given:
        return given["eddy_viscosity"] * shape
    # `given` holds Smagorinsky's constant times the cell's size.
    modelled = (given["smagorinsky"] * given["smagorinsky"]) * strain_rate(at, inverse_spacing)
    return modelled + given["eddy_viscosity"] * shape if "eddy_viscosity" in given else modelled


def strain_rate(at: View, inverse_spacing: list[Any]) -> Any:
    """√(2 S:S)."""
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
    return total.sqrt()

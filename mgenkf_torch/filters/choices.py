"""The settings that a filter with `auto=True` takes for those left out."""

from collections import defaultdict
from typing import Any

import numpy as np

from mgenkf_torch.analysis.base import Analysis
from mgenkf_torch.analysis.deterministic import ETKF, DEnKF
from mgenkf_torch.analysis.inflation import Inflation
from mgenkf_torch.analysis.taper import mean_in_sight
from mgenkf_torch.arrays import as_array
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.corrections.neural import Neural
from mgenkf_torch.filters.adaptation import Adaptation
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.inner.base import InnerMethod
from mgenkf_torch.inner.gradient import Gradient
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.priors.distributions import Prior
from mgenkf_torch.priors.parameters import Parameter, Priors, centre_of

FLOW_ITERATED: dict[str, Any] = {"horizon": 2, "replay": 8}
FLOW_GRADIENT: dict[str, Any] = {"horizon": 2, "replay": 16, "probes": 0, "tolerance": 0.002, "through_solver": False}
_READINGS_PER_MEMBER = 0.5
_MOST_RELAXATION = 0.3
_SENSOR_SPACINGS, _FEWEST_CELLS = 3.2, 24


def analysis(space: Space, chaotic: bool) -> Analysis:
    """The DEnKF narrows the spread gradually, which forgives a wide prior. Chaos can outgrow that between readings."""
    return ETKF() if chaotic and not space.constrained else DEnKF()


def adaptation(tuned_by_hand: bool) -> Adaptation:
    return Adaptation(noise=not tuned_by_hand, sensor_std=not tuned_by_hand, fade=not tuned_by_hand)


def member_count(dimensions: int, is_flow: bool) -> int:
    return 100 if not is_flow else 64 if dimensions < 3 else 32


def may_be_chaotic(model: Model, priors: Priors | None) -> bool:
    """Only a stencil scheme in which no wave grows is known not to be."""
    if not isinstance(model, StencilModel):
        return True
    means = defaultdict(
        lambda: 1.0,
        {name: centre_of(prior) for name, prior in (priors or {}).items() if isinstance(prior, Parameter | Prior)},
    )
    terms, angles = model.scheme.terms(means, model.grid.dx, 1e-6 * model.dt), np.linspace(0, np.pi, 257)
    rates = np.zeros((1 + len(terms), len(angles)))
    for row, term in zip(rates, terms, strict=False):
        symbol = sum(weight * np.cos(offset * angles) for offset, weight in term.stencil.items())
        row[:] = 0 if term.times_field else symbol * as_array(term.coefficient).mean()
    return bool(rates.sum(0).max() > 1e-9 * np.abs(rates).max())


def half_width(
    space: Space, sensors: Sensors, members: int, chaotic: bool, correlated: bool, needed: bool
) -> float | None:
    if not sensors.located or correlated:
        return None
    widths = [_uncrowded(space, sensors, members)] if needed or len(sensors) > members else []
    # No boundary tells a closed flow what to do. Until it is found, what distant sensors suggest misleads it.
    spacing = (space.lengths.prod() / len(np.unique(sensors.positions, axis=0))) ** (1 / space.dimensions)
    near = max(_SENSOR_SPACINGS * spacing, _FEWEST_CELLS * space.cell_size)
    if chaotic and all(space.periodic) and near < space.lengths.max() / 2:
        widths.append(float(near))
    return min(widths, default=None)


def _uncrowded(space: Space, sensors: Sensors, members: int) -> float:
    """The half-width at which an analysis sees half as many readings as there are members."""
    narrow, wide = space.cell_size, 2 * float(space.lengths.max())
    for _ in range(12):
        middle = np.sqrt(narrow * wide)
        crowded = mean_in_sight(space, sensors.positions, middle) > _READINGS_PER_MEMBER * members
        narrow, wide = (narrow, middle) if crowded else (middle, wide)
    return float(narrow)


def inflation(sensors: Sensors, members: int) -> Inflation:
    """For sampling error, which is slight while an analysis sees far fewer readings than there are members."""
    crowding = min(1.0, len(sensors) / (_READINGS_PER_MEMBER * members))
    return Inflation(relaxation=round(_MOST_RELAXATION * crowding**2, 3))


def legendre_order(space: Space) -> int:
    """No place on a ring is special."""
    return 0 if all(space.periodic) else min(4, space.size // 4)


def correction_for(model: Model) -> Correction | None:
    """The model's own adjustable terms, if it has any."""
    if isinstance(model, NavierStokes):
        return FlowTerms(model)
    if isinstance(model, StencilModel) and model.scheme.adjustable and not isinstance(model, ImplicitModel):
        return Legendre(model, legendre_order(model.grid))
    return None


def bias(chaotic: bool, corrected: bool) -> str:
    """An ensemble stays near the fine run by itself only if it is corrected and its errors do not grow."""
    return "subtract" if corrected and not chaotic else "recentre"


def inner_method_for(correction: Correction) -> InnerMethod | None:
    """A correction that has been trained stays as it is."""
    weights, is_flow = correction.flat_weights().detach(), correction.model.grid.constrained
    if weights.any() and not correction.untrained(weights):
        return None
    if isinstance(correction, Neural) and correction.model.differentiable:
        return Gradient(**FLOW_GRADIENT) if is_flow else Gradient()
    return Iterated(**FLOW_ITERATED) if is_flow else Iterated()

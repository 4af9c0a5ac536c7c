"""The settings that a filter with `auto=True` takes for those left out."""

from typing import Any

import numpy as np

from mgenkf_torch.analysis.deterministic import DEnKF
from mgenkf_torch.analysis.inflation import Inflation
from mgenkf_torch.analysis.taper import mean_in_sight
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors

ANALYSIS = DEnKF()
INFLATION = Inflation(relaxation=0.3)
FLOW_WINDOWS: dict[str, Any] = {"horizon": 2, "replay": 8}
_READINGS_PER_MEMBER = 0.5


def member_count(dimensions: int, is_flow: bool) -> int:
    return 100 if not is_flow else 64 if dimensions < 3 else 32


def half_width(space: Space, sensors: Sensors, members: int, correlated: bool, needed: bool = False) -> float | None:
    """None while the members can tell the readings apart; else each analysis sees half as many as there are members."""
    if not sensors.located or correlated or (len(sensors) <= members and not needed):
        return None
    narrow, wide = space.cell_size, 2 * float(space.lengths.max())
    for _ in range(12):
        middle = np.sqrt(narrow * wide)
        crowded = mean_in_sight(space, sensors.positions, middle) > _READINGS_PER_MEMBER * members
        narrow, wide = (narrow, middle) if crowded else (middle, wide)
    return float(narrow)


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


def bias(space: Space, corrected: bool) -> str:
    """An ensemble stays near the fine run by itself only if it is corrected, and open ends flush its errors out."""
    return "subtract" if corrected and not space.constrained and not all(space.periodic) else "recentre"


def inner_method_for(space: Space) -> Iterated:
    return Iterated(**FLOW_WINDOWS) if space.constrained else Iterated()

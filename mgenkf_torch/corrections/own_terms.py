"""The correction that a model brings with it."""

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.equations.text.model import Equation
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.models.implicit import ImplicitModel
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.model import Model


def own_terms(model: Model) -> Correction | None:
    """The adjustable terms of its scheme, if it has any."""
    if isinstance(model, NavierStokes):
        return FlowTerms(model)
    if isinstance(model, Equation) and model.adjustable:
        return Legendre(model, 0)
    if isinstance(model, StencilModel) and model.scheme.adjustable and not isinstance(model, ImplicitModel):
        # No place on a ring is special.
        return Legendre(model, 0 if all(model.grid.periodic) else min(4, model.grid.size // 4))
    return None

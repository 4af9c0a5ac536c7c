"""The paper's α and γ, carried over to flows."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import InputError
from mgenkf_torch.flows.navier_stokes import NavierStokes
from mgenkf_torch.flows.scheme import ADJUSTABLE
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.model import Model, value_of

# Within these the scheme is stable up to a CFL number of about 1. A fourth-order scheme has gamma = 1/12.
_BOUNDS = {"alpha": (0.0, 0.05), "gamma": (0.0, 0.2), "beta": (-0.1, 0.2), "kappa": (0.0, 0.1)}


class FlowTerms(Correction):
    """Four numbers that adjust the momentum flux of a `NavierStokes` model. All are zero at the start.

    `alpha` adds viscosity, in units of dx²/dt. `gamma` and `beta` sharpen the carried and the carrying velocity,
    which mends dispersion. `kappa` is a hyperviscosity that grows with the speed; third-order upwinding has 1/12.
    """

    model: NavierStokes

    def __init__(self, model: Model) -> None:
        if not isinstance(model, NavierStokes):
            raise InputError("flow terms adjust a NavierStokes model; use a neural correction (correction.terms=false)")
        super().__init__(model)
        self.terms = list(ADJUSTABLE)
        self.coefficients = nn.Parameter(torch.zeros(len(self.terms), dtype=torch.float64))

    @property
    def _viscosity_unit(self) -> float:
        return min(self.model.grid.spacing) ** 2 / self.model.dt

    def describe(self) -> dict[str, Any]:
        return {"kind": "flow terms", "terms": self.terms}

    def scheme_coefficients(self) -> Tensor:
        return self.coefficients

    def coefficient_names(self) -> list[str]:
        return list(self.terms)

    def corrected(self, psi: Tensor) -> NavierStokes:
        terms = dict(zip(self.terms, psi.split(1, -1), strict=True))
        return self.model.with_terms(terms | {"alpha": terms["alpha"] * self._viscosity_unit})

    def scales(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        return torch.ones_like(like) * like.new_tensor([upper - lower for lower, upper in _BOUNDS.values()])

    def project(self, psi: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        lower, upper = psi.new_tensor(list(_BOUNDS.values())).T
        viscosity = self.model.coefficients["viscosity"]
        # As in the paper, α may take the physical viscosity away, and no more.
        removable = 0.0 if isinstance(viscosity, Prescribed) else value_of(viscosity, parameters) / self._viscosity_unit
        return psi.clamp(lower - removable * psi.new_tensor([name == "alpha" for name in self.terms]), upper)

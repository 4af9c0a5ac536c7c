"""The paper's correction: α(x) and γ(x) as Legendre series."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mgenkf_torch import native
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import beside, constant
from mgenkf_torch.equations.text.model import Equation
from mgenkf_torch.errors import InputError, require, require_count
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, Parameters
from mgenkf_torch.numerics.scheme import Adjustable, takes_arrays
from mgenkf_torch.numerics.stencil import Term

_REFITS = 4


def _basis(grid: Grid, order: int) -> np.ndarray:
    """`(node, polynomial)`: the products of Legendre polynomials up to that degree in all, the constant first."""
    positions = 2 * (grid.points - grid.domain[:, 0]) / grid.lengths - 1
    along = np.polynomial.legendre.legvander(positions, order)
    degrees = sorted(
        (each for each in itertools.product(range(order + 1), repeat=grid.dimensions) if sum(each) <= order), key=sum
    )
    return np.stack([along[:, range(grid.dimensions), each].prod(1) for each in degrees], 1)


class Legendre(Correction):
    """Scales each adjustable term of a stencil scheme or an `Equation` by a polynomial of degree `order` in place."""

    model: StencilModel | Equation

    def __init__(self, model: Model, order: int = 4) -> None:
        if isinstance(model, Equation) and model.adjustable:
            self._declare: Callable[..., Mapping[str, Any]] = model.adjustable_terms
        elif isinstance(model, StencilModel) and model.scheme.adjustable is not None:
            self._declare = model.scheme.adjustable
        else:
            raise InputError(
                "a Legendre correction needs a stencil scheme with adjustable terms, or an equation with derivatives; "
                "use a neural one (correction.legendre=null, correction.neural={})"
            )
        super().__init__(model)
        require_count("the Legendre order", order, least=0)
        require(order < (nodes := min(model.grid.nodes)), f"order {order} is too high for {nodes} nodes; lower it")
        self.order = order
        self.terms = list(self._adjustable(defaultdict(lambda: 1.0)))
        basis = _basis(model.grid, order)
        if isinstance(model, Equation) and not order:
            # Its kernel then reads a number in place of a field.
            basis = basis[:1]
        self._count = basis.shape[1]
        self.coefficients = nn.Parameter(torch.zeros(len(self.terms), self._count, dtype=torch.float64))
        self._basis = constant(basis.T)
        self._fit = constant(np.linalg.pinv(basis).T)

    def _adjustable(self, parameters: Parameters) -> Mapping[str, Adjustable]:
        return self._declare(parameters, self.model.grid.dx, self.model.dt)

    def _by_term(self, psi: Tensor) -> tuple[Tensor, ...]:
        return psi.split(self._count, -1)

    def profiles(self, psi: Tensor) -> dict[str, Tensor]:
        """Only for one variable on a line."""
        grid = self.model.grid
        return {
            name: each.expand(*psi.shape[:-1], grid.size)
            for name, each in self._factors(psi).items()
            if len(grid.shape) == 1
        }

    def _factors(self, psi: Tensor) -> dict[str, Tensor]:
        basis = self._basis.like(psi)
        return {name: part @ basis for name, part in zip(self.terms, self._by_term(psi), strict=True)}

    def describe(self) -> dict[str, Any]:
        return {"kind": "legendre", "order": self.order, "terms": self.terms}

    def scheme_coefficients(self) -> Tensor:
        return self.coefficients

    def coefficient_names(self) -> list[str]:
        return [f"{name}_{degree}" for name in self.terms for degree in range(self._count)]

    def corrected(self, psi: Tensor) -> StencilModel | Equation:
        profiles = self._factors(psi)
        if isinstance(self.model, Equation):
            return self.model.with_terms(profiles)
        extra = functools.partial(self._scaled_terms, profiles)
        if not (takes_arrays(self._declare) and native.usable(*profiles.values())):
            return self.model.with_terms(extra)
        arrays = {name: each.numpy() for name, each in profiles.items()}
        return self.model.with_terms(extra, functools.partial(self._scaled_terms, arrays))

    def _scaled_terms(self, profiles: Mapping[str, Any], parameters: Parameters) -> list[Term]:
        return [
            Term(term.stencil, beside(profiles[name], term.coefficient) * term.coefficient, term.times_field)
            for name, term in ((name, each.term) for name, each in self._adjustable(parameters).items())
        ]

    def _bounds(self, parameters: Mapping[str, Tensor], like: Tensor) -> list[tuple[Tensor, Tensor]]:
        zero = like.new_zeros(1)
        # With a field among the parameters, the tightest node sets them.
        return [
            ((zero + each.lower).amax(-1, keepdim=True), (zero + each.upper).amin(-1, keepdim=True))
            for each in self._adjustable(parameters).values()
        ]

    def scales(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        ones = torch.ones_like(like[..., : self._count])
        parts = zip(self._adjustable(parameters).values(), self._bounds(parameters, like), strict=True)
        return torch.cat([ones * (each.scale or upper - lower) for each, (lower, upper) in parts], -1)

    def project(self, psi: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """Moves the coefficients themselves: a clipped field would let them drift without limit."""
        parts = zip(self._by_term(psi), self._bounds(parameters, psi), strict=True)
        return torch.cat([self._within(part, lower, upper) for part, (lower, upper) in parts], -1)

    def _within(self, series: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        basis, fit = self._basis.like(series), self._fit.like(series)
        # Just inside, so that rounding cannot carry the field over a bound.
        inset = (upper - lower) * (16 * torch.finfo(series.dtype).eps)
        lower, upper = lower + inset, upper - inset
        field = series @ basis
        inside = (field >= lower) & (field <= upper)
        if series.is_cpu and inside.all():
            return series
        given, inside = series, inside.all(-1, keepdim=True)
        for _ in range(_REFITS):
            series = series + (field.clamp(lower, upper) - field) @ fit
            field = series @ basis
        # Refitting only approaches the bounds; shrinking the variation around the mean meets them.
        mean = series[..., :1].clamp(lower, upper)
        variation = field - series[..., :1]
        room = torch.where(variation > 0, upper - mean, mean - lower)
        beyond = variation.abs() > room
        shrink = torch.where(beyond, room / variation.abs().where(beyond, 1), 1).amin(-1, keepdim=True)
        return torch.where(inside, given, torch.cat([mean, series[..., 1:] * shrink], -1))

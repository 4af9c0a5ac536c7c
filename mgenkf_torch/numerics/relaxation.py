"""Jacobi and multi-colour Gauss-Seidel relaxation of `u - Σ terms = right side` on one grid."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import TermShape

SMOOTHERS = ("gauss-seidel", "jacobi")
Operator = Callable[[Tensor], Tensor]


class Couplings(NamedTuple):
    """The size of the equation's entries at each node, with any multiplying field frozen."""

    diagonal: Tensor
    symmetric: Tensor
    """Of the neighbours' even part: twice the diffusion number."""
    skew: Tensor
    """Of their odd part: the CFL number."""
    reach: int


def couplings(terms: Mapping[TermShape, Value], field: Tensor) -> Couplings:
    field = field.detach()
    zero = torch.zeros_like(field)
    weights: dict[int, Tensor] = {}
    for shape, coefficient in terms.items():
        factor = coefficient.detach().to(field) if isinstance(coefficient, Tensor) else coefficient
        factor = factor * field if shape.times_field else factor
        for offset, weight in shape.stencil:
            weights[offset] = weights.get(offset, zero) + weight * factor
    reach = max(1, *map(abs, weights))
    pairs = [(weights.get(-offset, zero), weights.get(offset, zero)) for offset in range(1, reach + 1)]
    symmetric = sum(((left + right).abs() for left, right in pairs), zero)
    skew = sum(((left - right).abs() for left, right in pairs), zero)
    return Couplings((1 - weights.get(0, zero)).clamp(min=1), symmetric, skew, reach)


def _steps_by_colour(kind: str, sizes: Couplings) -> list[Tensor]:
    """What multiplies the residual in each stage of a sweep.

    Centred convection adds nothing to the diagonal, so the plain methods diverge once it outweighs
    it. A diagonal enlarged as below converges at any CFL number.
    """
    diagonal, symmetric, skew, reach = sizes
    if kind == "jacobi":
        return [1 / (diagonal + symmetric / 2 + skew.square() / diagonal)]
    # Young's best under-relaxation for imaginary Jacobi eigenvalues.
    step = 2 / (diagonal + torch.hypot(diagonal, skew))
    colours = torch.arange(step.shape[-1], device=step.device) % (reach + 1)
    return [step * (colours == colour) for colour in range(reach + 1)]


def _block_inverse(operator: Operator, values: Tensor, block: slice) -> Tensor:
    """Rows of the inverse Jacobian of the nodes in `block`, `(..., node, node)`."""
    with torch.no_grad():
        positions = torch.arange(values.shape[-1], device=values.device)
        size = values.abs().amax(-1, keepdim=True).clamp(min=1)
        probes = (positions == positions[block].reshape(-1, *[1] * values.ndim)) * size
        # The operator is quadratic, so a centred difference of any width is exact.
        jacobian = ((operator(values + probes) - operator(values - probes))[..., block] / (2 * size)).movedim(0, -1)
        return torch.linalg.inv_ex(jacobian.nan_to_num(0, 0, 0)).inverse


class Smoother:
    """Relaxes node by node, except in `blocks`, whose nodes are solved for together.

    An extrapolated outlet needs a block: its rows are far from dominant, and may have no diagonal.
    """

    def __init__(self, kind: str, operator: Operator, values: Tensor, sizes: Couplings, blocks: list[slice]) -> None:
        self._operator = operator
        self._steps = _steps_by_colour(kind, sizes)
        self._blocks = [(block, _block_inverse(operator, values, block)) for block in blocks]
        for step in self._steps:
            for block in blocks:
                step[..., block] = 0

    def __call__(self, values: Tensor, right_side: Tensor, sweeps: int) -> Tensor:
        for step in self._steps * sweeps:
            values = torch.addcmul(values, step, right_side - self._operator(values))
        for block, inverse in self._blocks:
            residual = (right_side - self._operator(values))[..., None, block]
            values = values.clone()
            values[..., block] += (inverse * residual).sum(-1)
        return values

"""Gradient descent on the mismatch of rollouts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import ieee_float32, precise, widest
from mgenkf_torch.errors import require
from mgenkf_torch.inner.minimise import minimise
from mgenkf_torch.inner.replay import Windows
from mgenkf_torch.inner.tuning import TUNING

# Beyond these, the sketch's matrix and its rollouts cost more than the descent.
_MOST_PRECONDITIONED, _MOST_SKETCHED = 1000, 2_000_000


Randoms = Sequence[np.random.Generator]
"""One for each experiment."""


def sketched_copies(correction: Correction) -> int:
    """The states that a sketch of the curvature rolls out, or none if that would cost too much."""
    weights = len(correction.fitted(last_layer_only=False))
    affordable = weights <= _MOST_PRECONDITIONED and weights * correction.model.grid.size <= _MOST_SKETCHED
    return max(2 * weights, 64) * affordable


class Descent:
    """Lowers the logarithm of each experiment's mean squared mismatch, which has no units, on given windows."""

    def __init__(self, correction: Correction, psi: Tensor, windows: Windows, through_solver: bool) -> None:
        self._through_solver, self._parameters = through_solver, windows.replay.latest_parameters
        self._correction, self._psi, self._windows = correction, psi, windows
        self._fitted = correction.fitted(last_layer_only=False).to(psi.device)
        scales = correction.scales(self._parameters, psi).clone()
        scales[..., : len(correction.coefficient_names())] *= TUNING.coefficient_step
        self._scales, self._copies = scales[..., self._fitted], -(-sketched_copies(correction) // len(windows))

    def _placed(self, point: Tensor) -> Tensor:
        psi = self._psi.index_copy(-1, self._fitted, point.to(self._psi) * self._scales)
        return self._correction.project(psi, self._parameters)

    def _errors(self, psi: Tensor, windows: Windows) -> Tensor:
        errors = windows.errors(self._correction, psi, through_solver=self._through_solver)
        require(errors.requires_grad, "the coarse model gives no gradients; use inner.method=iterated")
        return errors

    @torch.enable_grad()
    def _objective(self, point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        loss = self._errors(self._placed(point), self._windows).square().mean((1, 2, 3, 4)).log()
        (gradient,) = torch.autograd.grad(loss.sum(), point)
        value = loss.detach().to(point)[:, None, None]
        sound = (value + gradient.sum(-1, keepdim=True)).isfinite()
        return value.where(sound, math.inf), gradient.where(sound, 0)

    @torch.enable_grad()
    def _curvature_factor(self, point: Tensor, randoms: Randoms) -> tuple[Tensor, Tensor]:
        """The inverse Cholesky factor of a damped Gauss-Newton matrix, sketched in one backward pass, and if it exists.

        Each copy of each window has its own ψ and sends back a random combination of its errors.
        """
        psi, rows, total = self._placed(point).unsqueeze(1), [], self._psi.new_zeros(len(point))
        together = self._windows.replay.advances_together(self._correction.model)
        for windows in [self._windows] if together else self._windows.one_by_one():
            own = psi.expand(-1, len(windows), self._copies, -1).clone().requires_grad_()
            errors = self._errors(own, windows)
            bits = np.array([random.integers(0, 2, errors.shape[1:], np.int8) for random in randoms])
            rows.append(torch.autograd.grad(errors, own, torch.from_numpy(2 * bits - 1).to(errors))[0].flatten(1, 2))
            total = total + errors.detach().square().sum((1, 2, 3, 4))
        sketch = precise(torch.cat(rows, 1)[..., self._fitted] * self._scales)
        matrix = sketch.mT @ sketch * (2 / precise(total.masked_fill(total == 0, 1)))[:, None, None]
        diagonal = matrix.diagonal(0, -2, -1)
        median = diagonal.masked_fill(diagonal == 0, torch.nan).nanmedian(-1, keepdim=True).values
        diagonal.add_(TUNING.sketch_damping * median)
        factor, failed = torch.linalg.cholesky_ex(matrix.nan_to_num(0, 0, 0))
        identity, exists = torch.diag_embed(torch.ones_like(diagonal)), (failed == 0)[:, None, None]
        inverse = torch.linalg.solve_triangular(factor.where(exists, identity), identity, upper=False)
        return inverse.to(point), exists.to(point.device)

    @ieee_float32()
    def run(self, evaluations: int, randoms: Randoms) -> Tensor:
        """ψ after about this many gradients."""
        point = (self._psi[..., self._fitted] / self._scales).to(widest(self._psi.device))
        per_round = min(evaluations, TUNING.sketch_life) if self._copies else evaluations
        for _ in range(evaluations // per_round):
            factor = self._curvature_factor(point, randoms) if self._copies else None
            point = minimise(self._objective, point, per_round, factor)
        return self._placed(point)

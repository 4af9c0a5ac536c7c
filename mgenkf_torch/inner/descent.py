"""Gradient descent on the mismatch of rollouts."""

import math

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.conv1d import ieee_convolutions
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import require
from mgenkf_torch.inner.minimise import minimise
from mgenkf_torch.inner.replay import Windows

# A net's weights act on the mismatch far more gently, per unit of their scale, than a scheme's coefficients.
COEFFICIENT_STEP = 0.05
_EVALUATIONS_PER_ROUND = 20
_DAMPING = 0.2
_MOST_PRECONDITIONED, _MOST_SKETCHED = 1000, 2_000_000


class Descent:
    """Lowers the logarithm of the mean squared mismatch, which has no units, on given windows."""

    def __init__(self, correction: Correction, psi: Tensor, windows: Windows, through_solver: bool) -> None:
        self._through_solver = through_solver
        self._correction, self._psi, self._windows = correction, psi, windows
        self._fitted = correction.fitted(last_layer_only=False).to(psi.device)
        scales = correction.scales(windows.replay.latest_parameters, psi).clone()
        scales[: len(correction.coefficient_names())] *= COEFFICIENT_STEP
        self._scales = scales[self._fitted]
        # The sketch rolls out two copies of the state for each weight.
        weights = len(self._fitted)
        self._preconditioned = weights <= _MOST_PRECONDITIONED and weights * windows.replay.space.size <= _MOST_SKETCHED

    def _placed(self, point: Tensor) -> Tensor:
        psi = self._psi.index_put((self._fitted,), point.to(self._psi) * self._scales)
        return self._correction.project(psi, self._windows.replay.latest_parameters)

    def _errors(self, psi: Tensor, members: int, windows: Windows) -> Tensor:
        errors = windows.errors(self._correction.for_training(psi, self._through_solver), members)
        require(errors.requires_grad, "the coarse model gives no gradients; use inner.method=iterated")
        return errors

    @torch.enable_grad()
    def _objective(self, point: Tensor) -> tuple[float, Tensor]:
        point = point.detach().requires_grad_()
        loss = self._errors(self._placed(point), 1, self._windows).square().mean().log()
        (gradient,) = torch.autograd.grad(loss, point)
        value = float(loss.detach())
        return (
            (value, gradient) if math.isfinite(value + float(gradient.sum())) else (math.inf, torch.zeros_like(point))
        )

    @torch.enable_grad()
    def _curvature_factor(self, point: Tensor, random: np.random.Generator) -> Tensor | None:
        """The Cholesky factor of a damped Gauss-Newton matrix, sketched in one backward pass.

        Each copy of each window has its own ψ and sends back a random combination of its errors.
        """
        if not self._preconditioned:
            return None
        copies = -(-max(2 * len(point), 64) // len(self._windows))
        psi, rows, total = self._placed(point), [], 0.0
        together = self._windows.advance_together(self._correction.model)
        for windows in [self._windows] if together else self._windows.one_by_one():
            own = psi.expand(*[len(windows)] * together, copies, -1).clone().requires_grad_()
            errors = self._errors(own, copies, windows)
            signs = torch.from_numpy(random.integers(0, 2, errors.shape, np.int8)).to(errors) * 2 - 1
            rows.append(torch.autograd.grad(errors, own, signs)[0].flatten(0, -2))
            total += float(errors.detach().square().sum())
        sketch = (torch.cat(rows)[:, self._fitted] * self._scales).double()
        matrix = sketch.T @ sketch * (2 / (total or 1))
        diagonal = matrix.diagonal()
        diagonal.add_(_DAMPING * diagonal.masked_fill(diagonal == 0, torch.nan).nanmedian())
        factor, failed = torch.linalg.cholesky_ex(matrix.nan_to_num(0, 0, 0))
        return None if failed else factor

    @ieee_convolutions()
    def run(self, evaluations: int, random: np.random.Generator) -> Tensor:
        """ψ after about this many gradients."""
        point = (self._psi[self._fitted] / self._scales).double()
        per_round = min(evaluations, _EVALUATIONS_PER_ROUND) if self._preconditioned else evaluations
        for _ in range(evaluations // per_round):
            point = minimise(self._objective, point, per_round, self._curvature_factor(point, random))
        return self._placed(point)

"""The loss and the checks that training uses, inside a run and offline alike."""

import math

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.conv1d import ieee_convolutions
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import require
from mgenkf_torch.inner.minimise import minimise
from mgenkf_torch.inner.replay import Replay, Windows

# A net's weights act on the mismatch far more gently, per unit of their scale, than a scheme's coefficients.
COEFFICIENT_STEP = 0.05
_EVALUATIONS_PER_ROUND = 20
_DAMPING = 0.2
_MOST_PRECONDITIONED = 1000


class Descent:
    """Lowers the logarithm of the mean squared mismatch, which has no units, on given windows."""

    def __init__(self, correction: Correction, psi: Tensor, windows: Windows) -> None:
        self._correction, self._psi, self._windows = correction, psi, windows
        self._fitted = correction.fitted(last_layer_only=False).to(psi.device)
        scales = correction.scales(windows.replay.latest_parameters, psi).clone()
        scales[: len(correction.coefficient_names())] *= COEFFICIENT_STEP
        self._scales = scales[self._fitted]

    def _placed(self, point: Tensor) -> Tensor:
        psi = self._psi.index_put((self._fitted,), point.to(self._psi) * self._scales)
        return self._correction.project(psi, self._windows.replay.latest_parameters)

    def _errors(self, psi: Tensor, members: int) -> Tensor:
        errors = self._windows.errors(self._correction.corrected(psi), members)
        require(errors.requires_grad, "the coarse model gives no gradients; use inner.method=iterated")
        return errors

    @torch.enable_grad()
    def _objective(self, point: Tensor) -> tuple[float, Tensor]:
        point = point.detach().requires_grad_()
        loss = self._errors(self._placed(point), 1).square().mean().log()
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
        if len(point) > _MOST_PRECONDITIONED:
            return None
        copies = -(-max(2 * len(point), 64) // len(self._windows))
        psi = self._placed(point).expand(len(self._windows), copies, -1).clone().requires_grad_()
        errors = self._errors(psi, copies)
        signs = torch.from_numpy(random.integers(0, 2, errors.shape, np.int8)).to(errors) * 2 - 1
        rows = (torch.autograd.grad(errors, psi, signs)[0].flatten(0, 1)[:, self._fitted] * self._scales).double()
        matrix = rows.T @ rows * (2 / errors.detach().square().sum())
        diagonal = matrix.diagonal()
        diagonal.add_(_DAMPING * diagonal.masked_fill(diagonal == 0, torch.nan).nanmedian())
        factor, failed = torch.linalg.cholesky_ex(matrix.nan_to_num(0, 0, 0))
        return None if failed else factor

    @ieee_convolutions()
    def run(self, evaluations: int, random: np.random.Generator) -> Tensor:
        """ψ after about this many gradients."""
        point = (self._psi[self._fitted] / self._scales).double()
        per_round = evaluations if len(point) > _MOST_PRECONDITIONED else min(evaluations, _EVALUATIONS_PER_ROUND)
        for _ in range(evaluations // per_round):
            point = minimise(self._objective, point, per_round, self._curvature_factor(point, random))
        return self._placed(point)


def stays_bounded(correction: Correction, psi: Tensor, replay: Replay, intervals: int) -> bool:
    """Whether a free run, going round the replay's times, stays within one range of the fine run's values."""
    model, variables = correction.corrected(psi), correction.model.grid.variables
    state, extremes = replay.initial[:1], []
    for interval in range(intervals):
        row = interval % len(replay)
        state = replay.advance(model, state, np.array([row]), replay.parameters[row : row + 1])
        if interval % 16 == 15 or interval == intervals - 1:
            extremes.append(state.reshape(variables, -1))
    values = torch.cat(extremes, -1)
    lowest, highest = (
        replay.forecast.reshape(len(replay), variables, -1).transpose(0, 1).flatten(1).aminmax(dim=1, keepdim=True)
    )
    room = torch.where(highest > lowest, highest - lowest, (highest - lowest).max())
    return bool(((values >= lowest - room) & (values <= highest + room)).all())

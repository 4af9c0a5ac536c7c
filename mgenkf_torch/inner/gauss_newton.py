"""A damped Gauss-Newton step whose derivatives come from an ensemble of perturbed weights."""

import math

import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.inner.replay import Windows

SMALLEST_GAIN = 0.01
_DAMPINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9)
_MOST_LEADS = 16
_MOST_STEPS = 6


def member_errors(correction: Correction, windows: Windows, psi: Tensor) -> Tensor:
    """`(member, lead, ...)` for `psi[member]`, in units of each variable's spread."""
    return windows.errors(correction.corrected(psi), len(psi), -(-windows.horizon // _MOST_LEADS)).movedim(2, 0)


def gauss_newton_step(
    correction: Correction, psi: Tensor, windows: Windows, directions: Tensor
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Returns ψ, the errors before and after, and whether a step was tried."""
    probe_size = 1e-6 if psi.dtype == torch.float64 else 1e-3
    probes = member_errors(correction, windows, torch.cat([psi[None], psi + probe_size * directions]))
    errors = probes[0]
    if not probes.isfinite().all():
        return psi, errors, errors, False
    sensitivity = (probes[1:] - errors).flatten(1).double() / probe_size
    strengths, modes = torch.linalg.eigh(sensitivity @ sensitivity.T)
    pull = modes.T @ (sensitivity @ errors.flatten().double())
    damping = strengths[-1] * strengths.new_tensor(_DAMPINGS).unsqueeze(1)
    steps = pull / (strengths.clamp(min=0) + damping)
    expected = (steps[-1] * pull).sum() / errors.square().sum()
    if not expected > 2 * SMALLEST_GAIN:
        return psi, errors, errors, False
    trials = correction.project(psi - (steps @ modes.T).to(psi) @ directions, windows.replay.latest_parameters)
    outcomes = member_errors(correction, windows, trials)
    gains = (errors.square().sum() - outcomes.square().flatten(1).sum(1)).nan_to_num(-math.inf)
    if gains.max() <= 0:
        return psi, errors, errors, True
    # The most cautious step that gets nearly all of the gain moves least what the data does not fix.
    chosen = int((gains >= 0.9 * gains.max()).nonzero()[0])
    return trials[chosen], errors, outcomes[chosen], True


def with_fitted_base(correction: Correction, psi: Tensor, windows: Windows) -> Tensor:
    """ψ with the scheme's coefficients fitted on their own, which needs no gradients of the solver."""
    count = len(correction.coefficient_names())
    directions = torch.eye(count, len(psi), dtype=psi.dtype, device=psi.device)
    directions = directions * correction.scales(windows.replay.latest_parameters, psi)
    for _ in range(_MOST_STEPS if count else 0):
        psi, before, after, _ = gauss_newton_step(correction, psi, windows, directions)
        if after is before:
            break
    return psi

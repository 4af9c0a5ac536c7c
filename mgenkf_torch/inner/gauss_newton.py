"""A damped Gauss-Newton step whose derivatives come from an ensemble of perturbed weights."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import precise
from mgenkf_torch.inner.replay import Windows, mismatches
from mgenkf_torch.inner.tuning import TUNING

# All are tried at once, as shares of the largest curvature: from a short step downhill to nearly a full one.
_DAMPINGS = np.logspace(1, -7, 9)


class Step(NamedTuple):
    """For each experiment. The mismatches are RMS values, and `last` is that at the windows' end, after the step."""

    psi: Tensor
    before: np.ndarray
    after: np.ndarray
    last: np.ndarray
    tried: np.ndarray


def member_errors(correction: Correction, windows: Windows, psi: Tensor) -> Tensor:
    """`(experiment, member, lead, ...)` for `psi[experiment, member]`, in units of each variable's spread."""
    return windows.errors(correction, psi).movedim(3, 1)


def _damped_steps(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the products among the errors and their sensitivities: a step for each damping, and whether one may pay."""
    sound = np.isfinite(products).all((1, 2))
    products = np.where(sound[:, None, None], products, 0)
    strengths, modes = np.linalg.eigh(products[:, 1:, 1:])
    pull, strengths = products[:, :1, 1:] @ modes, strengths[:, None].clip(min=0)
    steps = pull / (strengths + strengths[..., -1:] * _DAMPINGS[:, None]).clip(min=1e-300)
    return steps @ modes.mT, (steps[:, -1] * pull[:, 0]).sum(-1) > 2 * TUNING.smallest_gain * products[:, 0, 0]


def responses(correction: Correction, psi: Tensor, windows: Windows, directions: Tensor) -> Tensor:
    """As `member_errors`: first the errors at `psi`, `(experiment, 1, k)`, then their slope along each direction."""
    nudge = 1e-6 if psi.dtype == torch.float64 else 1e-3
    errors = member_errors(correction, windows, torch.cat([psi, psi + nudge * directions], 1))
    errors[:, 1:].sub_(errors[:, :1]).div_(nudge)
    return errors


def gauss_newton_step(correction: Correction, psi: Tensor, windows: Windows, directions: Tensor) -> Step:
    """`psi` is `(experiment, 1, k)` and `directions` `(experiment, member, k)`."""
    probes = responses(correction, psi, windows, directions)
    before, last = mismatches(probes[:, 0]), mismatches(probes[:, 0, -1])
    rows = precise(probes.flatten(2))
    steps, tried = _damped_steps((rows @ rows.mT).numpy(force=True))
    after, own = before.copy(), np.flatnonzero(tried)
    if not len(own):
        return Step(psi, before, after, last, tried)
    windows = windows.select(own)
    trials = psi[own] - psi.new_tensor(steps[own]) @ directions[own]
    trials = correction.project(trials, windows.replay.latest_parameters)
    outcomes = member_errors(correction, windows, trials)
    overall, ends = mismatches(outcomes, 2), mismatches(outcomes[:, :, -1], 2)
    chosen, better = overall.argmin(1), np.flatnonzero(overall.min(1) < before[own])
    psi, picked = psi.clone(), (better, chosen[better])
    psi[own[better], 0], after[own[better]], last[own[better]] = trials[picked], overall[picked], ends[picked]
    return Step(psi, before, after, last, tried)


def with_fitted_base(correction: Correction, psi: Tensor, windows: Windows) -> Tensor:
    """ψ with the scheme's coefficients fitted on their own, which needs no gradients of the solver."""
    count, psi, own = len(correction.coefficient_names()), psi.clone(), np.arange(len(psi))
    directions = torch.eye(count, psi.shape[-1], dtype=psi.dtype, device=psi.device)
    directions = directions * correction.scales(windows.replay.latest_parameters, psi)
    for _ in range(TUNING.most_steps if count else 0):
        step = gauss_newton_step(correction, psi[own], windows.select(own), directions[own])
        psi[own], own = step.psi, own[step.after < step.before]
        if not len(own):
            break
    return psi

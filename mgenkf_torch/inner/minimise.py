"""Quasi-Newton descent. On a few hundred weights it needs a small share of Adam's rollouts.

Each experiment of a batch has its own line search. Masks take the place of branches, so nothing waits for the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From points `(experiment, 1, k)` to values `(experiment, 1, 1)` and gradients."""

_FIRST_STEP = 0.02


def minimise(
    objective: Objective, point: Tensor, evaluations: int, factor: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """The best points that backtracking L-BFGS finds.

    `factor` holds the inverse Cholesky factors of first Hessians, and where they can be used.
    """
    value, gradient = objective(point)
    length, scale = torch.ones_like(value), _FIRST_STEP / (gradient @ gradient.mT).sqrt()
    # Each step taken and the change in gradient that it brought, scaled to a product of 1; zero for a step refused.
    steps = changes = point[:, :0]
    for _ in range(evaluations - 1):
        direction = -_times_inverse_hessian(gradient, steps, changes, scale, factor)
        slope = gradient @ direction.mT
        trial = torch.where(slope < 0, point + length * direction, point)
        trial_value, trial_gradient = objective(trial)
        taken = (slope < 0) & (trial_value <= value + 1e-4 * length * slope)
        step, change = trial - point, trial_gradient - gradient
        curved = taken & ((curvature := step @ change.mT) > 1e-12)
        steps = torch.cat([steps, torch.where(curved, step * curvature.rsqrt(), 0)], 1)
        changes = torch.cat([changes, torch.where(curved, change * curvature.rsqrt(), 0)], 1)
        point, value = trial.where(taken, point), trial_value.where(taken, value)
        gradient, length = trial_gradient.where(taken, gradient), torch.where(taken, 4 * length, 0.3 * length)
        scale = scale.where(steps.flatten(1).any(1)[:, None, None], _FIRST_STEP / (gradient @ gradient.mT).sqrt())
        scale, length = torch.where(curved, curvature / (change @ change.mT), scale), length.clamp(max=1)
    return point


def _times_inverse_hessian(
    gradient: Tensor, steps: Tensor, changes: Tensor, scale: Tensor, factor: tuple[Tensor, Tensor] | None
) -> Tensor:
    """The two loops of L-BFGS are two triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
    overlaps = steps @ changes.mT
    shares = torch.linalg.solve_triangular(overlaps, steps @ gradient.mT, upper=True, unitriangular=True)
    gradient = gradient - shares.mT @ changes
    direction = gradient * scale
    if factor is not None:
        direction = torch.where(factor[1], gradient @ factor[0].mT @ factor[0], direction)
    rest = torch.linalg.solve_triangular(overlaps.mT, shares - changes @ direction.mT, upper=False, unitriangular=True)
    return direction + rest.mT @ steps

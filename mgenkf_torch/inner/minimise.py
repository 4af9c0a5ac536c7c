"""Quasi-Newton descent. On a few hundred weights it needs a small share of Adam's rollouts."""

from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]

_FIRST_STEP = 0.02


def _direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor]], factor: Tensor | None) -> Tensor:
    """The L-BFGS recursion, over pairs of a step and the change in gradient that it brought."""
    shares = []
    for step, change in reversed(pairs):
        shares.append(float(step @ gradient))
        gradient = torch.add(gradient, change, alpha=-shares[-1])
    if factor is not None:
        direction = torch.cholesky_solve(gradient.unsqueeze(1), factor).squeeze(1)
    elif pairs:
        direction = gradient / (pairs[-1][1] @ pairs[-1][1])
    else:
        direction = gradient * (_FIRST_STEP / gradient.norm())
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction = torch.add(direction, step, alpha=share - float(change @ direction))
    return -direction


def minimise(objective: Objective, point: Tensor, evaluations: int, factor: Tensor | None = None) -> Tensor:
    """The best point that backtracking L-BFGS finds. `factor` is the Cholesky factor of a first Hessian."""
    value, gradient = objective(point)
    pairs: list[tuple[Tensor, Tensor]] = []
    length, direction = 1.0, _direction(gradient, pairs, factor)
    for _ in range(evaluations - 1):
        slope = float(gradient @ direction)
        if not slope < 0:
            break
        trial = point + length * direction
        trial_value, trial_gradient = objective(trial)
        if not trial_value <= value + 1e-4 * length * slope:
            length *= 0.3
            continue
        step, change = trial - point, trial_gradient - gradient
        if (curvature := float(step @ change)) > 1e-12:
            pairs.append((step / curvature**0.5, change / curvature**0.5))
        point, value, gradient = trial, trial_value, trial_gradient
        length, direction = min(1.0, 4 * length), _direction(gradient, pairs, factor)
    return point

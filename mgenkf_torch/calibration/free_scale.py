"""Finds a law that the model uses only as a factor of other unknowns, and holds its level.

In T(t)·G(u), doubling T and halving G changes nothing. The posterior is then a curved ridge, which no normal
distribution follows: the members fall off it, their slopes mislead the smoother, and it does not settle.
"""

import contextlib
import copy
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.parameters import Parameter

# The logarithms of the factors that find the slopes and that test a guess, and what may then be left of the change.
_SMALL, _LARGE, _LEFT = 0.02, 0.5, 1e-3


def _can_scale(prior: Any) -> bool:
    return prior.scale_is_free if isinstance(prior, Law) else not (isinstance(prior, Parameter) and not prior.std)


def _scaled_runs(calibration: Calibration, names: Sequence[str], logarithms: Tensor) -> tuple[Tensor, Tensor | None]:
    """The readings and last states of one member, with each unknown times a factor, `(run, unknown)`."""
    space: Any = copy.copy(calibration.space)

    def named(theta: Tensor, grid: Any) -> dict[str, Any]:
        values: dict[str, Any] = calibration.space.named(theta, grid)
        for name, factors in zip(names, logarithms.exp().split(1, -1), strict=True):
            law = calibration.space.laws.get(name)
            values[name] = law.scaled(values[name], factors) if law else values[name] * factors
        return values

    # At the priors' centre a law may be zero, and hide what it multiplies.
    space.named, member = named, calibration.prior.mean(0).lerp(calibration.prior[0], 0.5)
    runner, count = calibration.ensemble.in_process(space), len(logarithms)
    outcome = runner(member.expand(count, -1), [calibration.experiment] * count)
    return calibration.record.whiten(outcome.predicted), outcome.state


def _is_factor(calibration: Calibration, names: Sequence[str], slopes: Tensor, column: int) -> bool:
    """Whether raising this unknown is undone by lowering others."""
    own = torch.eye(len(names)).to(slopes)[column]
    powers = (slopes[column] @ torch.linalg.pinv(slopes * (1 - own)[:, None], rtol=1e-9)).round()
    if (
        not powers.any()
        or (powers < 0).any()
        or (slopes[column] - powers @ slopes).norm() > _SMALL * slopes[column].norm()
    ):
        return False
    runs = _scaled_runs(calibration, names, _LARGE * torch.stack([0 * own, own, own - powers]))
    return all(
        bool((each[2] - each[0]).norm() < _LEFT * (each[1] - each[0]).norm()) for each in runs if each is not None
    )


@torch.no_grad()
def hold_free_scales(calibration: Calibration) -> None:
    """Changes the calibration's laws in place. It takes two runs of the ensemble's model for each unknown."""
    space = calibration.space
    names = [name for name, prior in space.priors.items() if _can_scale(prior)]
    candidates = [name for name, law in space.laws.items() if name in names and law.can_hold_level]
    if len(names) < 2 or not candidates:
        return
    with contextlib.suppress(DivergenceError), warnings.catch_warnings(action="ignore"):
        steps = _SMALL * torch.eye(len(names)).to(calibration.prior)
        raised, lowered = _scaled_runs(calibration, names, torch.cat([steps, -steps]))[0].chunk(2)
        slopes = raised - lowered
        for name in sorted(candidates, key=lambda name: not space.laws[name].form.positive):
            if slopes.isfinite().all() and _is_factor(calibration, names, slopes, names.index(name)):
                space.laws[name].hold_level()
                slopes[names.index(name)] = 0

"""The posterior of a few numbers without the assumption that it is normal, from a quadratic fit to the last runs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mgenkf_torch.randomness import Stream

SAMPLES = 1000
_DRAWS, _ROUNDS, _WIDENING = 20_000, 3, 1.6
# The fit needs twice as many members as terms, and may miss a member's readings by this many stds in all.
_MEMBERS_PER_TERM, _LARGEST_MISS = 2, 0.7
_FEWEST_EFFECTIVE = 300


def _fitted(inputs: Tensor, misfits: Tensor) -> tuple[float, Callable[[Tensor], Tensor]]:
    """How well a quadratic in the `inputs` gives the members' `misfits`, and its χ² for other inputs."""
    mean, (rows, columns) = inputs.mean(0), torch.triu_indices(*[inputs.shape[1] + 1] * 2)
    standard = torch.linalg.inv(torch.linalg.qr(inputs - mean).R) * len(inputs) ** 0.5

    def terms(given: Tensor) -> Tensor:
        linear = torch.nn.functional.pad((given - mean) @ standard, (1, 0), value=1.0)
        return linear[:, rows] * linear[:, columns]

    coefficients = torch.linalg.pinv(terms(inputs)) @ misfits
    miss = (terms(inputs) @ coefficients - misfits).norm() / math.sqrt(len(inputs) - len(rows))
    root = torch.linalg.qr(coefficients.T).R.T
    return float(miss), lambda given: (terms(given) @ root).square().sum(-1)


def _directions(values: Tensor) -> Tensor:
    """An orthonormal basis of the members' linear variation."""
    return torch.linalg.svd(values - values.mean(0), full_matrices=False).U


def corrected_share(values: Tensor, misfits: Tensor, bias: Tensor) -> float:
    """How much of the slope of the `misfits` is that of the `bias`, in the worst direction."""
    basis = _directions(values)
    slopes = basis.T @ misfits
    # Directions that the readings hardly see are held by the prior, whatever their slopes.
    information = slopes @ slopes.T + len(values) / 4 * torch.eye(len(slopes)).to(slopes)
    relative = torch.linalg.solve_triangular(torch.linalg.cholesky(information), basis.T @ bias, upper=False)
    return float(torch.linalg.matrix_norm(relative, 2))


def trusted_curvature(values: Tensor, misfits: Tensor, slope_error: float) -> Tensor:
    """The `misfits` with less of their bend: a coarse model whose slopes were wrong has its curvature wrong too."""
    basis = _directions(values)
    return misfits.lerp(misfits.mean(0) + basis @ (basis.T @ misfits), min(slope_error, 1.0))


def reweighted(
    members: Tensor, misfits: Tensor, values: Callable[[Tensor], Tensor], prior: Tensor, stream: Stream
) -> Tensor | None:
    """`SAMPLES` rows of θ by importance sampling, or `None` where no quadratic fits the members' whitened `misfits`."""
    count, width = members.shape
    if _MEMBERS_PER_TERM * math.comb(width + 2, 2) > count or not prior.std(0).all():
        return None
    # A model may be simpler in the values, or in their scores.
    forms: tuple[Callable[[Tensor], Tensor], ...] = (values, torch.clone)
    usable = (
        form
        for form in forms
        if torch.linalg.matrix_rank(torch.corrcoef(form(members).T).nan_to_num().reshape(width, -1)) == width
    )
    fits = [(*_fitted(form(members), misfits), form) for form in usable]
    if not fits:
        return None
    miss, chi_square, form = min(fits, key=lambda fit: fit[0])
    if not miss < _LARGEST_MISS:
        return None
    draws, weights = members, members.new_full((count,), 1 / count)
    to_standard = torch.linalg.inv(torch.linalg.cholesky(prior.T.cov().reshape(width, -1))).T
    for _ in range(_ROUNDS):
        mean, white = weights @ draws, stream.normal(_DRAWS, width)
        root = torch.linalg.qr((draws - mean) * weights.sqrt()[:, None]).R
        draws = mean + _WIDENING * white @ root
        cost = (
            chi_square(form(draws)) + ((draws - prior.mean(0)) @ to_standard).square().sum(-1) - white.square().sum(-1)
        )
        weights = (-cost / 2).nan_to_num(-math.inf).softmax(0)
    if not 1 / weights.square().sum() > _FEWEST_EFFECTIVE:
        return None
    # Evenly through the weights, in the order of the widest direction, which leaves little sampling error.
    order = white[:, 0].argsort()
    chosen = torch.searchsorted(weights[order].cumsum(0), (torch.arange(SAMPLES).to(weights) + 0.5) / SAMPLES)
    return draws[order[chosen].sort().values]

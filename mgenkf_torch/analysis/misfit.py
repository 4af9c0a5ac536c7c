"""Tells a model's misfit from the sensors' noise, and finds what it adds to the doubt of the unknowns.

Noise is new in each reading, while a misfit lasts from one to the next. What lasts does not average out, so however
many readings show it, it counts as a single error, of which the unknowns may have absorbed more than is left to see.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

Array = Any
"""A tensor, or on a CPU a NumPy array, which takes a third of the time for so few numbers."""

SPANS = (1, 4, 16, 64)
"""The readings that each running mean of a sensor's residuals remembers."""


def first_sums(zero: Tensor) -> dict[str, Array]:
    """For `Misfit.seen`, from a `zero` of shape `(*batch, 1, 1)`."""
    rates = zero.new_tensor([[1 / span] for span in SPANS])
    return dict.fromkeys(("means", "products", "squares", "jitter", "count"), zero) | {"rates": rates}


class Doubt(NamedTuple):
    """A `covariance` to be added along the orthonormal mixtures of the members that are the columns of `basis`.

    Its unit is the members' own variance along each.
    """

    basis: Tensor
    covariance: Tensor

    def variance(self, members: Tensor) -> Tensor:
        """What it adds to each entry of `(..., member, entry)`, without what follows the unknowns only by chance."""
        (count, rank), anomalies = self.basis.shape[-2:], members - members.mean(-2, keepdim=True)
        slopes = self.basis.mT @ anomalies
        rest = anomalies.square().sum(-2, keepdim=True) - slopes.square().sum(-2, keepdim=True)
        chance = rest / max(1, count - 1 - rank) * self.covariance.diagonal(0, -2, -1).sum(-1)[..., None, None]
        return ((slopes * (self.covariance @ slopes)).sum(-2, keepdim=True) - chance).clamp(min=0) / (count - 1)

    def stretch(self) -> Tensor:
        """Times the members' anomalies, what must be added to the members for them to carry it."""
        values, vectors = torch.linalg.eigh(self.covariance)
        mixtures = self.basis @ vectors
        return (mixtures * ((1 + values.clamp(min=0)).sqrt() - 1).unsqueeze(-2)) @ mixtures.mT


def standardised(theta: Tensor, prior: Tensor) -> Tensor:
    """In coordinates in which the `prior` members are standard normal."""
    mean, anomalies = prior.mean(-2, keepdim=True), prior - prior.mean(-2, keepdim=True)
    # A fixed parameter's anomalies are only rounding error.
    sizes = anomalies.norm(dim=-2, keepdim=True).where((prior != prior[..., :1, :]).any(-2, keepdim=True), torch.inf)
    _, values, axes = torch.linalg.svd(anomalies / sizes, full_matrices=False)
    # The faintest modes of a smooth field would magnify what a localised update adds to it.
    values = values.where(values > 1e-3 * values[..., :1], torch.inf)
    return ((theta - mean) / sizes) @ axes.mT / values.unsqueeze(-2) * (prior.shape[-2] - 1) ** 0.5


@dataclass(kw_only=True)
class Misfit:
    """Residuals are in units of their error, and sums over them are `(*batch, 1, 1)`."""

    threshold: float = 2.5
    """The standard deviations that chance allows."""
    absorbed: float = 16.0
    """The χ² that the unknowns together may have taken up, for each unit of it that lasts in the residuals."""

    @staticmethod
    def seen(sums: dict[str, Array], residuals: Array, present: Array, kept: float = 1.0) -> tuple[dict, Array]:
        """The `sums` after one more row of `residuals`, `(*batch, 1, sensor)`, and each one's part in the misfit.

        The product of a residual with a mean of earlier ones averages to zero for noise of any size, and to its square
        for a misfit. `kept` is the weight that is left to the earlier rows.
        """
        means = sums["means"] * present
        products, steps = means * residuals, residuals - means
        return {
            "rates": sums["rates"],
            "means": sums["means"] + sums["rates"] * steps,
            "products": kept * sums["products"] + products.sum(-1, keepdims=True),
            "squares": kept**2 * sums["squares"] + (means * means).sum(-1, keepdims=True),
            "jitter": kept * sums["jitter"] + (steps[..., :1, :] ** 2).sum(-1, keepdims=True) / 2,
            "count": kept * sums["count"] + present.sum(-1, keepdims=True),
        }, products.mean(-2, keepdims=True)

    def lasting(self, sums: dict[str, Array]) -> Tensor:
        """The χ² that lasts, beyond what chance allows."""
        products, squares, jitter, count = (
            torch.as_tensor(sums[name]) for name in ("products", "squares", "jitter", "count")
        )
        noise = (jitter / count.clamp(min=1)).clamp(min=1)
        return (products - self.threshold * (noise * squares).sqrt()).amax(-2, keepdim=True).clamp(min=0)

    def doubt(self, scores: Tensor, lasting: Tensor | float, scatter: float = 0.0) -> Doubt:
        """For members whose `scores` are standard normal in the prior. `scatter` is the noise's variance beyond 1.

        It gives the mean square error of their mean under the posterior that readings with so much more error would
        have led to. So what the readings never told stays as the prior has it.
        """
        mean, identity = scores.mean(-2, keepdim=True), torch.diag(scores.new_ones(min(scores.shape[-2:])))
        basis, root = torch.linalg.qr((scores - mean) / (scores.shape[-2] - 1) ** 0.5)
        left = root @ root.mT
        unknowns = (scores != 0).any(-2, keepdim=True).sum(-1, keepdim=True).clamp(max=scores.shape[-2] - 1)
        informed = (unknowns - root.square().sum((-2, -1), keepdim=True)).clamp(min=1)
        excess = scatter + self.absorbed * lasting / informed
        gain = excess * torch.linalg.inv_ex(identity + excess * left)[0]
        shift = gain @ root @ mean.mT
        return Doubt(basis, gain @ (identity - left) + shift @ shift.mT)

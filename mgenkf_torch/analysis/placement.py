"""Chooses the nodes at which the fine run says most about the correction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch.errors import require_count

# Keeps the fit solvable while there are fewer sensors than modes.
_RIDGE = 1e-3


@dataclass(frozen=True)
class GreedySensors:
    """`count` surrogate sensors, chosen by greedy variance reduction and chosen again as the run goes."""

    count: int

    def __post_init__(self) -> None:
        require_count("count", self.count)


def greedy_entries(responses: Tensor, mismatch: Tensor, count: int) -> Tensor:
    """`(experiment, count)`. The choice is small and sequential, and needs float64, so it is made on the host."""
    pairs = zip(responses.cpu().double(), mismatch.cpu().double(), strict=True)
    return torch.tensor([_chosen(*pair, count) for pair in pairs], device=mismatch.device)


def _chosen(responses: Tensor, mismatch: Tensor, count: int) -> list[int]:
    """Add, one by one, the entry that most lowers the expected error over the whole field of a fit to the chosen ones.

    `responses` is `(member, sample, entry)`: how perturbations of ψ change the field. `mismatch` is
    `(sample, entry)`. The error has two parts: the variance that the chosen entries leave, and the
    offset from the fit to all entries, which arises because no correction is exact.
    """
    samples, entries = mismatch.shape
    _, strengths, modes = torch.linalg.svd(responses.flatten(1).nan_to_num(0, 0, 0), full_matrices=False)
    # Of one field, the sensors can fix no more modes than they are many.
    kept = max(1, min(count, int((strengths > 1e-6 * strengths[0]).sum())))
    modes = modes[:kept].reshape(kept, samples, entries).permute(2, 0, 1)
    mismatch = mismatch.nan_to_num(0, 0, 0)
    informations, pulls = modes @ modes.mT, modes @ mismatch.T.unsqueeze(-1)
    full_fit = pulls.sum(0)
    noise = ((mismatch.square().sum() - full_fit.square().sum()) / mismatch.numel()).clamp(min=1e-300)
    identity = torch.eye(kept, dtype=modes.dtype)
    information, pull = identity * (_RIDGE / entries), torch.zeros_like(full_fit)
    chosen: list[int] = []
    for _ in range(min(count, entries)):
        targets = torch.cat([pull + pulls, identity.expand(entries, -1, -1)], -1)
        solved = torch.linalg.solve(information + informations, targets)
        offset, variance = solved[..., :1] - full_fit, solved[..., 1:].diagonal(0, -2, -1).sum(-1)
        error = offset.square().sum((-2, -1)) + noise * variance
        error[chosen] = torch.inf
        chosen.append(int(error.argmin()))
        information, pull = information + informations[chosen[-1]], pull + pulls[chosen[-1]]
    return sorted(chosen)

"""Spares the members a run after a short step: their own slopes tell what it would give."""

import torch
from torch import Tensor

from mgenkf_torch.devices import moved


class Carrying:
    """Takes anything that the members who `ran` gave, `(member, ...)`, to what other `members` would give."""

    def __init__(self, ran: Tensor, members: Tensor) -> None:
        anomalies = ran - ran.mean(0)
        # A fixed parameter's anomalies are only rounding error.
        sizes = anomalies.norm(dim=0).where((ran != ran[0]).any(0), torch.inf)
        scaled, wanted = anomalies / sizes, (members - ran.mean(0)) / sizes
        self._nearest = torch.cdist(wanted, scaled).argmin(1)
        inverse = torch.linalg.pinv(scaled @ scaled.T, rtol=1e-11, hermitian=True)
        self._step = (wanted - scaled[self._nearest]) @ scaled.T @ inverse

    def __call__(self, given: Tensor) -> Tensor:
        way = torch.tensordot(moved(self._step, given), given - given.mean(0), 1)
        return given[self._nearest.to(given.device)] + way

"""The gross-error check."""

from dataclasses import dataclass, replace

import torch

from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass
class Screening(Stage):
    """Rejects values that are further from the forecast than `limit` times their expected distance."""

    limit: float

    def start(self) -> None:
        self.memory["rejected_readings"] = self.setup.zero[..., 0, 0].long()

    def before_analysis(self, cycle: OpenCycle) -> None:
        reading, predicted = cycle.reading, cycle.predicted.detach()
        distance = (reading.values - predicted.mean(-2, keepdim=True)).abs() * reading.weights
        kept = distance <= self.limit * (1 + predicted.var(-2, keepdim=True) * reading.weights.square()).sqrt()
        root = reading.correlation_root
        if root is not None:
            identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
            root = torch.linalg.cholesky(torch.where(kept & kept.mT, root @ root.mT, identity))
        values, weights = reading.values * kept, reading.weights * kept
        cycle.reading = replace(reading, values=values, weights=weights, correlation_root=root)
        rejected = (reading.present - cycle.reading.present)[..., 0, 0]
        self.memory["rejected_readings"] = self.memory["rejected_readings"] + rejected

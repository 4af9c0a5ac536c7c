"""Noise that stands for a model's error, sized by the sensors."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.regression import sensitivity
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Stream

CELLS = 2.5
"""Its correlation length."""
# Of a variable's own variation, where no sensor says what counts as small.
_UNREAD_SHARE = 0.05


class ModelNoise:
    def __init__(self, space: Space, stream: Stream) -> None:
        self._space, self._stream, self._draw = space, stream, FieldNoise(space, CELLS * space.cell_size)

    def _units(self, ensemble: Tensor, reading: Reading) -> Tensor:
        """Each variable's best sensor's std, or else a share of its variation, `(*batch, 1, variable)`."""
        space, sensors = self._space, reading.sensors
        read = sensors.numbers_on(space) if sensors.direct else np.full(len(sensors), -1)
        # A velocity's components share a unit.
        shared = space.dimensions if space.constrained else 1
        owners = np.arange(len(space.layout))
        reads = np.maximum(read, np.where(read < 0, -1, shared - 1)) == np.maximum(owners, shared - 1)[:, None]
        weights = (reading.weights * reading.weights.new_tensor(reads)).amax(-1).unsqueeze(-2)
        if reads[: sum(not each.derived for each in space.layout)].any(1).all() and len(space.layout) <= shared:
            return torch.where(weights > 0, 1 / weights, 0)
        variation = space.per_variable(ensemble.detach(), lambda part: part.flatten(-2).std(-1, keepdim=True))
        return torch.where(weights > 0, 1 / weights, _UNREAD_SHARE * variation)

    def __call__(self, ensemble: Tensor, parameters: Tensor, reading: Reading, level: Tensor) -> Tensor:
        members = ensemble.shape[-2]
        noise = self._draw(self._stream, members)
        if 0 < parameters.shape[-1] < members / 2:
            # Chance correlation with the noise would look like information, and shrink their spread to nothing.
            anomalies = (parameters - parameters.mean(-2, keepdim=True)).detach()
            noise = noise - anomalies @ sensitivity(anomalies, noise)
        return noise * self._space.per_entry(level * self._units(ensemble, reading))

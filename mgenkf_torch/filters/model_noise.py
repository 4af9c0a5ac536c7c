"""Noise that stands for a model's error, sized by the sensors."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.regression import sensitivity
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Stream

_CORRELATED_CELLS = 2.5
# Of a variable's own variation, where no sensor says what counts as small.
_UNREAD_SHARE = 0.05


class ModelNoise:
    def __init__(self, space: Space, stream: Stream) -> None:
        self._space, self._stream, self._draw = space, stream, FieldNoise(space, _CORRELATED_CELLS * space.cell_size)
        self._known: tuple[Sensors, Tensor] | None = None

    def _readers(self, sensors: Sensors, like: Tensor) -> Tensor:
        """`(variable, sensor)`: whether the sensor reads in the variable's unit."""
        if self._known is None or self._known[0] is not sensors:
            # A velocity's components share a unit.
            last_shared = self._space.dimensions - 1 if self._space.constrained else 0
            units, read = (
                np.maximum(each, last_shared)
                for each in (np.arange(len(self._space.layout)), sensors.numbers_on(self._space))
            )
            self._known = sensors, like.new_tensor((read == units[:, None]) & sensors.direct)
        return self._known[1]

    def _units(self, ensemble: Tensor, reading: Reading) -> Tensor:
        """Each variable's best sensor's std, or else a share of its variation, `(*batch, 1, variable)`."""
        weights = (reading.weights * self._readers(reading.sensors, ensemble)).amax(-1).unsqueeze(-2)
        if weights.is_cpu and weights.all():
            return weights.reciprocal()
        variation = self._space.per_variable(ensemble.detach(), lambda part: part.flatten(-2).std(-1, keepdim=True))
        return torch.where(weights > 0, 1 / weights, _UNREAD_SHARE * variation)

    def __call__(self, ensemble: Tensor, parameters: Tensor, reading: Reading, level: Tensor) -> Tensor:
        members = ensemble.shape[-2]
        noise = self._draw(self._stream, members)
        if 0 < parameters.shape[-1] < members / 2:
            # Chance correlation with the noise would look like information, and shrink their spread to nothing.
            anomalies = (parameters - parameters.mean(-2, keepdim=True)).detach()
            noise = noise - anomalies @ sensitivity(anomalies, noise)
        return noise * self._space.per_entry(level * self._units(ensemble, reading))

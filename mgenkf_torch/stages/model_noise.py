"""Noise that stands for a model's error, sized by the sensors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mgenkf_torch.analysis.regression import sensitivity
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.stages.base import OpenCycle, Stage


@dataclass(kw_only=True)
class ModelNoise(Stage):
    """Adds noise of the level that the innovations call for."""

    correlated_cells: float = 2.5
    unread_share: float = 0.05
    """Of a variable's own variation, where no sensor says what counts as small."""

    def start(self) -> None:
        space = self.setup.space
        borne = [float(not each.delicate) for each in space.layout if not each.derived]
        self._draw = FieldNoise(space, self.correlated_cells * space.cell_size, borne)
        self._known: tuple[Sensors, Tensor] | None = None

    def _readers(self, sensors: Sensors, like: Tensor) -> Tensor:
        """`(variable, sensor)`: whether the sensor reads in the variable's unit."""
        if self._known is None or self._known[0] is not sensors:
            units = self.setup.space.units
            read = units[sensors.numbers_on(self.setup.space)]
            self._known = sensors, like.new_tensor((read == units[:, None]) & sensors.direct)
        return self._known[1]

    def _units(self, ensemble: Tensor, reading: Reading) -> Tensor:
        """Each variable's best sensor's std, or else a share of its variation, `(*batch, 1, variable)`."""
        weights = (reading.weights * self._readers(reading.sensors, ensemble)).amax(-1).unsqueeze(-2)
        if weights.is_cpu and weights.all():
            return weights.reciprocal()
        variation = self.setup.space.per_variable(ensemble.detach(), lambda part: part.flatten(-2).std(-1, True, True))
        return torch.where(weights > 0, 1 / weights, self.unread_share * variation)

    def after_analysis(self, cycle: OpenCycle) -> None:
        members, parameters = cycle.ensemble.shape[-2], self.setup.parameters.numbers(cycle.theta)
        draws = self.setup.stream("model noise").normal(members, self._draw.draws)
        if cycle.noise.is_cpu and not cycle.noise.any():
            return
        noise = self._draw.shaped(draws)
        if 0 < parameters.shape[-1] < members / 2:
            # Chance correlation with the noise would look like information, and shrink their spread to nothing.
            anomalies = (parameters - parameters.mean(-2, keepdim=True)).detach()
            noise = noise - anomalies @ sensitivity(anomalies, noise)
        sizes = cycle.noise * self._units(cycle.prior, cycle.reading)
        cycle.ensemble = cycle.ensemble + noise * self.setup.space.per_entry(sizes)

"""The rules for the settings that were left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mgenkf_torch.analysis.taper import mean_in_sight
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.inner.base import InnerMethod
from mgenkf_torch.inner.gradient import Gradient
from mgenkf_torch.inner.iterated import Iterated
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors

COSTLY_ITERATED: dict[str, Any] = {"horizon": 2, "replay": 8}
COSTLY_GRADIENT: dict[str, Any] = {"horizon": 2, "replay": 16, "probes": 0, "tolerance": 0.002, "through_solver": False}


def member_count(costly: bool, runs_programs: bool, dimensions: int) -> int:
    return 100 if not costly else 32 if runs_programs or dimensions > 2 else 64


def inner_method(correction: Correction) -> InnerMethod | None:
    """A correction that has been trained stays as it is."""
    weights, model = correction.flat_weights().detach(), correction.model
    if weights.any() and not correction.untrained(weights):
        return None
    if len(weights) > len(correction.coefficient_names()) and model.differentiable:
        return Gradient(**COSTLY_GRADIENT) if model.costly else Gradient()
    return Iterated(**COSTLY_ITERATED) if model.costly else Iterated()


@dataclass(frozen=True, kw_only=True)
class SamplingError:
    """How much localisation and relaxation an ensemble of a given size needs."""

    readings_per_member: float = 0.5
    """The most that one analysis should see."""
    relaxation: float = 0.3
    """With that many or more. It falls with the square of their count."""
    sensor_spacings: float = 3.2
    fewest_cells: float = 24
    """The half-width in a closed, chaotic domain, where distant sensors mislead until the state is found."""

    def half_width(self, space: Space, sensors: Sensors, members: int, chaotic: bool, needed: bool) -> float | None:
        widths = [self._uncrowded(space, sensors, members)] if needed or len(sensors) > members else []
        spacing = (space.lengths.prod() / len(np.unique(sensors.positions, axis=0))) ** (1 / space.dimensions)
        near = max(self.sensor_spacings * spacing, self.fewest_cells * space.cell_size)
        if chaotic and all(space.periodic) and near < space.lengths.max() / 2:
            widths.append(float(near))
        return min(widths, default=None)

    def _uncrowded(self, space: Space, sensors: Sensors, members: int) -> float:
        narrow, wide = space.cell_size, 2 * float(space.lengths.max())
        for _ in range(12):
            middle = np.sqrt(narrow * wide)
            crowded = mean_in_sight(space, sensors.positions, middle) > self.readings_per_member * members
            narrow, wide = (narrow, middle) if crowded else (middle, wide)
        return float(narrow)

    def relaxation_for(self, sensors: Sensors, members: int) -> float:
        # Less than a twentieth is not worth its cost.
        return round(self.relaxation * min(1.0, len(sensors) / (self.readings_per_member * members)) ** 2, 1)

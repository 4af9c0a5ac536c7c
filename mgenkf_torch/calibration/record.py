"""All the readings of a calibration, as one vector."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import precise
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.observations.levels import can_read
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.source import correlation_root, weights_like


class Record:
    """The readings from `first` to `last` that a run from `origin` can give.

    A prediction is `(..., time, sensor)`, with the held-out sensors last.
    """

    def __init__(
        self,
        observations: Observations,
        like: Tensor,
        first: float = -np.inf,
        last: float = np.inf,
        origin: float = -np.inf,
    ) -> None:
        self.observations, slack = observations, 4 * clock_rounding(observations.times)
        self.parts = [each for each in (observations, observations.held_out) if each is not None]
        self.sensors = [each.sensors for each in self.parts]
        self.rows = (observations.times >= first - slack) & (observations.times <= last + slack)
        self.rows &= np.array([can_read(origin, time, self.sensors, ()) for time in observations.times.tolist()])
        self.times, self.window = observations.times[self.rows], observations.sensors.window or 0.0
        values, self.assimilated = observations.values[self.rows], len(observations.sensors)
        self.present = present = ~np.isnan(values)
        require(present.any(), f"no reading lies between t = {first:g} and {last:g}; check the start and end times")
        self.shape = len(self.times), sum(len(each.sensors) for each in self.parts)
        self.positions = observations.sensors.positions[np.nonzero(present)[1]]
        self.can_localise = observations.sensors.located and observations.correlation is None
        self.widest_box = 0.0 if observations.sensors.extents is None else float(observations.sensors.extents.max())
        self._present = torch.as_tensor(np.flatnonzero(present), device=like.device)
        self._weights = weights_like(np.where(present, observations.std[self.rows], np.inf), like)
        roots = [correlation_root(observations.correlation, row, like) for row in present]
        self._roots = None if observations.correlation is None else torch.stack(roots)  # type: ignore[arg-type]
        self.values = self.whiten(like.new_tensor(np.nan_to_num(values)))

    def whiten(self, predicted: Tensor) -> Tensor:
        """The assimilated readings that are present, `(..., reading)`, in units of their error."""
        scaled = (precise(predicted[..., : self.assimilated]) * self._weights).masked_fill(self._weights == 0, 0)
        if self._roots is not None:
            scaled = torch.linalg.solve_triangular(self._roots, scaled.unsqueeze(-1), upper=False).squeeze(-1)
        return scaled.flatten(-2)[..., self._present]

    def finite(self, predicted: Tensor) -> Tensor:
        """For each member. What it predicts for a missing reading does not matter."""
        return self.whiten(predicted).isfinite().all(-1)

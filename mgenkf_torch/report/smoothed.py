"""Records past states once the smoother is done with them."""

from typing import Any

from torch import Tensor

from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.report.moments import moments
from mgenkf_torch.stages.base import PastState

Rows = list[tuple[float, dict[str, Tensor] | None]]


class SmoothedRows:
    """Rows of the tables `smoothed` (every reading) and `smoothed_snapshot` (fields)."""

    def __init__(self, lag: int, grids: dict[str, Space], truth_on: dict[str, LinearMap]) -> None:
        self._lag, self._grids, self._truth_on = lag, grids, truth_on
        self.waiting: list[Any] = []
        """For each state still in the window: its time, its truth, and whether it is a snapshot."""

    def add(self, past: list[PastState], truth: Tensor | None, snapshot: bool) -> dict[str, Rows]:
        self.waiting = [*self.waiting, (past[-1].time, truth, snapshot)]
        done, self.waiting = self.waiting[: -self._lag], self.waiting[-self._lag :]
        return self._rows(past, done)

    def unfinished(self, past: list[PastState]) -> dict[str, Rows]:
        """The last states, which have seen fewer than `lag` later readings."""
        return self._rows(past, self.waiting)

    def _rows(self, past: list[PastState], wanted: list[Any]) -> dict[str, Rows]:
        states, rows = {each.time: each for each in past}, dict[str, Rows](smoothed=[], smoothed_snapshot=[])
        for time, truth, snapshot in (each for each in wanted if each[0] in states):
            mean, variance = moments(states[time].ensemble)
            fine = states[time].fine
            estimates = {"coarse": mean} | ({} if fine is None else {"fine": fine.squeeze(-2)})
            scores = {"smoothed_spread": variance[..., : self._grids["coarse"].evolved].mean(-1).sqrt()}
            for level, resample in self._truth_on.items():
                error = (estimates[level] - resample(truth).squeeze(-2))[..., : self._grids[level].evolved]
                scores[f"smoothed_rmse_{level}"] = rms(error)
            fields = {"smoothed_ensemble_mean": mean, "smoothed_ensemble_spread": variance.sqrt()}
            fields |= {} if fine is None else {"smoothed_fine_state": estimates["fine"]}
            rows["smoothed"].append((time, scores))
            rows["smoothed_snapshot"].append((time, fields if snapshot else None))
        return rows

"""Reduces a filter's cycles to the few numbers worth keeping."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.filters.cycle import Cycle
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.interpolation import SparseMap, interpolation

Table = dict[str, np.ndarray]
"""Columns whose first axis follows the column `time`; the batch axes come next."""

_NUMBERS_PER_CHUNK = 1 << 19


def _mean_and_variance(members: Tensor) -> tuple[Tensor, Tensor]:
    mean = members.mean(-2, keepdim=True)
    # Several times faster than `var`, which is not vectorised along this axis.
    return mean.squeeze(-2), (members - mean).square_().sum(-2) / max(1, members.shape[-2] - 1)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()


class History:
    """Four tables: `cycle` (every reading), `analysis`, `inner` (each visit) and `snapshot` (fields).

    Cycles wait in a short queue and are reduced together, which costs far less than one by one.
    """

    def __init__(self, estimator: EnKF, truth_grid: Grid | None, snapshot_interval: float) -> None:
        self.correction = estimator.correction if isinstance(estimator, MGEnKF) else None
        self.coefficients = self.correction.coefficient_names() if self.correction else []
        self.snapshot_interval = snapshot_interval
        self._next_snapshot = estimator.time + snapshot_interval
        self._queue_length = min(
            64, max(1, _NUMBERS_PER_CHUNK // (estimator.members * estimator.model.grid.size))
        )
        self._queue: list[tuple[Cycle, Tensor | None]] = []
        self._chunks: dict[str, list[Table]] = defaultdict(list)
        self._last: tuple[Cycle, Tensor | None] | None = None
        self._truth_on: dict[str, SparseMap] = {}
        if truth_grid is not None:
            grids = {"coarse": estimator.model.grid}
            if isinstance(estimator, MGEnKF):
                grids["fine"] = estimator.fine_model.grid
            self._truth_on = {
                name: interpolation(truth_grid, grid.coordinates, grid.entry_variables)
                for name, grid in grids.items()
            }

    def add(self, cycle: Cycle, truth: Tensor | None) -> bool:
        """Returns whether it is time to `flush`."""
        self._queue.append((cycle, truth))
        return len(self._queue) >= self._queue_length

    def flush(self) -> dict[str, Table]:
        """Reduce the waiting cycles, and return the new rows of each table."""
        queue, self._queue = self._queue, []
        if not queue:
            return {}
        self._last = queue[-1]
        cycles = [cycle for cycle, _ in queue]
        new = {
            "cycle": self._cycle_rows(cycles, [truth for _, truth in queue if truth is not None]),
            "analysis": self._analysis_rows([cycle for cycle in cycles if cycle.departures is not None]),
            "inner": self._inner_rows([cycle for cycle in cycles if cycle.inner is not None]),
            "snapshot": self._snapshot_rows([entry for entry in queue if self._snapshot_due(entry[0].time)]),
        }
        new = {name: rows for name, rows in new.items() if rows}
        for name, rows in new.items():
            self._chunks[name].append(rows)
        return new

    def _snapshot_due(self, time: float) -> bool:
        passed = np.floor((time - self._next_snapshot) / self.snapshot_interval + 1e-6) + 1
        self._next_snapshot += max(0.0, float(passed)) * self.snapshot_interval
        return bool(passed > 0)

    @staticmethod
    def _table(cycles: list[Cycle], columns: dict[str, Tensor]) -> Table:
        arrays = {name: values.numpy(force=True).copy() for name, values in columns.items()}
        return {"time": np.array([cycle.time for cycle in cycles])} | arrays

    def _cycle_rows(self, cycles: list[Cycle], truths: list[Tensor]) -> Table:
        mean, variance = _mean_and_variance(torch.stack([cycle.ensemble for cycle in cycles]))
        theta, theta_variance = _mean_and_variance(torch.stack([cycle.parameters for cycle in cycles]))
        columns = {
            "parameter_mean": theta,
            "parameter_std": theta_variance.sqrt(),
            "spread": variance.mean(-1).sqrt(),
        }
        if self.coefficients:
            psi = torch.stack([cycle.psi for cycle in cycles if cycle.psi is not None])
            psi, psi_variance = _mean_and_variance(psi[..., : len(self.coefficients)])
            columns |= {"psi_mean": psi, "psi_std": psi_variance.sqrt()}
        if truths:
            truth = torch.stack(truths).squeeze(-2)
            columns["rmse_coarse"] = _rms(mean - self._truth_on["coarse"](truth))
            if "fine" in self._truth_on:
                fine = torch.stack([cycle.fine for cycle in cycles if cycle.fine is not None]).squeeze(-2)
                columns["rmse_fine"] = _rms(fine - self._truth_on["fine"](truth))
        return self._table(cycles, columns)

    def _analysis_rows(self, cycles: list[Cycle]) -> Table:
        if not cycles:
            return {}
        innovation = torch.stack([cycle.departures.innovation for cycle in cycles if cycle.departures])
        weights = torch.stack([cycle.reading.weights.expand_as(innovation[0]) for cycle in cycles])
        raw = torch.where(weights > 0, innovation / weights, 0)
        count = (weights > 0).sum((-2, -1)).clamp(min=1)
        return self._table(cycles, {"innovation_rms": (raw.square().sum((-2, -1)) / count).sqrt()})

    def _inner_rows(self, cycles: list[Cycle]) -> Table:
        if not cycles:
            return {}
        names = ("mismatch", "accepted", "rejected")
        return self._table(
            cycles,
            {
                f"inner_{name}": torch.stack([getattr(cycle.inner, name) for cycle in cycles])
                for name in names
            },
        )

    def _snapshot_rows(self, entries: list[tuple[Cycle, Tensor | None]]) -> Table:
        if not entries:
            return {}
        snapshots = [self._snapshot(*entry) for entry in entries]
        columns = {name: torch.stack([snapshot[name] for snapshot in snapshots]) for name in snapshots[0]}
        return self._table([cycle for cycle, _ in entries], columns)

    def _snapshot(self, cycle: Cycle, truth: Tensor | None) -> dict[str, Tensor]:
        mean, variance = _mean_and_variance(cycle.ensemble)
        fields = {"ensemble_mean": mean, "ensemble_spread": variance.sqrt()}
        if cycle.fine is not None:
            fields["fine_state"] = cycle.fine.squeeze(-2)
        if truth is not None:
            fields["true_state"] = self._truth_on.get("fine", self._truth_on["coarse"])(truth).squeeze(-2)
        if self.correction is not None and cycle.psi is not None:
            for name, profile in self.correction.profiles(cycle.psi.mean(-2)).items():
                fields[f"correction_{name}"] = profile
        return fields

    def table(self, name: str) -> Table:
        chunks = self._chunks[name]
        if len(chunks) > 1:
            chunks[:] = [
                {column: np.concatenate([chunk[column] for chunk in chunks]) for column in chunks[0]}
            ]
        return chunks[0] if chunks else {}

    def tables(self) -> dict[str, Table]:
        """All rows so far. The snapshots always end with the latest state."""
        self.flush()
        tables = {name: self.table(name) for name in list(self._chunks) if self._chunks[name]}
        kept = tables.get("snapshot")
        if self._last is not None and (kept is None or kept["time"][-1] != self._last[0].time):
            last = self._snapshot_rows([self._last])
            tables["snapshot"] = (
                {name: np.concatenate([kept[name], last[name]]) for name in last} if kept else last
            )
        return tables

    def state_dict(self) -> dict[str, Any]:
        self.flush()
        tables = {name: self.table(name) for name in list(self._chunks) if self._chunks[name]}
        return {
            "tables": tables,
            "next_snapshot": self._next_snapshot,
            "snapshot_interval": self.snapshot_interval,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._next_snapshot, self.snapshot_interval = state["next_snapshot"], state["snapshot_interval"]
        for name, table in state["tables"].items():
            self._chunks[name] = [{column: np.asarray(values) for column, values in table.items()}]

"""Reduces a filter's cycles to the few numbers worth keeping."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.likelihood import chi_square_and_log_determinant
from mgenkf_torch.filters.cycle import Cycle
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.inner.base import InnerStep
from mgenkf_torch.numerics.interpolation import SparseMap, interpolation
from mgenkf_torch.numerics.model import named_columns, unflattened
from mgenkf_torch.observations.source import Reading, Source
from mgenkf_torch.report.moments import moments
from mgenkf_torch.report.scores import ensemble_scores

Table = dict[str, np.ndarray]
"""Columns whose first axis follows the column `time`; the batch axes come next."""

_NUMBERS_PER_CHUNK = 1 << 17
_DENSE_ANALYSES = 100


class _Waiting(NamedTuple):
    """A cycle without its ensemble, which is reduced while it is still in the processor's cache."""

    time: float
    moments: Tensor
    parameters: Tensor
    fine: Tensor | None
    psi: Tensor | None
    truth: Tensor | None
    reading: Reading
    departures: Departures | None
    inner: InnerStep | None
    state_variance: Tensor | None
    parameter_bias: Tensor | None
    solver: dict[str, Tensor] | None


def _stacked_or_zero(rows: list[Tensor | None]) -> Tensor | float:
    """Once a row is there, all later ones are."""
    if rows[-1] is None:
        return 0.0
    zero = torch.zeros_like(rows[-1])
    return torch.stack([zero if row is None else row for row in rows]).squeeze(-2)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()


class History:
    """The tables `cycle` (every reading), `analysis` (innovations), `inner`, `solver` and `snapshot` (fields).

    Cycles wait in a short queue and are reduced together, which costs far less than one by one.
    """

    def __init__(self, estimator: EnKF, source: Source, snapshot_interval: float, diagnostics_every: int) -> None:
        truth_grid, self._every, self._analyses = source.truth_grid, diagnostics_every, 0
        self._grid = estimator.model.grid
        self.correction = estimator.correction if isinstance(estimator, MGEnKF) else None
        self.coefficients = self.correction.coefficient_names() if self.correction else []
        self._parameter_names = list(estimator.parameters)
        self.snapshot_interval = snapshot_interval
        self._next_snapshot = estimator.time + snapshot_interval
        largest = (estimator.fine_model if isinstance(estimator, MGEnKF) else estimator.model).grid.size
        self._queue_length = min(
            64, max(1, _NUMBERS_PER_CHUNK // max(largest, estimator.members * len(source.sensors) // 8))
        )
        self._queue: list[_Waiting] = []
        self._snapshots: list[dict[str, Tensor]] = []
        self._snapshot_times: list[float] = []
        self._chunks: dict[str, list[Table]] = defaultdict(list)
        self._last: tuple[Cycle, Tensor | None] | None = None
        self._truth_on: dict[str, SparseMap] = {}
        if truth_grid is not None:
            grids = {"coarse": estimator.model.grid}
            if isinstance(estimator, MGEnKF):
                grids["fine"] = estimator.fine_model.grid
            self._truth_on = {
                name: interpolation(truth_grid, grid.coordinates, grid.entry_variables) for name, grid in grids.items()
            }

    def add(self, cycle: Cycle, truth: Tensor | None) -> bool:
        """Returns whether it is time to `flush`."""
        self._last = cycle, truth
        reduced = moments(cycle.ensemble)
        psi = cycle.psi if self.coefficients else None
        self._analyses += cycle.departures is not None
        departures = (
            cycle.departures if self._analyses <= _DENSE_ANALYSES or self._analyses % self._every == 0 else None
        )
        self._queue.append(
            _Waiting(
                cycle.time,
                reduced,
                cycle.parameters,
                cycle.fine,
                psi,
                truth,
                cycle.reading,
                departures,
                cycle.inner,
                cycle.state_variance,
                cycle.parameter_bias,
                cycle.solver,
            )
        )
        if self._snapshot_due(cycle.time):
            self._snapshots.append(self._snapshot(cycle, truth))
            self._snapshot_times.append(cycle.time)
        return len(self._queue) >= self._queue_length

    def flush(self) -> dict[str, Table]:
        """Reduce the waiting cycles, and return the new rows of each table."""
        cycles, self._queue = self._queue, []
        if not cycles:
            return {}
        new = {
            "cycle": self._cycle_rows(cycles),
            "analysis": self._analysis_rows([cycle for cycle in cycles if cycle.departures is not None]),
            "inner": self._inner_rows([cycle for cycle in cycles if cycle.inner is not None]),
            "solver": self._solver_rows(cycles),
            "snapshot": self._snapshot_rows(self._snapshot_times, self._snapshots),
        }
        self._snapshots, self._snapshot_times = [], []
        new = {name: rows for name, rows in new.items() if rows}
        for name, rows in new.items():
            self._chunks[name].append(rows)
        return new

    def _snapshot_due(self, time: float) -> bool:
        passed = math.floor((time - self._next_snapshot) / self.snapshot_interval + 1e-6) + 1
        self._next_snapshot += max(0, passed) * self.snapshot_interval
        return passed > 0

    @staticmethod
    def _table(times: list[float], columns: dict[str, Tensor]) -> Table:
        return {"time": np.array(times)} | {name: values.numpy(force=True).copy() for name, values in columns.items()}

    def _cycle_rows(self, cycles: list[_Waiting]) -> Table:
        mean, variance = torch.stack([cycle.moments for cycle in cycles], 1)
        theta, theta_variance = moments(torch.stack([cycle.parameters for cycle in cycles]))
        variance = variance + _stacked_or_zero([cycle.state_variance for cycle in cycles])
        theta_variance = theta_variance + _stacked_or_zero([cycle.parameter_bias for cycle in cycles]) ** 2
        columns = {
            "parameter_mean": theta,
            "parameter_std": theta_variance.sqrt(),
            "spread": variance.mean(-1).sqrt(),
        }
        if self.coefficients:
            psi = torch.stack([cycle.psi for cycle in cycles if cycle.psi is not None])
            psi, psi_variance = moments(psi[..., : len(self.coefficients)])
            columns |= {"psi_mean": psi, "psi_std": psi_variance.sqrt()}
        if truths := [cycle.truth for cycle in cycles if cycle.truth is not None]:
            truth = torch.stack(truths).squeeze(-2)
            columns["rmse_coarse"] = _rms(mean - self._truth_on["coarse"](truth))
            if "fine" in self._truth_on:
                fine = torch.stack([cycle.fine for cycle in cycles if cycle.fine is not None]).squeeze(-2)
                columns["rmse_fine"] = _rms(fine - self._truth_on["fine"](truth))
        return self._table([cycle.time for cycle in cycles], columns)

    def _analysis_rows(self, cycles: list[_Waiting]) -> Table:
        if not cycles:
            return {}
        found = [cycle.departures for cycle in cycles if cycle.departures]
        anomalies, innovation = (
            torch.stack([each.anomalies for each in found]),
            torch.stack([each.innovation for each in found]),
        )
        chi_square, _ = chi_square_and_log_determinant(Departures(anomalies, innovation))
        weights = torch.stack([cycle.reading.weights.expand_as(innovation[0]) for cycle in cycles])
        if cycles[0].reading.correlation_root is not None:
            innovation = torch.stack(
                [
                    row @ cycle.reading.correlation_root.mT
                    for row, cycle in zip(innovation, cycles, strict=True)
                    if cycle.reading.correlation_root is not None
                ]
            )
        count = (weights > 0).sum((-2, -1)).clamp(min=1)
        squares = torch.where(weights > 0, innovation / weights, 0).square().sum((-2, -1))
        columns = {"innovation_rms": (squares / count).sqrt(), "innovation_chi_square": chi_square / count}
        return self._table([cycle.time for cycle in cycles], columns)

    def _solver_rows(self, cycles: list[_Waiting]) -> Table:
        figures = [cycle.solver for cycle in cycles if cycle.solver]
        if not figures:
            return {}
        columns = {name: torch.stack([each[name] for each in figures]) for name in figures[0]}
        return self._table([cycle.time for cycle in cycles if cycle.solver], columns)

    def _inner_rows(self, cycles: list[_Waiting]) -> Table:
        if not cycles:
            return {}
        names = ("mismatch", "accepted", "rejected")
        return self._table(
            [cycle.time for cycle in cycles],
            {f"inner_{name}": torch.stack([getattr(cycle.inner, name) for cycle in cycles]) for name in names},
        )

    def _snapshot_rows(self, times: list[float], snapshots: list[dict[str, Tensor]]) -> Table:
        if not snapshots:
            return {}
        return self._table(times, {name: torch.stack([each[name] for each in snapshots]) for name in snapshots[0]})

    def _snapshot(self, cycle: Cycle, truth: Tensor | None) -> dict[str, Tensor]:
        mean, variance = moments(cycle.ensemble)
        if cycle.state_variance is not None:
            variance = variance + cycle.state_variance.squeeze(-2)
        fields = {"ensemble_mean": mean, "ensemble_spread": variance.sqrt()}
        fields |= self._scores(cycle, truth)
        if cycle.fine is not None:
            fields["fine_state"] = cycle.fine.squeeze(-2)
        if truth is not None:
            fields["true_state"] = self._truth_on.get("fine", self._truth_on["coarse"])(truth).squeeze(-2)
        if self.correction is not None and cycle.psi is not None:
            for name, profile in self.correction.profiles(cycle.psi.mean(-2)).items():
                fields[f"correction_{name}"] = profile
            named = named_columns(self._parameter_names, cycle.parameters.mean(-2, keepdim=True))
            state, named = unflattened(self.correction.model.grid, mean.unsqueeze(-2), named)
            increment = self.correction.increment(cycle.psi.mean(-2, keepdim=True), state, named)
            if increment is not None:
                fields["neural_increment"] = increment.reshape(mean.shape)
        return fields

    def _scores(self, cycle: Cycle, truth: Tensor | None) -> dict[str, Tensor]:
        """Against the truth where there is one, else against the reading, allowing for its error."""
        if truth is not None:
            extra = None if cycle.state_variance is None else cycle.state_variance.sqrt()
            return ensemble_scores(cycle.ensemble, self._truth_on["coarse"](truth), extra)
        reading = cycle.reading
        present = reading.weights > 0
        predicted = reading.sensors.on(self._grid)(cycle.ensemble)
        return ensemble_scores(predicted, reading.values, torch.where(present, 1 / reading.weights, 0), present)

    def table(self, name: str) -> Table:
        chunks = self._chunks[name]
        if len(chunks) > 1:
            chunks[:] = [{column: np.concatenate([chunk[column] for chunk in chunks]) for column in chunks[0]}]
        return chunks[0] if chunks else {}

    def recent(self, name: str, column: str) -> np.ndarray:
        return np.concatenate([chunk[column][-64:] for chunk in self._chunks[name][-32:]])

    def tables(self) -> dict[str, Table]:
        """All rows so far. The snapshots always end with the latest state."""
        self.flush()
        tables = {name: self.table(name) for name in list(self._chunks) if self._chunks[name]}
        kept = tables.get("snapshot")
        if self._last is not None and (kept is None or kept["time"][-1] != self._last[0].time):
            last = self._snapshot_rows([self._last[0].time], [self._snapshot(*self._last)])
            tables["snapshot"] = {name: np.concatenate([kept[name], last[name]]) for name in last} if kept else last
        return tables

    def state_dict(self) -> dict[str, Any]:
        self.flush()
        tables = {name: self.table(name) for name in list(self._chunks) if self._chunks[name]}
        return {
            "tables": tables,
            "analyses": self._analyses,
            "next_snapshot": self._next_snapshot,
            "snapshot_interval": self.snapshot_interval,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._next_snapshot, self.snapshot_interval = state["next_snapshot"], state["snapshot_interval"]
        self._analyses = state["analyses"]
        for name, table in state["tables"].items():
            self._chunks[name] = [{column: np.asarray(values) for column, values in table.items()}]

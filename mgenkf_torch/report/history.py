"""Reduces a filter's cycles to the few numbers worth keeping."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.model import unflattened
from mgenkf_torch.numerics.space import FORCES, Space
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.numerics.transfer import resampling
from mgenkf_torch.observations.source import Source
from mgenkf_torch.report.contest import Contest
from mgenkf_torch.report.moments import moments
from mgenkf_torch.report.scores import ensemble_scores, innovation_figures, innovation_ratio, shown_sensors
from mgenkf_torch.report.smoothed import Rows, SmoothedRows
from mgenkf_torch.report.warnings import WINDOW
from mgenkf_torch.stages.base import Cycle

Table = dict[str, np.ndarray]
"""Columns whose first axis follows the column `time`; the batch axes come next."""

_NUMBERS_PER_CHUNK = 1 << 17
_DENSE_ANALYSES = 50
_SCORED_STRIDE = 7


class _Waiting(NamedTuple):
    """A cycle without its ensemble, which is reduced while it is still in the processor's cache."""

    time: float
    moments: Tensor
    parameters: Tensor
    fine: Tensor | None
    psi: Tensor | None
    truth: Tensor | None
    state_variance: Tensor | None
    parameter_bias: Tensor | None
    adapted: Tensor | None
    held: dict[str, Tensor]
    """The members' variance at the held-out sensors, and each level's readings if its state does not give them."""
    departures: tuple[Tensor, Tensor] | None
    """The innovation, and the moments of the predictions."""


def _stacked_or_zero(rows: list[Tensor | None], like: Tensor) -> Tensor:
    """Once a row is there, all later ones are."""
    if rows[-1] is None:
        return torch.zeros_like(like)
    zero = torch.zeros_like(rows[-1])
    return torch.stack([zero if row is None else row for row in rows]).squeeze(-2)


def _ratios(waiting: list[Any], like: Tensor) -> Tensor:
    """Zero for a cycle without an analysis."""
    ratios, rows = torch.zeros_like(like), [row for row, each in enumerate(waiting) if each is not None]
    if rows:
        innovations, predicted = map(torch.stack, zip(*(waiting[row] for row in rows), strict=True))
        ratios[rows] = innovation_ratio(innovations.detach().squeeze(-2), predicted[:, 1])
    return ratios


def _joined(chunks: list[Table]) -> Table:
    """A column that an earlier release did not record is NaN for its rows."""
    samples = {name: values for chunk in chunks for name, values in chunk.items()}
    return {
        name: np.concatenate(
            [
                chunk[name] if name in chunk else np.full((len(chunk["time"]), *sample.shape[1:]), np.nan, sample.dtype)
                for chunk in chunks
            ]
        )
        for name, sample in samples.items()
    }


def force_names(space: Space) -> list[str]:
    """The last entries of a flow's state, if it has bodies and holds their loads."""
    forces = [each for each in space.layout if each.name in FORCES and each.derived]
    return [each.name + f"_{body}" * (each.size > 1) for each in forces for body in range(each.size)]


class History:
    """The tables `cycle` (every reading), `analysis` (innovations), `inner`, `solver` and `snapshot` (fields).

    Cycles wait in a short queue and are reduced together, which costs far less than one by one.
    """

    def __init__(
        self, estimator: EnKF, source: Source, snapshot_interval: float, diagnostics_every: int, baseline: str = "auto"
    ) -> None:
        self.contest = Contest(estimator, source, baseline)
        truth_grid, self._every, self._analyses = source.truth_grid, diagnostics_every, 0
        self._grid = estimator.model.grid
        self.forces = force_names(self._grid)
        self.correction = estimator.correction if isinstance(estimator, MGEnKF) else None
        self.coefficients = self.correction.coefficient_names() if self.correction else []
        self._unknowns = estimator.unknowns[0]
        self.snapshot_interval = snapshot_interval
        self._next_snapshot = estimator.time + snapshot_interval
        self._grids = grids = {"coarse": estimator.model.grid}
        if isinstance(estimator, MGEnKF):
            grids["fine"] = estimator.fine_model.grid
        largest = grids.get("fine", self._grid).size
        self._queue_length = min(64, max(1, _NUMBERS_PER_CHUNK // max(largest, len(source.sensors))))
        self._queue: list[_Waiting] = []
        self._waiting_rows: dict[str, Rows] = defaultdict(list)
        self._chunks: dict[str, list[Table]] = defaultdict(list)
        self._last: tuple[Cycle, Tensor | None] | None = None
        self._shown_of: object = None
        self._shown_columns: list[int] = []
        self._recentred = isinstance(estimator, MGEnKF) and estimator.model_error.recentre
        self._held = source.held_out.sensors if source.held_out else None
        self._carried = not all(each.instantaneous for each in (source.sensors, self._held) if each)
        self._held_on = {name: self._held.on(grid) for name, grid in grids.items() if self._held and not self._carried}
        self._truth_on = {name: resampling(truth_grid, grid) for name, grid in grids.items() if truth_grid}
        self._smoothed = SmoothedRows(estimator.lag, grids, self._truth_on) if estimator.lag else None
        self._past = lambda: estimator.past

    def add(self, cycle: Cycle, truth: Tensor | None) -> bool:
        """Returns whether it is time to `flush`."""
        cycle = self.contest.add(cycle)
        self._last = cycle, truth
        self._analyses += cycle.departures is not None
        sampled = self._analyses <= _DENSE_ANALYSES or self._analyses % self._every == 0
        innovations = innovation_figures(cycle.reading, cycle.departures) if sampled and cycle.departures else None
        inner = None
        if cycle.inner is not None:
            inner = {f"inner_{name}": getattr(cycle.inner, name) for name in ("mismatch", "accepted", "rejected")}
        snapshot = self._snapshot(cycle, truth) if self._snapshot_due(cycle.time) else None
        tables = {"analysis": innovations, "inner": inner, "solver": cycle.solver, "snapshot": snapshot}
        for name, figures in tables.items():
            self._waiting_rows[name].append((cycle.time, figures))
        if self._smoothed:
            for name, rows in self._smoothed.add(list(cycle.past), truth, snapshot is not None).items():
                self._waiting_rows[name] += rows
        seen = cycle.departures
        waiting = _Waiting(
            cycle.time,
            moments(cycle.ensemble),
            cycle.parameters,
            cycle.fine,
            cycle.psi if self.coefficients else None,
            truth,
            cycle.state_variance,
            cycle.parameter_bias,
            cycle.adapted,
            self._held_figures(cycle),
            None if seen is None else (seen.innovation, moments(seen.anomalies.detach())),
        )
        self._queue.append(waiting)
        return len(self._queue) >= self._queue_length

    def _estimated(self, cycle: Cycle, level: str, held: bool = False) -> Tensor:
        """What a level's analysis gives for the assimilated or the `held` sensors. NaN until a window has passed."""
        state, made = (cycle.ensemble, cycle.estimated) if level == "coarse" else (cycle.fine, cycle.fine_estimated)
        sensors = self._held if held else cycle.reading.sensors
        assert state is not None and sensors is not None
        if not self._carried:
            return sensors.on(self._grids[level])(state)
        if made is None:
            return state.new_full((*state.shape[:-1], len(sensors)), torch.nan)
        return made[..., -len(sensors) :] if held else made[..., : len(sensors)]

    def _held_figures(self, cycle: Cycle) -> dict[str, Tensor]:
        if self._held is None:
            return {}
        means = {level: self._estimated(cycle, level, True).mean(-2) for level in self._grids if self._carried}
        return means | {"variance": moments(self._estimated(cycle, "coarse", True))[1]}

    def flush(self) -> dict[str, Table]:
        """Reduce the waiting cycles, and return the new rows of each table."""
        cycles, self._queue = self._queue, []
        if not cycles:
            return {}
        new = {"cycle": self._cycle_rows(cycles)}
        new |= {name: self._rows(self._waiting_rows.pop(name)) for name in list(self._waiting_rows)}
        new = {name: rows for name, rows in new.items() if rows}
        for name, rows in new.items():
            self._chunks[name].append(rows)
        return new

    def _snapshot_due(self, time: float) -> bool:
        passed = math.floor((time - self._next_snapshot + 4 * clock_rounding(time)) / self.snapshot_interval + 1e-6) + 1
        self._next_snapshot += max(0, passed) * self.snapshot_interval
        return passed > 0

    @staticmethod
    def _table(times: list[float], columns: dict[str, Tensor]) -> Table:
        return {"time": np.array(times)} | {name: values.numpy(force=True).copy() for name, values in columns.items()}

    def _cycle_rows(self, cycles: list[_Waiting]) -> Table:
        evolved = self._grid.evolved
        mean, variance = torch.stack([cycle.moments for cycle in cycles], 1)
        theta, theta_variance = moments(torch.stack([cycle.parameters for cycle in cycles]))
        added = _stacked_or_zero([cycle.state_variance for cycle in cycles], variance)
        theta_added = _stacked_or_zero([cycle.parameter_bias for cycle in cycles], theta).abs()
        own_spread, added_spread = (each[..., :evolved].mean(-1).sqrt() for each in (variance, added))
        columns = {
            "parameter_mean": theta,
            "parameter_std": (theta_variance + theta_added**2).sqrt(),
            "parameter_members_std": theta_variance.sqrt(),
            "parameter_added_std": theta_added,
            "spread": (variance + added)[..., :evolved].mean(-1).sqrt(),
            "members_spread": own_spread,
            "added_spread": added_spread,
        }
        if adapted := [cycle.adapted for cycle in cycles if cycle.adapted is not None]:
            columns["noise_level"], columns["std_factor"] = torch.stack(adapted).squeeze(-2).unbind(-1)
        if held := {name: torch.stack([cycle.held[name] for cycle in cycles]) for name in cycles[0].held}:
            extra = self._held.on(self._grid)(added).clamp(min=0) if self._held and self._held.direct else 0
            columns["held_spread"] = (held.pop("variance") + extra).sqrt()
            columns |= {f"held_{level}": means for level, means in held.items()}
        columns["innovation_ratio"] = _ratios([cycle.departures for cycle in cycles], columns["spread"])
        if self.coefficients:
            # ψ seldom changes, so most cycles share one tensor.
            distinct = {id(cycle.psi): cycle.psi for cycle in cycles if cycle.psi is not None}
            reduced = {key: moments(each[..., : len(self.coefficients)]) for key, each in distinct.items()}
            psi, psi_variance = torch.stack([reduced[id(cycle.psi)] for cycle in cycles], 1)
            columns |= {"psi_mean": psi, "psi_std": psi_variance.sqrt()}
        states = {"coarse": mean}
        if fines := [cycle.fine for cycle in cycles if cycle.fine is not None]:
            states["fine"] = torch.stack(fines).squeeze(-2)
        columns |= {f"held_{level}": observe(states[level]) for level, observe in self._held_on.items()}
        truths, best = [cycle.truth for cycle in cycles if cycle.truth is not None], list(states)[-1]
        truth = torch.stack(truths).squeeze(-2) if truths else None
        columns |= self.contest.columns(states[best], columns.get(f"held_{best}"), truth)
        if truth is not None:
            for level, resample in self._truth_on.items():
                true = resample(truth)[..., : self._grids[level].evolved]
                columns[f"rmse_{level}"] = rms(states[level][..., : true.shape[-1]] - true)
            if self._grid.constrained:
                columns["truth_rms"], states["true"] = rms(true), truth
        if self.forces:
            if "fine" in states and not force_names(self._grids["fine"]):
                states = {"coarse": mean}
            elif self._recentred:
                # The members' mean then holds the fine run's forces.
                del states["coarse"]
            columns |= {f"force_{level}": state[..., -len(self.forces) :] for level, state in states.items()}
        return self._table([cycle.time for cycle in cycles], columns)

    def _rows(self, entries: Rows) -> Table:
        """A table of the times that have figures."""
        kept = [(time, figures) for time, figures in entries if figures]
        if not kept:
            return {}
        columns = {name: torch.stack([figures[name] for _, figures in kept]) for name in kept[0][1]}
        return self._table([time for time, _ in kept], columns)

    @torch.no_grad()
    def _snapshot(self, cycle: Cycle, truth: Tensor | None) -> dict[str, Tensor]:
        mean, variance = moments(cycle.ensemble)
        if cycle.state_variance is not None:
            variance = variance + cycle.state_variance.squeeze(-2)
        fields = {"ensemble_mean": mean, "ensemble_spread": variance.sqrt()}
        fields |= self._scores(cycle, truth) | self._shown(cycle)
        if isinstance(self._grid, StaggeredGrid):
            fields["vorticity_spread"] = moments(self._grid.vorticity(cycle.ensemble).flatten(-self._grid.dimensions))[
                1
            ].sqrt()
        if cycle.fine is not None:
            fields["fine_state"] = cycle.fine.squeeze(-2)
        if truth is not None:
            fields["true_state"] = self._truth_on.get("fine", self._truth_on["coarse"])(truth).squeeze(-2)
        if self.correction is not None and cycle.psi is not None:
            for name, profile in self.correction.profiles(cycle.psi.mean(-2)).items():
                fields[f"correction_{name}"] = profile
            named = self._unknowns.named(cycle.theta.mean(-2, keepdim=True), self._grid)
            state, named = unflattened(self.correction.model.grid, mean.unsqueeze(-2), named)
            increment = self.correction.increment(cycle.psi.mean(-2, keepdim=True), state, named)
            if increment is not None:
                fields["neural_increment"] = increment.reshape(mean.shape)
        return fields

    def _shown(self, cycle: Cycle) -> dict[str, Tensor]:
        """A few sensors' readings, and the analysis there."""
        reading = cycle.reading
        if self._shown_of is not reading.sensors:
            self._shown_of, self._shown_columns = reading.sensors, shown_sensors(reading.sensors)
        columns = self._shown_columns
        mean, variance = moments(self._estimated(cycle, "coarse")[..., columns])
        if cycle.fine is not None:
            mean = self._estimated(cycle, "fine")[..., 0, columns]
        values = reading.values.masked_fill(reading.weights == 0, torch.nan)[..., 0, columns]
        return {"shown_reading": values.expand_as(mean), "shown_estimate": mean, "shown_spread": variance.sqrt()}

    def _scores(self, cycle: Cycle, truth: Tensor | None) -> dict[str, Tensor]:
        """Against the truth where there is one, else against the reading, allowing for its error."""
        if truth is not None:
            # A flow has entries to spare, and sorting them all would cost as much as its analysis.
            scored = (..., slice(0, self._grid.evolved, _SCORED_STRIDE if self._grid.constrained else 1))
            extra = None if cycle.state_variance is None else cycle.state_variance[scored].sqrt()
            return ensemble_scores(cycle.ensemble[scored], self._truth_on["coarse"](truth)[scored], extra)
        reading = cycle.reading
        present = reading.weights > 0
        predicted = self._estimated(cycle, "coarse")
        return ensemble_scores(predicted, reading.values, torch.where(present, 1 / reading.weights, 0), present)

    def table(self, name: str) -> Table:
        chunks = self._chunks[name]
        if len(chunks) > 1:
            chunks[:] = [_joined(chunks)]
        return chunks[0] if chunks else {}

    def recent(self, name: str) -> Table:
        """The latest rows: those of the last `flush`, and enough before them to judge these."""
        chunks = self._chunks[name][-2 * WINDOW :]
        rows = 2 * WINDOW + self._queue_length
        return _joined(
            [{key: each[key][-rows:] for key in ("time", "innovation_ratio") if key in each} for each in chunks]
        )

    def tables(self) -> dict[str, Table]:
        """All rows so far. The snapshots always end with the latest state."""
        self.flush()
        tables = self.tables_until(math.inf)
        last, kept = tables.pop("latest", {}), tables.get("snapshot")
        if last and (kept is None or kept["time"][-1] != last["time"][-1]):
            tables["snapshot"] = _joined([kept, last]) if kept else last
        for name, rows in self._smoothed.unfinished(self._past()).items() if self._smoothed else ():
            if table := _joined([each for each in (tables.get(name), self._rows(rows)) if each]):
                tables[name] = table
        return tables

    def place(self) -> dict[str, Any]:
        """With `tables_until` the same moment, all that it takes to go on from here."""
        place: dict[str, Any] = {"analyses": self._analyses, "next_snapshot": self._next_snapshot}
        place["interval"] = self.snapshot_interval
        place["contest"] = self.contest.state_dict()
        return place | ({"smoothing": self._smoothed.waiting} if self._smoothed else {})

    def tables_until(self, time: float) -> dict[str, Table]:
        if self._last is not None:
            self._chunks["latest"] = [self._rows([(self._last[0].time, self._snapshot(*self._last))])]
        tables = {name: table for name in list(self._chunks) if (table := self.table(name))}
        kept = {name: int(table["time"].searchsorted(time, "right")) for name, table in tables.items()}
        return {
            name: {key: rows[: kept[name]] for key, rows in table.items()}
            for name, table in tables.items()
            if kept[name]
        }

    def restore(self, place: dict[str, Any], tables: dict[str, dict[str, Tensor]]) -> None:
        self._analyses, self._next_snapshot = place["analyses"], place["next_snapshot"]
        self.snapshot_interval = max(self.snapshot_interval, place["interval"])
        if "contest" in place:
            # Without it, the model left alone makes up for the whole past in its next forecast.
            self.contest.load_state_dict(place["contest"])
        if self._smoothed:
            self._smoothed.waiting = place["smoothing"]
        for name, table in tables.items():
            rows = slice(None)
            if name.startswith("smoothed") and place["smoothing"]:
                # Rows written after that moment bear earlier times.
                rows = slice(int((table["time"] < place["smoothing"][0][0]).sum()))
            self._chunks[name] = [{column: values[rows].numpy(force=True) for column, values in table.items()}]

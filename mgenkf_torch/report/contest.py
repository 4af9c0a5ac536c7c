"""Scores a filter's cycles against the model left alone, and against persistence."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import require
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import resampling
from mgenkf_torch.observations.levels import Forecast
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading, Source
from mgenkf_torch.report import skill
from mgenkf_torch.report.left_alone import LeftAlone, level_left_alone
from mgenkf_torch.report.restraint import Restraint
from mgenkf_torch.stages.base import Cycle


class _Entry(NamedTuple):
    reading: Reading
    expected: Tensor | None
    alone: Forecast | None
    restrained: Tensor | None


def _latest(values: Tensor, before: Tensor) -> Tensor:
    """Row 0 is `before`, and each later row holds the last value that was not NaN."""
    values = torch.cat([before.expand_as(values[:1]), values])
    rows = torch.arange(len(values), device=values.device).reshape(-1, *[1] * (values.ndim - 1))
    return values.gather(0, torch.where(values.isnan(), 0, rows).cummax(0).values)


class Contest:
    """Persistence keeps the last thing known: a sensor's previous reading, or else the first state.

    The readings of held-out sensors are never known to it, as they are not to the filter.
    """

    def __init__(self, estimator: EnKF, source: Source, baseline: str) -> None:
        self._held, self._stopwatch = source.held_out, estimator.stopwatch
        self._sensors = [source.sensors_as_read, *([self._held.sensors] if self._held else [])]
        self.left_alone = level = level_left_alone(estimator.plan, baseline)
        self._alone = LeftAlone(estimator, level, self._sensors, getattr(source, "times", None)) if level else None
        plan, self._restraint = estimator.plan, None
        if isinstance(estimator, MGEnKF) and level == "fine" and plan.update == "state" and plan.adaptation.active:
            self._restraint = Restraint(estimator.transfer, plan.model.grid)
        model, first, *_ = estimator.first_guess()
        self._grid, self._first, self._waiting = model.grid, first.detach().squeeze(-2), list[_Entry]()
        self._known: Tensor | None = None
        grids = [self._grid, *([self._alone.grid] if self._alone else [])]
        self._truth_on = {grid: resampling(source.truth_grid, grid) for grid in grids if source.truth_grid}
        names = [skill.variable_names(self._grid)[each] for each in skill.scored_variables(self._grid)]
        self.scores = [skill.Score(skill.TRUTH, name) for name in names if self._truth_on]
        groups = []
        for sensors, basis in zip(self._sensors, (skill.FORECASTS, skill.HELD_OUT), strict=False):
            names, members = skill.sensor_groups(sensors, self._grid)
            self.scores += [skill.Score(basis, name) for name in names]
            groups.append(torch.from_numpy(members))
        self._groups = torch.block_diag(*groups).to(first)

    def add(self, cycle: Cycle) -> Cycle:
        """Returns the cycle as it is to be reported."""
        alone = self._stopwatch.timed("baseline", self._alone.forecast, cycle.time) if self._alone else None
        restrained = None
        if self._restraint and alone:
            cycle, restrained = self._stopwatch.timed("baseline", self._restraint, cycle, alone)
        self._waiting.append(_Entry(cycle.reading, cycle.expected, alone, restrained))
        return cycle

    @torch.no_grad()
    def columns(self, estimates: Tensor, held: Tensor | None, truth: Tensor | None) -> dict[str, Tensor]:
        """For the cycles added since the last call, from their best `estimates` and those of the `held` readings."""
        entries, self._waiting = self._waiting, []
        alone = None
        if self._alone:
            alone = torch.stack([each.alone.state for each in entries if each.alone]).squeeze(-2)
            self._alone.give_up_if(~alone[-1].isfinite().all(-1))
        sums = [] if truth is None else [self._against_truth(estimates, alone, truth)]
        sums.append(self._against_readings(entries, alone, held))
        columns = dict(zip((f"score_{part}" for part in skill.PARTS), torch.cat(sums, -2).unbind(-1), strict=True))
        if restrained := [each.restrained for each in entries if each.restrained is not None]:
            columns["restrained"] = torch.stack(restrained).to(estimates)
        return columns

    def _against_truth(self, estimates: Tensor, alone: Tensor | None, truth: Tensor) -> Tensor:
        truths = {grid: onto(truth) for grid, onto in self._truth_on.items()}
        ours, still = (skill.mean_squares(each - truths[self._grid], self._grid) for each in (estimates, self._first))
        size = still + skill.mean_squares(self._first, self._grid)
        if self._alone is None or alone is None:
            return skill.truth_sums(ours, [ours * torch.nan, still], size)
        theirs = skill.mean_squares(alone - truths[self._alone.grid], self._alone.grid)[..., : ours.shape[-1]]
        # A grid that stands in for a mesh has no derived variables to score.
        theirs = torch.nn.functional.pad(theirs, (0, ours.shape[-1] - theirs.shape[-1]), value=torch.nan)
        return skill.truth_sums(ours, [theirs, still], size)

    def _against_readings(self, entries: Sequence[_Entry], alone: Tensor | None, held: Tensor | None) -> Tensor:
        count, batch = len(self._sensors[0]), self._first.shape[:-1]
        unknown = self._first.new_full((*batch, 1, len(self._groups)), torch.nan)

        def stacked(rows: Sequence[Tensor | None], width: int) -> Tensor:
            blank = unknown[..., :width]
            return torch.stack([blank if row is None else row for row in rows]).reshape(len(rows), -1, width)

        def shaped(values: Tensor) -> Tensor:
            return values.expand(-1, unknown[..., 0].numel(), -1).reshape(len(values), *batch, -1)

        weights = shaped(stacked([each.reading.weights for each in entries], count))
        values = shaped(stacked([each.reading.values for each in entries], count)).masked_fill(weights == 0, torch.nan)
        ours, std, heard = shaped(stacked([each.expected for each in entries], count)), 1 / weights, values
        if held is not None:
            rows = np.searchsorted(self._held.times, [each.reading.time for each in entries])
            given, stated = (shaped(ours.new_tensor(each[rows, None])) for each in (self._held.values, self._held.std))
            pairs = (values, given), (values, given * torch.nan), (ours, held), (std, stated)
            values, heard, ours, std = (torch.cat(pair, -1) for pair in pairs)
        if all(each.instantaneous for each in self._sensors) and self._alone and alone is not None:
            theirs = self._read(self._alone.grid, alone)
        else:
            theirs = shaped(stacked([each.alone.made if each.alone else None for each in entries], len(self._groups)))
        known = self._read(self._grid, self._first) if self._known is None else self._known
        # The first state gives no outputs, so their first estimate stands for it.
        known = _latest(heard, known.where(~known.isnan(), _latest(ours.flip(0), known)[-1]))
        self._known = known[-1]
        return skill.reading_sums(values, std, ours, [theirs, known[:-1]], self._groups)

    def _read(self, grid: Space, states: Tensor) -> Tensor:
        members = states.reshape(-1, grid.size)
        if batch := self._first.shape[:-1]:
            members = states.reshape(-1, *batch, 1, grid.size)

        def read(sensors: Sensors) -> Tensor:
            try:
                return sensors.on(grid)(members).reshape(*states.shape[:-1], -1)
            except Exception:
                # It reads outputs, or is an operator that only the filter's own states suit.
                return states.new_full((*states.shape[:-1], len(sensors)), torch.nan)

        return torch.cat([read(each) for each in self._sensors], -1)

    def state_dict(self) -> dict[str, Any]:
        return {"known": self._known, "level": self.left_alone, "alone": self._alone and self._alone.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require(
            state["level"] == self.left_alone,
            f"the run began with baseline {state['level'] or 'none'}, not {self.left_alone or 'none'}; keep to that",
        )
        self._known = state["known"]
        if self._alone:
            self._alone.load_state_dict(state["alone"])

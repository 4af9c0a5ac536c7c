"""The one cycle that every ensemble filter runs: forecast, analyse, learn, and the stages in between."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures, departures_from
from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.analysis.update import solve
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.filters.ensemble import Ensemble
from mgenkf_torch.filters.health import energy_of
from mgenkf_torch.filters.reruns import Reruns
from mgenkf_torch.filters.steered import FineRun
from mgenkf_torch.guesses import below
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.observations.levels import Forecast, can_read
from mgenkf_torch.observations.source import Reading, Source
from mgenkf_torch.stages.base import Cycle, OpenCycle
from mgenkf_torch.stages.own import act_checked


class Filter(Ensemble):
    """The moves of a cycle."""

    def step(self, reading: Reading) -> Cycle:
        """Forecast to the reading's time and assimilate it."""
        opened, start = self._opened(reading), self.time
        fine_before = self._fine.now.state if self._fine else None
        if self._reruns:
            return self._rerun_cycle(opened, self._reruns)
        if not self._state.is_cpu and (undo := self._undoing()):
            # All that the host must wait for in an ordinary cycle.
            cycle = self._guesser.run(lambda: self._analysed(copy.copy(opened)), undo)
        else:
            cycle = self._analysed(opened)
        if self._fine and fine_before is not None:
            self._close_fine_run(cycle, self._fine, start, fine_before)
        if cycle.analysed:
            self._act("after_analysis", cycle)
        if self._coarser:
            cycle.grid_error = self._coarser.errors
        self._act("after_cycle", cycle)
        return self._closed(cycle)

    def assimilating(self, observations: Source) -> Iterator[Cycle]:
        """Step through the observations that lie ahead. Gradients are kept, unless the caller turns them off."""
        self.check_source(observations)
        for reading, _ in observations.readings(self.next_after, self._state):
            yield self.step(reading)

    def _opened(self, reading: Reading) -> OpenCycle:
        if reading.time < self.time:
            raise InputError(f"a reading at t = {reading.time:g} precedes the filter's time {self.time:g}; sort them")
        self._meet(reading.sensors, reading.correlation_root is not None, reading.time - self.time)
        readable = not reading.empty and can_read(self.time, reading.time, self._sensors, self._pieces)
        analysed = readable and self._cadence.due(reading.time)
        known: dict[str, Any] = {"number": self.cycles, "analysed": analysed, "stated": reading, "mixer": self._mix}
        state, theta = (self._reruns.members, self._reruns.theta) if self._reruns else (self._state, self._theta)
        cycle = OpenCycle(reading.time, reading, state, theta, theta, **known)
        if self.spin_up and not self.cycles:
            self._spin_up(cycle)
        return cycle

    def _rerun_cycle(self, cycle: OpenCycle, reruns: Reruns) -> Cycle:
        best, before = reruns.best, reruns.best.now.state
        self._keep(cycle, self._forecast(cycle)[1])
        self._learn(cycle, best, self.time, before)
        if cycle.analysed:
            self._act("before_analysis", cycle)
        self.stopwatch.timed("fine", reruns.assimilate, cycle, self._sensors, self._times)
        if self._fine:
            cycle.fine, cycle.fine_estimated = best.bounded(best.now.state), best.now.made
        return self._closed(cycle)

    def _act(self, moment: str, cycle: OpenCycle) -> None:
        own = tuple(map(type, self.plan.own_stages))
        for stage in self.stages.values():
            if type(stage) in own:
                act_checked(stage, moment, cycle)
            else:
                getattr(stage, moment)(cycle)

    def _analysed(self, cycle: OpenCycle) -> OpenCycle:
        begun, forecast = self._forecast(cycle)
        if cycle.analysed:
            self._act("before_analysis", cycle)
            self._analyse(cycle, begun, forecast)
        return cycle

    def _forecast(self, cycle: OpenCycle) -> tuple[Tensor, Forecast]:
        """Run every level, and mend what blew up. Returns the members' first states, and their forecast."""
        fine, timed = self._reruns.best if self._reruns else self._fine, self.stopwatch.timed
        span = self.time, cycle.time, self._sensors, self._times
        if fine:
            fine.theta, fine_before = fine.theta if self._reruns else member_mean(cycle.theta), fine.now.state
            timed("fine", fine.forecast, *span)
        if cycle.analysed:
            cycle.theta = self._setup.parameters.walked(cycle.theta, self._streams("walk"))
        forecast = self._run_members(cycle.ensemble, cycle)
        if cycle.time > self.time:
            if fine and not below(energy_of(fine.now.state), self.health.safe_energy["fine"]):
                checked = fine.now.state, fine_before, cycle.reading, fine.level.model.grid
                fine.now = fine.now.mixed(self.health.without_failed(*checked))
            if not below(energy_of(forecast.state), self.health.safe_energy["ensemble"]):
                forecast = self._repaired(forecast, cycle)
        if self._coarser:
            timed("fine", self._coarser.forecast, *span)
        begun, cycle.ensemble = cycle.ensemble, forecast.state
        cycle.totals = None if self._reruns else self._setup.bounded.totals(forecast.state)
        cycle.forecast, cycle.forecast_theta = forecast.state, cycle.theta
        if fine:
            cycle.fine_forecast = fine.now.state
            if fine.now.complete:
                cycle.expected = cycle.fine_predicted = self._assimilated(fine.now)
        elif forecast.complete and not cycle.reading.empty:
            cycle.expected = member_mean(self._assimilated(forecast))
        if cycle.analysed:
            cycle.predicted = self._assimilated(forecast)
        else:
            self._keep(cycle, forecast)
        return begun, forecast

    def _run_members(self, state: Tensor, cycle: OpenCycle) -> Forecast:
        level = self._learner.level if self._learner else self._level
        given = state, self._named(cycle.theta), self.time, cycle.time, self._sensors, self._pieces, self._times
        return self.stopwatch.timed("ensemble", level.run, *given)

    def _assimilated(self, forecast: Forecast) -> Tensor:
        return forecast.readings[..., : len(self._sensors[0])] if self._sensors[1:] else forecast.readings

    def _repaired(self, forecast: Forecast, cycle: OpenCycle) -> Forecast:
        repair = self.health.repair(forecast.state, cycle.ensemble, cycle.reading, self.model.grid)
        if repair is None:
            return forecast
        cycle.mix(repair)
        return forecast.mixed(repair)

    def _analyse(self, cycle: OpenCycle, begun: Tensor, forecast: Forecast) -> None:
        """Update the parameters, perhaps forecast again, and update the states. One gain serves every level."""
        require(
            cycle.ensemble is cycle.forecast and cycle.theta is cycle.forecast_theta,
            "a stage changed the members before the analysis; do that in after_analysis or after_cycle",
        )
        plan, reading, perturbations = self.plan, cycle.reading, None
        if plan.analysis.perturbs_observations:
            perturbations = self._streams("perturbations").normal(plan.members, len(reading.sensors))
        cycle.departures = departures = departures_from(reading, cycle.predicted, perturbations)
        cycle.innovation, steered, shifts = departures.innovation, None, None
        if runs := [run for run in (self._fine, self._coarser) if run]:
            steered = torch.cat([reading.whiten(reading.values - self._assimilated(run.now)) for run in runs], -2)
            cycle.fine_innovation = steered[..., :1, :]
            cycle.innovation = cycle.fine_innovation if plan.model_error.subtract else cycle.innovation
        if self._setup.parameters.width:
            moving = Departures(departures.anomalies, cycle.innovation, perturbations)
            theta, shifts = self._update_theta(cycle.theta, plan.analysis, moving, steered if self._coarser else None)
            cycle.theta = self._setup.parameters.bounded(theta)
            if plan.reforecast and cycle.time > self.time:
                second = self._run_members(begun, cycle)
                kept = self.health.sound_beside(second.state, forecast.state, self.model.grid)
                forecast = second if kept is None else second.where(kept, forecast)
                predicted = self._assimilated(forecast) - (0 if cycle.offset is None else cycle.offset)
                departures = departures_from(reading, predicted, perturbations)
        cycle.update, cycle.prior = solve(plan.analysis, departures, steered, self._localiser), forecast.state
        cycle.posterior, increments = cycle.update(forecast.state)
        carried, changes = forecast.carried, None
        if carried is not None:
            carried, changes = solve(plan.analysis, departures, steered, self._readings_localiser)(carried)
        gained, cycle.global_update = None, solve(plan.analysis, departures, steered)
        if (totals := self._setup.bounded.totals(forecast.state)) is not None:
            # A total belongs to no place, and a localised update would leak.
            cycle.totals, gained = cycle.global_update(totals)
        self._keep(cycle, forecast.carrying(cycle.posterior, carried))
        if self._fine and increments is not None:
            increments = self.model.grid.admissible(increments)
            self._fine.steer(increments[..., :1, :], _row(changes, 0), _row(gained, 0))
            if self._coarser:
                self._coarser.steer(increments[..., 1:, :], _row(changes, 1), _row(shifts, 1))

    def _keep(self, cycle: OpenCycle, members: Forecast) -> None:
        cycle.ensemble, cycle.estimated, self._pieces = members.state, members.made, members.pieces

    def _close_fine_run(self, cycle: OpenCycle, fine: FineRun, start: float, before: Tensor) -> None:
        cycle.solver = fine.close(cycle.time > start, cycle.analysed)
        cycle.fine, cycle.fine_estimated = fine.now.state, fine.now.made
        self._learn(cycle, fine, start, before)

    def _learn(self, cycle: OpenCycle, fine: FineRun, start: float, before: Tensor) -> None:
        if self._learner and cycle.time > start:
            transition = Transition(start, cycle.time, fine.theta, before, cycle.fine_forecast)
            cycle.inner = self.stopwatch.timed("training", self._learner.learn, transition, cycle.forecast)

    def _closed(self, cycle: OpenCycle) -> Cycle:
        space = self._setup.parameters
        cycle.ensemble, cycle.parameters = self._setup.bounded(cycle.ensemble, cycle.totals), space.values(cycle.theta)
        if cycle.parameter_bias is not None:
            cycle.parameter_bias = space.in_values(cycle.parameter_bias, cycle.theta)
        cycle.psi, cycle.past = self._learner.psi if self._learner else None, self.past
        self._state, self._theta, self.time, self.cycles = cycle.ensemble, cycle.theta, cycle.time, self.cycles + 1
        return cycle.closed()

    def _mix(self, cycle: OpenCycle, members: LinearMap) -> None:
        cycle.ensemble = self._setup.bounded(members(cycle.ensemble))
        cycle.theta = self._setup.parameters.bounded(members(cycle.theta))
        cycle.totals = None if cycle.totals is None else members(cycle.totals)
        self._pieces = [piece._replace(integral=members(piece.integral)) for piece in self._pieces]
        for stage in self.stages.values():
            stage.mix(members)
        if self._reruns:
            self._reruns.mix(members)
        if self._learner and self._learner.psi.shape[-2] > 1:
            self._learner.use_within_bounds(members(self._learner.psi), member_mean(cycle.theta))

    def _spin_up(self, cycle: OpenCycle) -> None:
        model = (self._learner.level if self._learner else self._level).model
        given = cycle.ensemble, self._named(cycle.theta), self.time - self.spin_up, self.time
        forecast = Forecast(self.stopwatch.timed("ensemble", model.advance_flat, *given), None)
        cycle.ensemble = self._repaired(forecast, cycle).state
        if self._reruns:
            self._reruns.spin_up()
        elif self._fine:
            # The members have gone their own ways, and their mean is the best guess that is left.
            mean = member_mean(cycle.ensemble)
            self._fine.go_on_from(mean, self._setup.bounded.totals(mean), member_mean(cycle.theta), self.time)
        if self._coarser:
            self._coarser.start(self.time)


def _row(values: Tensor | None, number: int) -> Tensor | None:
    return None if values is None else values[..., number : number + 1, :]

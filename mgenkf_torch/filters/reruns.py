"""Assimilation that changes only the parameters, for a state that cannot bear an update."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import departures_from
from mgenkf_torch.analysis.gain import truncated_svd
from mgenkf_torch.devices import factorised
from mgenkf_torch.errors import DivergenceError, require
from mgenkf_torch.filters.steered import FineRun
from mgenkf_torch.numerics.richardson import richardson_share
from mgenkf_torch.numerics.space import LinearMap
from mgenkf_torch.observations.levels import Forecast, Level
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.planning.plan import Plan
from mgenkf_torch.stages.base import OpenCycle, Setup
from mgenkf_torch.stages.innovations import Innovations


class _Row(NamedTuple):
    """One assimilated reading. `trust` is below 1 where the members differ by more than their parameters explain."""

    cycle: int
    values: Tensor
    weights: Tensor
    root: Tensor | None
    trust: Tensor
    anomalies: Tensor
    """Of the members' whitened predictions, times the `trust`."""


def _centred(members: Tensor) -> Tensor:
    return members - members.mean(-2, keepdim=True)


def _squares(values: Tensor) -> Tensor:
    return values.square().sum(-1, keepdim=True)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).sum(-1)[..., None, None]


class Reruns:
    """The members run freely, and give the slope of every reading so far. From those and the `best` run's misfit, a
    Gauss-Newton step proposes parameters, with which that run is made again from the start. It is kept only if it fits
    the readings clearly better. So it is always a run of the model itself, and at first the model left alone.

    Parameters are held as `weights` on the members' anomalies, `(*batch, 1, member)`.
    """

    def __init__(
        self, plan: Plan, setup: Setup, best: FineRun, members: Tensor, theta: Tensor, start: float, spin_up: float
    ) -> None:
        self.best, self.members, self.theta = best, members, theta
        self._plan, self._setup, self._start = plan, setup, start
        self._origin, self._spare = start - spin_up, Level(best.level.model.apart("rerun"))
        self._times, self._rows, self._swapped = list[float](), list[_Row](), False
        zero, row = setup.zero, setup.zero.expand(*setup.zero.shape[:-1], plan.members)
        self._sums = dict.fromkeys(("count", "misfit", "plain_misfit", "spent", "kept"), zero) | {"reach": zero + 1}
        self._sums |= dict.fromkeys(("weights", "pull", "coarse_pull"), row) | {"gram": row.mT * row}

    @property
    def counts(self) -> dict[str, Tensor]:
        return {"reruns_kept": self._sums["kept"][..., 0, 0].long()}

    def spin_up(self) -> None:
        self.best.now = self._spun_up(self.best.level, self.best.now.state, self.best.theta)

    def _spun_up(self, level: Level, state: Tensor, theta: Tensor) -> Forecast:
        if self._start > self._origin:
            named = self._setup.parameters.named(theta, level.model.grid)
            state = level.model.advance_flat(state, named, self._origin, self._start)
        return Forecast(state, None)

    @torch.no_grad()
    def assimilate(self, cycle: OpenCycle, sensors: list[Sensors], times: np.ndarray | None) -> None:
        """From a `cycle` that holds the free members' forecast. It leaves there the ensemble to report."""
        self.members, self.theta = cycle.ensemble, cycle.theta
        self._times = [*self._times, cycle.time]
        span = self._fitted_to_members()
        if cycle.analysed:
            earlier = self._narrowing(span) @ _centred(cycle.predicted)
            cycle.departures = departures_from(cycle.reading, cycle.fine_predicted + earlier, None)
            self._record(cycle, span)
            while self._tried(span, sensors, times):
                pass
        self._report(cycle, span)

    def _fitted_to_members(self) -> Tensor:
        """Some may have been redrawn. Returns the projection of weights onto those that change the parameters."""
        mean, std = self.theta.mean(-2, keepdim=True), self._setup.parameters.prior_std
        unit = torch.where(std > 0, std, torch.inf)
        left, sizes, right = truncated_svd((self.theta - mean) / unit)
        sizes = sizes.where(sizes > 1e-5 * sizes[..., :1], torch.inf).unsqueeze(-2)
        self._sums = self._sums | {"weights": ((self.best.theta - mean) / unit) @ right.mT / sizes @ left.mT}
        return (left * sizes.isfinite()) @ left.mT

    def _record(self, cycle: OpenCycle, span: Tensor) -> None:
        reading, members = cycle.reading, self._plan.members
        require(
            not self._rows or self._rows[0].values.shape[-1] == len(reading.sensors),
            "a rerun reads the same sensors as before; keep them, with NaN for a missing value",
        )
        anomalies = reading.whiten(_centred(cycle.predicted))
        freedom = (members - 1 - _trace(span)).clamp(min=1)
        trust = (1 + (anomalies - span @ anomalies).square().sum(-2, keepdim=True) / freedom).rsqrt()
        row = _Row(cycle.number, reading.values, reading.weights, reading.correlation_root, trust, anomalies * trust)
        self._rows = [*self._rows, row]
        new = self._fit(row, cycle.fine_predicted, reading.sensors)
        new["coarse_pull"] = self._fit(row, cycle.predicted.mean(-2, keepdim=True), reading.sensors)["pull"]
        new |= {"count": reading.present, "gram": row.anomalies @ row.anomalies.mT}
        self._sums = self._sums | {name: self._sums[name] + each for name, each in new.items()}

    @staticmethod
    def _fit(row: _Row, predicted: Tensor, sensors: Sensors) -> dict[str, Tensor]:
        plain = Reading(0.0, sensors, row.values, row.weights, False, row.root).whiten(row.values - predicted)
        misses = plain * row.trust
        return {"misfit": _squares(misses), "plain_misfit": _squares(plain), "pull": misses @ row.anomalies.mT}

    def _scale(self, fall: Tensor | float = 0.0) -> Tensor:
        """The misfit that remains after a `fall` counts as the readings' error. It also shortens the first steps."""
        misfit = (self._sums["misfit"] - fall) / self._sums["count"].clamp(min=1)
        return (misfit * self._plan.adaptation.sensor_std).clamp(min=1)

    def _covariance(self, span: Tensor) -> Tensor:
        """Of the weights, as a share of the prior's."""
        information = self._sums["gram"] / (self._scale() * (self._plan.members - 1))
        values, vectors = factorised(torch.linalg.eigh, information)
        return (vectors / (1 + values.clamp(min=0)).unsqueeze(-2)) @ vectors.mT @ span

    def _gain(self, pull: Tensor, span: Tensor) -> Tensor:
        """The change of the weights that the innovations behind this `pull` call for."""
        return pull @ self._covariance(span) / (self._scale() * (self._plan.members - 1))

    def _step(self, span: Tensor) -> Tensor:
        sums = self._sums
        return self._gain(sums["pull"] + sums["weights"] @ sums["gram"], span) - sums["weights"]

    def _narrowing(self, span: Tensor) -> Tensor:
        """Takes the members' anomalies to the posterior's. What the parameters do not explain shrinks as they do."""
        covariance, identity = span @ self._covariance(span), torch.eye(span.shape[-1]).to(span)
        covariance = covariance + (identity - span) * _trace(covariance) / _trace(span).clamp(min=1)
        values, vectors = factorised(torch.linalg.eigh, covariance)
        return (vectors * values.clamp(min=0).sqrt().unsqueeze(-2)) @ vectors.mT

    def _theta_at(self, weights: Tensor) -> Tensor:
        return self._setup.parameters.bounded(self.theta.mean(-2, keepdim=True) + weights @ _centred(self.theta))

    def _tried(self, span: Tensor, sensors: list[Sensors], times: np.ndarray | None) -> bool:
        """One rerun, if it promises enough and the budget allows it."""
        sums, budget, cycles = self._sums, self._plan.reruns, len(self._times)
        step = sums["reach"] * self._step(span)
        weights = sums["weights"] + step

        def convincing(fall: Tensor) -> Tensor:
            prior_rise = (self._plan.members - 1) * (_squares(weights) - _squares(sums["weights"]))
            return fall / self._scale(fall) - prior_rise > Innovations.threshold**2

        wanted = convincing((2 * sums["pull"] - step @ sums["gram"]) @ step.mT)
        # The first reruns are short and mend the most, so they may borrow from the cycles to come.
        wanted = wanted & (sums["spent"] + cycles <= budget * max(cycles, budget))
        if not wanted.any():
            return False
        theta = self._theta_at(weights)
        run, fit = self._rerun(theta, sensors, times)
        # NaN fails the comparisons.
        kept = wanted & convincing(sums["misfit"] - fit["misfit"]) & (fit["plain_misfit"] < sums["plain_misfit"])
        if kept.any():
            self.best.theta = theta.where(kept, self.best.theta)
            self.best.now = run if kept.all() else self._rerun(self.best.theta, sensors, times)[0]
            self._swap()
        reach = torch.where(kept, 2 * sums["reach"], sums["reach"] / 2).clamp(max=1)
        self._sums = sums | {name: each.where(kept, sums[name]) for name, each in (fit | {"weights": weights}).items()}
        self._sums |= {"reach": reach.where(wanted, sums["reach"]), "spent": sums["spent"] + cycles * wanted}
        self._sums["kept"] = sums["kept"] + kept
        return True

    def _swap(self) -> None:
        """A solver goes on from its own files, so the model that made the better run carries it on."""
        self.best.level, self._spare, self._swapped = self._spare, self.best.level, not self._swapped

    def _rerun(
        self, theta: Tensor, sensors: list[Sensors], times: np.ndarray | None
    ) -> tuple[Forecast, dict[str, Tensor]]:
        level, rows = self._spare, {row.cycle: row for row in self._rows}
        named = self._setup.parameters.named(theta, level.model.grid)
        fit = {name: torch.zeros_like(self._sums[name]) for name in ("misfit", "plain_misfit", "pull")}
        try:
            first = level.model.prepared_flat(self.best.first, named, self._origin)
            run = self._spun_up(level, first, theta)
            for number, (start, stop) in enumerate(zip([self._start, *self._times], self._times, strict=False)):
                run = level.run(run.state, named, start, stop, sensors, run.pieces, times)
                if number in rows:
                    new = self._fit(rows[number], run.readings[..., : len(sensors[0])], sensors[0])
                    fit = {name: each + new[name] for name, each in fit.items()}
        except DivergenceError:
            return self.best.now, {name: each * torch.nan for name, each in fit.items()}
        return run, fit

    def _report(self, cycle: OpenCycle, span: Tensor) -> None:
        """The members about the best run, narrowed by all the readings. They are never run from there."""
        best, space, sums, narrowed = self.best, self._setup.parameters, self._sums, self._narrowing(span).matmul
        centre, step, anomalies = best.transfer.restrict(best.now.state), self._step(span), _centred(self.theta)
        cycle.ensemble = centre + narrowed(_centred(self.members))
        cycle.theta = space.bounded(self._theta_at(sums["weights"] + sums["reach"] * step) + narrowed(anomalies))
        if cycle.estimated is not None and best.now.made is not None:
            cycle.estimated = best.now.made + narrowed(_centred(cycle.estimated))
        # The part of the step that the reruns have not borne out.
        doubt, grid_error = ((1 - sums["reach"]) * step @ anomalies).square(), None
        if self._plan.fine is not None and self._plan.adaptation.error_bars:
            share = richardson_share(self._plan.fine.grid, self._setup.space)
            coarse = self.members.mean(-2, keepdim=True) + sums["weights"] @ _centred(self.members)
            shift = self._gain(sums["pull"] - sums["coarse_pull"] + sums["weights"] @ sums["gram"], span)
            doubt, grid_error = doubt + (share * shift @ anomalies).square(), (share * (coarse - centre)).square()
        cycle.adapted = torch.cat([self._setup.zero, self._scale().sqrt()], -1)
        # No more is in doubt than before any reading.
        room = (self.theta.var(-2, keepdim=True) - cycle.theta.var(-2, keepdim=True)).clamp(min=0)
        cycle.widen(grid_error, space.numbers(doubt.minimum(room)))

    def mix(self, members: LinearMap) -> None:
        """Members that blew up have been redrawn, and so is what they had read."""
        self._rows = [row._replace(anomalies=_centred(members(row.anomalies))) for row in self._rows]

        def mixed(values: Tensor) -> Tensor:
            return _centred(members(values))

        sums = self._sums
        self._sums = sums | {name: mixed(sums[name].mT).mT for name in ("pull", "coarse_pull")}
        self._sums["gram"] = mixed(mixed(sums["gram"]).mT)

    def state_dict(self) -> dict[str, Any]:
        own = {"members": self.members, "theta": self.theta, "best": self.best.state_dict(), "swapped": self._swapped}
        return own | {"times": self._times, "rows": self._rows, "sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.members, self.theta = state["members"].to(self.members), state["theta"].to(self.theta)
        self._times, self._rows, self._sums = list(state["times"]), [_Row(*row) for row in state["rows"]], state["sums"]
        self.best.load_state_dict(state["best"])
        if state["swapped"] != self._swapped:
            self._swap()

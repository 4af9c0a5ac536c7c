"""The Multigrid Ensemble Kalman Filter: one fine run, steered by a coarse ensemble that learns from it."""

import copy
from typing import Any

from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import InputError, require, require_choice, require_kind
from mgenkf_torch.filters.anchor import anchored
from mgenkf_torch.filters.cycle import Cycle
from mgenkf_torch.filters.discrepancy import Discrepancy
from mgenkf_torch.filters.enkf import DualEnKF
from mgenkf_torch.filters.fading import faded
from mgenkf_torch.filters.health import Repair
from mgenkf_torch.inner.base import InnerMethod, InnerProblem
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.inner.fine_runs import FineRuns, Transition
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field, unflattened
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.source import Reading


class MGEnKF(DualEnKF):
    """A dual EnKF on the `coarse` model whose gain also corrects one run of the `fine` model.

    `initial` is given on the fine grid. The `correction` is added to the coarse model; `inner`
    fits it to the fine run, and without `inner` it stays as it is.

    `bias` treats what the coarse model still gets wrong. `subtract` takes it out of the parameter
    update, by using the fine run's innovation, and widens the spread by its size. `widen` leaves it
    in and adds the shift it causes to the reported spread. `ignore` is the paper's method. `auto`
    is `ignore` without a correction or with `InnerEnKF`, else `subtract`. Other arguments as for
    `DualEnKF`.
    """

    def __init__(
        self,
        fine: Model,
        coarse: Model,
        initial: FieldSource,
        *,
        correction: Correction | None = None,
        inner: InnerMethod | None = None,
        bias: str = "auto",
        **options: Any,
    ) -> None:
        for name, model in (("fine", fine), ("coarse", coarse)):
            require_kind(name, model, Model, "TorchModel(function, grid)")
        require_kind("correction", correction, Correction, "Legendre(coarse)")
        require_kind("inner", inner, InnerMethod, "Iterated()")
        require(correction is not None or inner is None, "an inner loop needs something to fit; pass a correction")
        require(
            correction is None or correction.model is coarse,
            "the correction belongs to another model; build it from the coarse model",
        )
        require_choice("bias", bias, ("auto", "subtract", "widen", "ignore"))
        if bias == "auto":
            bias = "ignore" if correction is None or isinstance(inner, InnerEnKF) else "subtract"
        self.fine_model, self.correction = fine, correction
        self.transfer = Transfer(fine.grid, coarse.grid)
        field = flat_field(initial, fine.grid)
        if isinstance(initial, Tensor) and initial.is_floating_point():
            field = field.to(initial)
        restricted = self.transfer.restrict(field).unflatten(-1, coarse.grid.shape)
        super().__init__(coarse, restricted if isinstance(initial, Tensor) else restricted.numpy(), **options)
        self._fine = field.to(self._state).expand(*self._state.shape[:-1], -1).mean(-2, keepdim=True)
        mean = member_mean(self._theta)
        if not self._state.is_meta:
            fine.check(*unflattened(fine.grid, self._fine, self._named(mean)))
        self._parameters_follow_fine = bias == "subtract"
        self._discrepancy = None if bias == "ignore" else Discrepancy()
        self._closes = type(fine).relax is not Model.relax
        self._psi: Tensor | None = None
        self._fitter = None
        if correction is not None:
            psi = correction.flat_weights().detach().to(self._state).expand(*self.batch, 1, -1)
            if inner is not None:
                space = self._space
                problem = InnerProblem(
                    correction,
                    FineRuns(fine, self.transfer, space.names),
                    space.names,
                    space.prior_std,
                    space.bounded,
                    self.members,
                    self.seed,
                )
                self._fitter = inner.fitter(problem, self._state)
                psi = self._fitter.first_psi(psi, mean)
            self._use(psi)

    @property
    def fine(self) -> Tensor:
        """The fine run, `(*batch, *fine grid.shape)`."""
        return self._fine.squeeze(-2).unflatten(-1, self.fine_model.grid.shape)

    def learned_correction(self) -> Correction:
        """A copy of the correction with this run's weights (the members' mean, if each has its own)."""
        if self.correction is None or self._psi is None or self.batch:
            raise InputError("there is no one correction to return; pass a correction and a single seed")
        learned = copy.deepcopy(self.correction, {id(self.model): self.model})
        learned.load_flat_weights(self._psi.mean(0))
        return learned

    def stop_learning(self) -> None:
        """Keep the correction as it is from here on."""
        self._fitter = None

    def _use(self, psi: Tensor) -> None:
        assert self.correction is not None
        self._psi, self._forecaster = psi, self.correction.corrected(psi)

    def step(self, reading: Reading) -> Cycle:
        """Forecast both grids to the reading's time, run the outer loop, then the inner one."""
        self._check_time(reading)
        initial = forecast = self._fine
        mean = member_mean(self._theta)
        if reading.time > self.time:
            forecast = self.fine_model.advance_flat(initial, self._named(mean), self.time, reading.time)
            forecast = self.health.checked_fine(forecast, initial, reading)
        discrepancy, theta = self._discrepancy, self._theta
        if discrepancy is not None:
            reading = discrepancy.widened(reading)
        predicted = reading.sensors.on(self.fine_model.grid)(forecast)
        members, reading, departures, innovation, increment = self._step_ensemble(reading, predicted)
        self._fine = forecast if increment is None else forecast + self.transfer.prolong(increment)
        solver = None
        if self._closes and reading.time > self.time:
            closed, solver = self.fine_model.relax(
                *unflattened(self.fine_model.grid, self._fine, self._named(mean)), increment is not None
            )
            self._fine = closed.reshape(forecast.shape)
        self._fine = self._updater.bounded(self._fine)
        if discrepancy is not None and discrepancy.due(self.cycles, departures is not None):
            self._measure(discrepancy, reading, member_mean(members), forecast)
            self._state, lost = anchored(self._state, self.transfer.restrict(self._fine), self.model.grid.variables)
            self.counts = self.counts | {"ensemble_restarts": self.counts["ensemble_restarts"] + lost}
            if departures is not None and innovation is not None and self._space.names:
                if not self._parameters_follow_fine:
                    discrepancy.measure_bias(theta, self._space.prior_std, departures, innovation)
                self._fade(discrepancy)
            self._state = self._updater.bounded(self._state)
        step = None
        if self._fitter is not None and self._psi is not None and reading.time > self.time:
            transition = Transition(self.time, reading.time, mean, initial, forecast)
            step = self._fitter.visit(self._psi, transition, members)
            if step is not None and step.psi is not self._psi:
                self._use(step.psi)
        self._rotate(departures)
        cycle = Cycle(
            reading.time, self._state, self._theta, reading, departures, self._fine, self._psi, step, solver=solver
        )
        if discrepancy is not None:
            cycle.state_variance, cycle.parameter_bias = discrepancy.state_variance, discrepancy.parameter_bias
        return self._finish(cycle)

    def _fade(self, discrepancy: Discrepancy) -> None:
        self._state, theta = faded(
            self._state, self._theta, self._space.prior_std, discrepancy.faded_at, discrepancy.analyses
        )
        self._theta, discrepancy.faded_at = self._space.bounded(theta), discrepancy.analyses

    def _measure(self, discrepancy: Discrepancy, reading: Reading, coarse: Tensor, fine: Tensor) -> None:
        at_sensors = reading.sensors.on(self.model.grid)(coarse) - reading.sensors.on(self.fine_model.grid)(fine)
        discrepancy.measure(coarse - self.transfer.restrict(fine), at_sensors)

    def _replace_members(self, repair: Repair) -> None:
        super()._replace_members(repair)
        if self.correction is not None and self._psi is not None and self._psi.shape[-2] > 1:
            self._use(self.correction.project(repair(self._psi), self._named(member_mean(self._theta))))

    def state_dict(self) -> dict[str, Any]:
        inner = self._fitter.state_dict() if self._fitter else None
        discrepancy = self._discrepancy.state_dict() if self._discrepancy else None
        return super().state_dict() | {"fine": self._fine, "psi": self._psi, "inner": inner, "discrepancy": discrepancy}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._fine = state["fine"].to(self._state)
        if self.correction is not None:
            self._use(state["psi"].to(self._state))
        if self._fitter is not None:
            self._fitter.load_state_dict(state["inner"])
        if self._discrepancy is not None:
            self._discrepancy = Discrepancy(**state["discrepancy"])

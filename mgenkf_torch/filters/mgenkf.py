"""The Multigrid Ensemble Kalman Filter: one fine run, steered by a coarse ensemble that learns from it."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import InputError, require, require_kind
from mgenkf_torch.filters import choices
from mgenkf_torch.filters.cycle import Cycle, FineStep, OuterStep
from mgenkf_torch.filters.enkf import DualEnKF
from mgenkf_torch.filters.grid_error import ShadowRun
from mgenkf_torch.filters.health import Repair
from mgenkf_torch.filters.model_error import ErrorTreatment, ModelError
from mgenkf_torch.filters.state_update import StateBounds
from mgenkf_torch.inner.base import InnerMethod, InnerProblem, InnerStep
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.inner.fine_runs import FineRuns, Transition
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field, unflattened
from mgenkf_torch.numerics.preparation import prepared_flat
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.observations.source import Reading


class MGEnKF(DualEnKF):
    """A dual EnKF on the `coarse` model whose gain also corrects one run of the `fine` model.

    `initial` is given on the fine grid. The `correction` is added to the coarse model; `inner`
    fits it to the fine run, and without `inner` it stays as it is. `transfer` moves fields between the grids.

    `bias` treats what the coarse model still gets wrong. `subtract` takes it out of the parameter
    update, by using the fine run's innovation, and widens the spread by its size. `widen` leaves it
    in and adds the shift it causes to the reported spread. `recentre` keeps the members centred on the
    fine run. `ignore` is the paper's method. `auto` is `recentre` for a flow, and with `auto=True` for any model
    that is uncorrected or may be chaotic. Otherwise it is `ignore` without a correction or with `InnerEnKF`,
    else `subtract`. `model_error` switches single parts of these.
    With `auto`, an untrained `correction` is fitted, or else the model's own adjustable terms.
    Other arguments as for `DualEnKF`.
    """

    def __init__(
        self,
        fine: Model,
        coarse: Model,
        initial: FieldSource,
        *,
        correction: Correction | None = None,
        inner: InnerMethod | None = None,
        transfer: Transfer | None = None,
        bias: str = "auto",
        model_error: ModelError | None = None,
        **options: Any,
    ) -> None:
        for name, model in (("fine", fine), ("coarse", coarse)):
            require_kind(name, model, Model, "TorchModel(function, grid)")
        require_kind("correction", correction, Correction, "Legendre(coarse)")
        require_kind("inner", inner, InnerMethod, "Iterated()")
        require_kind("transfer", transfer, Transfer, "Transfer(fine.grid, coarse.grid)")
        require_kind("model_error", model_error, ModelError, "ModelError(recentre=True)")
        auto = options.get("auto", False)
        if auto:
            correction = choices.correction_for(coarse) if correction is None else correction
            inner = inner or (None if correction is None else choices.inner_method_for(correction))
        self._corrects = correction is not None
        require(correction is not None or inner is None, "an inner loop needs something to fit; pass a correction")
        require(
            correction is None or correction.model is coarse,
            "the correction belongs to another model; build it from the coarse model",
        )
        if bias == "auto":
            plain = correction is None or isinstance(inner, InnerEnKF)
            released = "ignore" if plain else "subtract"
            chosen = auto or coarse.grid.constrained
            bias = (
                choices.bias(choices.may_be_chaotic(coarse, options.get("parameters")), not plain)
                if chosen
                else released
            )
        self.model_error = (model_error or ModelError()).completed(bias)
        self._fades = bool(self.model_error.fade)
        self.fine_model, self.correction = fine, correction
        self.transfer = transfer or Transfer(fine.grid, coarse.grid)
        field = flat_field(initial, fine.grid)
        if isinstance(initial, Tensor) and initial.is_floating_point():
            field = field.to(initial)
        restricted = self.transfer.restrict(field).unflatten(-1, coarse.grid.shape)
        super().__init__(coarse, restricted if isinstance(initial, Tensor) else restricted.numpy(), **options)
        field = field.to(self._state).expand(*self._state.shape[:-1], -1).mean(-2, keepdim=True)
        widest = field.abs() + self._state.std(-2, keepdim=True).amax(-1, keepdim=True) * (not fine.grid.constrained)
        fine.settle_step(*unflattened(fine.grid, widest, self._named(self._theta, fine)), coarse.grid.cell_size)
        self._fine = self._prepared(fine, field, member_mean(self._theta))
        self._shadow = None
        if self.adaptation and self.adaptation.error_bars and self.model_error.subtract and coarse.rewindable:
            self._shadow = ShadowRun(fine, coarse, self.transfer, self._space)
            self._shadow.start(self._fine, member_mean(self._theta), self.time)
        if self.adaptation and self.adaptation.fade:
            self.model_error = replace(self.model_error, fade=False)
        self._fine_bounds = StateBounds(fine.grid, options.get("bounds"))
        if self._smoother:
            self._smoother.steered = lambda state, change: self._fine_bounds(state + self.transfer.prolong(change))
        self._treatment = ErrorTreatment(self.model_error, fine.grid, coarse.grid, self.transfer, self._space)
        self._relaxes = type(fine).relax is not Model.relax
        self._psi: Tensor | None = None
        self._fitter = None
        if correction is not None:
            psi = correction.flat_weights().detach().to(self._state).expand(*self.batch, 1, -1)
            if inner is not None:
                space, runs = self._space, FineRuns(fine, self.transfer, self._space.named)
                problem = InnerProblem(
                    correction, runs, space.named, space.prior_std, space.bounded, self.members, self.seed
                )
                self._fitter = inner.fitter(problem, self._state)
                psi = self._fitter.first_psi(psi, member_mean(self._theta))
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
        self._psi, self._corrected = psi, self.correction.corrected(psi)

    def _ensemble_model(self) -> Model:
        return self.model if self._psi is None else self._corrected

    def step(self, reading: Reading) -> Cycle:
        """Forecast both grids to the reading's time, analyse, steer the fine run, and learn from it."""
        self._begin(reading)
        fine = self._forecast_fine(reading)
        subtract, centred = bool(self.model_error.subtract), bool(self.model_error.recentre)
        outer = self._outer_loop(reading, fine.predicted, subtract, centred)
        solver = self._steer(fine, outer)
        cycle = Cycle(
            reading.time, self._state, self._theta, outer.reading, outer.departures, self._fine, solver=solver
        )
        self._treat_model_error(cycle, outer, fine)
        cycle.inner = self._learn(fine, outer)
        cycle = self._finish(cycle, outer)
        cycle.psi = self._psi
        return cycle

    def _weighed(self, reading: Reading) -> Reading:
        return self._treatment.weighed(super()._weighed(reading))

    def _spin_up(self, reading: Reading) -> None:
        """The members have gone their own ways, and their mean is the best guess that is left."""
        super()._spin_up(reading)
        mean = self.transfer.prolong(member_mean(self._state))
        self._fine = prepared_flat(
            self.fine_model, mean, self._named(member_mean(self._theta), self.fine_model), self.time
        )
        if self._shadow:
            self._shadow.start(self._fine, member_mean(self._theta), self.time)

    def _forecast_fine(self, reading: Reading) -> FineStep:
        model, forecast, mean = self.fine_model, self._fine, member_mean(self._theta)
        if reading.time > self.time:
            forecast = self.stopwatch.timed(
                "fine", model.advance_flat, forecast, self._named(mean, model), self.time, reading.time
            )
            forecast = self.health.checked_fine(forecast, self._fine, reading, model.grid)
        predicted = reading.sensors.on(model.grid)(forecast)
        if self._shadow:
            shadow = self.stopwatch.timed("fine", self._shadow.predicted, self.time, reading, forecast, mean)
            predicted = torch.cat([predicted, shadow], -2)
        return FineStep(self._fine, forecast, predicted, mean, self._theta)

    def _steer(self, fine: FineStep, outer: OuterStep) -> dict[str, Tensor] | None:
        """Returns an implicit solver's residuals."""
        increment, solver = outer.fine_increment, None
        if self._shadow and increment is not None:
            increment, own = increment.split(1, -2)
            self._shadow.steer(
                own, None if outer.parameter_increment is None else outer.parameter_increment[..., 1:, :]
            )
        state = fine.forecast if increment is None else fine.forecast + self.transfer.prolong(increment)
        if self._relaxes and outer.reading.time > self.time:
            given = unflattened(self.fine_model.grid, state, self._named(fine.parameters, self.fine_model))
            state, solver = self.fine_model.relax(*given, increment is not None)
        self._fine = self._fine_bounds(state.reshape(fine.forecast.shape))
        return solver

    def _treat_model_error(self, cycle: Cycle, outer: OuterStep, fine: FineStep) -> None:
        lost = self._treatment.treat(cycle, self.cycles, outer, fine)
        if self._shadow and self._adapter:
            fine_run = self.transfer.restrict(self._fine), member_mean(cycle.theta)
            cycle.widen(*self._shadow.variances(*fine_run, self._adapter.tracker.weight))
        if lost is not None:
            self.counts = self.counts | {"ensemble_restarts": self.counts["ensemble_restarts"] + lost}
        if cycle.ensemble is not self._state:
            self._state, self._theta = self._updater.bounded(cycle.ensemble), cycle.theta

    def _learn(self, fine: FineStep, outer: OuterStep) -> InnerStep | None:
        if self._fitter is None or self._psi is None or outer.reading.time == self.time:
            return None
        transition = Transition(self.time, outer.reading.time, fine.parameters, fine.initial, fine.forecast)
        step = self.stopwatch.timed("training", self._fitter.visit, self._psi, transition, outer.forecast)
        if step is not None and step.psi is not self._psi:
            self._use(step.psi)
        return step

    def _replace_members(self, repair: Repair) -> None:
        super()._replace_members(repair)
        if self.correction is not None and self._psi is not None and self._psi.shape[-2] > 1:
            self._use(self.correction.project(repair(self._psi), self._named(member_mean(self._theta))))

    def state_dict(self) -> dict[str, Any]:
        inner = self._fitter.state_dict() if self._fitter else None
        own = {"fine": self._fine, "psi": self._psi, "inner": inner, "discrepancy": self._treatment.state_dict()}
        return super().state_dict() | own | {"shadow": self._shadow.state_dict() if self._shadow else None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._fine = state["fine"].to(self._state)
        if self.correction is not None:
            self._use(state["psi"].to(self._state))
        if self._fitter is not None:
            self._fitter.load_state_dict(state["inner"])
        self._treatment.load_state_dict(state["discrepancy"])
        if self._shadow:
            self._shadow.load_state_dict(state["shadow"])

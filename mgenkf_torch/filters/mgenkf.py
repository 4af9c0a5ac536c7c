"""The Multigrid Ensemble Kalman Filter: one fine run, steered by a coarse ensemble that learns from it."""

import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from mgenkf_torch.analysis.fused import member_mean
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import moved
from mgenkf_torch.errors import InputError, require, require_kind
from mgenkf_torch.filters.enkf import DualEnKF
from mgenkf_torch.filters.learner import Learner
from mgenkf_torch.filters.steered import CoarserRun, FineRun
from mgenkf_torch.inner.base import InnerMethod, InnerProblem
from mgenkf_torch.inner.fine_runs import FineRuns
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.model import FieldSource, Model, coarse_first_field, first_field, require_model
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.planning.switches import ModelError


class MGEnKF(DualEnKF):
    """A dual EnKF on the `coarse` model whose gain also corrects one run of the `fine` model.

    `initial` is given on the fine grid. The `correction` is added to the coarse model; `inner`
    fits it to the fine run, and without `inner` it stays as it is. `transfer` moves fields between the grids.

    `bias` treats what the coarse model still gets wrong. `subtract` takes it out of the parameter
    update, by using the fine run's innovation, and widens the spread by its size. `widen` leaves it
    in and adds the shift it causes to the reported spread. `recentre` keeps the members centred on the
    fine run. `ignore` is the paper's method. `auto` is `subtract` for a corrected model, and else `ignore`; `InnerEnKF`
    counts as no correction. With `auto=True`, adaptive noise or a constrained state it is `recentre` instead, unless
    the model is corrected and cannot be chaotic. `model_error` switches single parts of these.
    With `auto`, an untrained `correction` is fitted, or else the model's own adjustable terms.
    Other arguments as for `DualEnKF`.
    """

    _fine: FineRun

    def __init__(
        self,
        fine: Model,
        coarse: Model,
        initial: FieldSource = None,
        *,
        correction: Correction | None = None,
        inner: InnerMethod | None = None,
        transfer: Transfer | None = None,
        bias: str = "auto",
        model_error: ModelError | None = None,
        **options: Any,
    ) -> None:
        require_model("fine", fine)
        require_model("coarse", coarse)
        require_kind("correction", correction, Correction, "Legendre(coarse)")
        require_kind("inner", inner, InnerMethod, "Iterated()")
        require_kind("transfer", transfer, Transfer, "Transfer(fine.grid, coarse.grid)")
        require_kind("model_error", model_error, ModelError, "ModelError(recentre=True)")
        conserved = [[each.name for each in model.grid.layout if each.conserved] for model in (fine, coarse)]
        require(
            conserved[0] == conserved[1] or not all(conserved),
            f"the fine grid conserves {conserved[0]} and the coarse one {conserved[1]}; declare the same on both",
        )
        self.fine_model, self.transfer = fine, transfer or Transfer(fine.grid, coarse.grid)
        self._said = {"fine": fine, "correction": correction, "inner": inner, "bias": bias, "model_error": model_error}
        field = first_field(initial, fine)
        if isinstance(initial, Tensor) and initial.is_floating_point():
            field = moved(field, initial)
        restricted = coarse_first_field(field, fine, coarse, self.transfer.restrict).unflatten(-1, coarse.grid.shape)
        super().__init__(coarse, restricted if isinstance(initial, Tensor) else restricted.numpy(), **options)
        self.correction, self.model_error = self.plan.correction, self.plan.model_error
        if fine.awaits_step:
            noise = FieldNoise(fine.grid, options.get("initial_length"), options.get("initial_std", 0.0))
            self._choose_step(fine, field, noise, options.get("parameters") or {})
        bounded = StateBounds(fine.grid, options.get("bounds"))
        self._setup = replace(self._setup, transfer=self.transfer, fine_bounded=bounded)
        self._fine = FineRun(fine, self.transfer, self._setup.parameters, bounded)
        field = moved(field, self._state).expand(*self._state.shape[:-1], -1).mean(-2, keepdim=True)
        self._fine.start(field, member_mean(self._theta), self.time - self.spin_up)
        self._build_on_steps()
        self._start_stages()
        if self.plan.update == "parameters":
            self._start_reruns(self._fine)

    def _build_on_steps(self) -> None:
        if self.plan.measures_grid_error:
            self._coarser = CoarserRun(self._fine, self.model)
            self._coarser.start(self.time)
        if self.correction is not None:
            space = self._setup.parameters
            runs = FineRuns(self.fine_model, self.transfer, space.named)
            problem = InnerProblem(
                self.correction, runs, space.named, space.prior_std, space.bounded, self.members, self.seed
            )
            self._learner = Learner(problem, self.plan.inner, member_mean(self._theta), self._state)

    @property
    def fine(self) -> Tensor:
        """The fine run, `(*batch, *fine grid.shape)`."""
        return self._fine.now.state.squeeze(-2).unflatten(-1, self.fine_model.grid.shape)

    def learned_correction(self) -> Correction:
        """A copy of the correction with this run's weights (the members' mean, if each has its own)."""
        if self.correction is None or self._learner is None or self.batch:
            raise InputError("there is no one correction to return; pass a correction and a single seed")
        learned = copy.deepcopy(self.correction, {id(self.model): self.model})
        learned.load_flat_weights(self._learner.psi.mean(0))
        return learned

    def stop_learning(self) -> None:
        """Keep the correction as it is from here on."""
        if self._learner:
            self._learner.fitter = None
        self.plan = replace(self.plan, inner=None)

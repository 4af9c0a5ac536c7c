"""The paper's inner loop: an EnKF on ψ, with the fine run as surrogate observation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.placement import GreedySensors, greedy_entries
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.errors import require_non_negative, require_positive
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem, InnerStep
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.inner.replay import Interval, Replay
from mgenkf_torch.inner.replay_fitter import calibrated
from mgenkf_torch.inner.tuning import TUNING
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.observations.sensors import as_sensors
from mgenkf_torch.randomness import Stream

_RELATIVE_ERROR = 1e-4


@dataclass(frozen=True, kw_only=True)
class InnerEnKF(InnerMethod):
    """Each member carries its own ψ, drawn with `prior_std`; member states are left alone.

    Of a net, the last layer is fitted.

    `surrogate_std` is the error given to the fine run (default: 1e-4 of each variable's RMS), read at `sensors`
    (default: every coarse node). Per update, a coefficient takes a random step of `walk` and an analysis step
    of at most `step_limit`, both as fractions of its scale.
    """

    start: float | None = None
    every: int = 1
    sensors: Any = None
    prior_std: float = 3e-4
    surrogate_std: float | None = None
    walk: float = 1e-4
    step_limit: float = 0.01

    def __post_init__(self) -> None:
        for name in ("prior_std", "step_limit", *["surrogate_std"] * (self.surrogate_std is not None)):
            require_positive(name, getattr(self, name))
        require_non_negative("walk", self.walk)

    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter:
        return _EnKFFitter(self, problem, like)


class _EnKFFitter(Fitter):
    def __init__(self, settings: InnerEnKF, problem: InnerProblem, like: Tensor) -> None:
        self._settings, self._problem = settings, problem
        self._cadence = Cadence(settings.start, settings.every)
        grid = problem.correction.model.grid
        self._greedy = settings.sensors if isinstance(settings.sensors, GreedySensors) else None
        self._observe = None if settings.sensors is None or self._greedy else as_sensors(settings.sensors).on(grid)
        self._chosen: Tensor | None = None
        self._calibrating = False
        self._sample: list[Interval] = []
        fitted = problem.correction.fitted(last_layer_only=True)
        self._fitted = torch.zeros(len(problem.correction.flat_weights())).index_fill(0, fitted, 1).to(like)
        self._streams = {
            purpose: Stream(problem.seed, f"inner {purpose}", like.dtype, like.device, centred=True)
            for purpose in ("walk", "perturbations")
        }

    def _scattered(self, psi: Tensor, std: float | Tensor, parameters: dict[str, Tensor]) -> Tensor:
        noise = self._streams["walk"].normal(self._problem.members, psi.shape[-1])
        return self._problem.correction.project(psi + std * self._fitted * noise, parameters)

    def first_psi(self, psi: Tensor, parameters: Tensor) -> Tensor:
        self._calibrating = self._problem.correction.untrained(psi)
        return psi if self._calibrating else self._drawn(psi, parameters)

    def _drawn(self, psi: Tensor, parameters: Tensor) -> Tensor:
        return self._scattered(psi, self._settings.prior_std, self._problem.named(parameters))

    def _calibrate(self, psi: Tensor, transition: Transition) -> InnerStep | None:
        """A new net has no scales yet; members get their own weights once enough of the fine run has been seen."""
        self._sample.append(self._problem.fine_runs.restricted(transition))
        if len(self._sample) < TUNING.windows:
            return None
        correction = self._problem.correction
        replay = Replay.of(self._sample, correction.model.grid, self._problem.naming)
        rows = psi.reshape(-1, *psi.shape[-2:])
        groups = np.arange(len(rows)).reshape((1, -1) if replay.advances_together(correction.model) else (-1, 1))
        psi = torch.cat([calibrated(correction, rows[own], replay.select(own)) for own in groups]).reshape(psi.shape)
        self._calibrating, self._sample = False, []
        return InnerStep(self._drawn(psi, transition.parameters), *psi.new_zeros(3, *psi.shape[:-2]))

    def _at_sensors(self, ensemble: Tensor, fine: Tensor) -> tuple[Tensor, Tensor]:
        if self._greedy is None:
            return (ensemble, fine) if self._observe is None else (self._observe(ensemble), self._observe(fine))
        # A choice costs a pass over the field for each sensor, so this is one pass for each update.
        if self._chosen is None or (self._cadence.seen // self._cadence.every) % self._greedy.count == 0:
            mean = ensemble.mean(-2, keepdim=True)
            spread, offset = (each.reshape(-1, *each.shape[-2:]) for each in (ensemble - mean, fine - mean))
            chosen = greedy_entries(spread.unsqueeze(2), offset, self._greedy.count)
            self._chosen = chosen.reshape(*ensemble.shape[:-2], 1, -1)
        return ensemble.take_along_dim(self._chosen, -1), fine.take_along_dim(self._chosen, -1)

    def _relative_error(self, fine: Tensor) -> Tensor:
        space = self._problem.correction.model.grid
        sizes = space.per_variable(fine, rms)
        errors = space.per_entry(_RELATIVE_ERROR * sizes.masked_fill(sizes == 0, 1))
        if self._chosen is not None:
            return errors.take_along_dim(self._chosen, -1)
        return errors if self._observe is None else self._observe(errors).abs()

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if self._calibrating:
            return self._calibrate(psi, transition)
        if not self._cadence.due(transition.stop):
            return None
        settings = self._settings
        parameters = self._problem.named(transition.parameters)
        fine = self._problem.fine_runs.transfer.restrict(transition.fine_forecast)
        predicted, surrogate = self._at_sensors(ensemble, fine)
        mean = predicted.mean(-2, keepdim=True)
        innovation = surrogate - mean
        mismatch = innovation.square().mean((-2, -1), keepdim=True).sqrt()
        error = settings.surrogate_std or self._relative_error(fine)
        perturbations = self._streams["perturbations"].normal(*predicted.shape[-2:])
        analysed, _ = Stochastic().update(
            psi, Departures((predicted - mean) / error, innovation / error, perturbations)
        )
        step = (analysed - psi) * self._fitted
        scales = self._problem.correction.scales(parameters, psi)
        largest = (step.abs() / scales).amax((-2, -1), keepdim=True)
        psi = psi + step * (settings.step_limit / largest).clamp(max=1)
        done = torch.ones_like(mismatch[..., 0, 0])
        return InnerStep(self._scattered(psi, settings.walk * scales, parameters), mismatch[..., 0, 0], done, 1 - done)

    def state_dict(self) -> dict[str, Any]:
        own = {
            "seen": self._cadence.seen,
            "calibrating": self._calibrating,
            "sample": list(self._sample),
            "chosen": self._chosen,
        }
        return own | {name: stream.state_dict() for name, stream in self._streams.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._cadence.seen, self._calibrating = state["seen"], state["calibrating"]
        self._chosen = state["chosen"]
        self._sample = [Interval(*each) for each in state["sample"]]
        for name, stream in self._streams.items():
            stream.load_state_dict(state[name])

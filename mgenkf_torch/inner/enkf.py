"""The paper's inner loop: an EnKF on ψ, with the fine run as surrogate observation."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.errors import require_non_negative, require_positive
from mgenkf_torch.inner.base import Fitter, InnerMethod, InnerProblem, InnerStep, Transition
from mgenkf_torch.numerics.model import named_columns
from mgenkf_torch.observations.sensors import as_sensors
from mgenkf_torch.randomness import Stream


@dataclass(frozen=True, kw_only=True)
class InnerEnKF(InnerMethod):
    """Each member carries its own ψ, drawn with `prior_std`; member states are left alone.

    `surrogate_std` is the error given to the fine run, read at `sensors` (default: every coarse
    node). Per update, a coefficient takes a random step of `walk` and an analysis step of at most
    `step_limit`, both as fractions of its scale.
    """

    start: float | None = None
    every: int = 1
    sensors: Any = None
    prior_std: float = 3e-4
    surrogate_std: float = 1e-4
    walk: float = 1e-4
    step_limit: float = 0.01

    def __post_init__(self) -> None:
        for name in ("prior_std", "surrogate_std", "step_limit"):
            require_positive(name, getattr(self, name))
        require_non_negative("walk", self.walk)

    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter:
        return _EnKFFitter(self, problem, like)


class _EnKFFitter(Fitter):
    def __init__(self, settings: InnerEnKF, problem: InnerProblem, like: Tensor) -> None:
        self._settings, self._problem = settings, problem
        self._cadence = Cadence(settings.start, settings.every)
        grid = problem.correction.model.grid
        self._observe = (lambda field: field) if settings.sensors is None else as_sensors(settings.sensors).on(grid)
        self._streams = {
            purpose: Stream(problem.seed, f"inner {purpose}", like.dtype, like.device, centred=True)
            for purpose in ("walk", "perturbations")
        }

    def _scattered(self, psi: Tensor, std: float | Tensor, parameters: dict[str, Tensor]) -> Tensor:
        noise = self._streams["walk"].normal(self._problem.members, psi.shape[-1])
        return self._problem.correction.project(psi + std * noise, parameters)

    def first_psi(self, psi: Tensor, parameters: Tensor) -> Tensor:
        return self._scattered(psi, self._settings.prior_std, named_columns(self._problem.parameter_names, parameters))

    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        if not self._cadence.due(transition.stop):
            return None
        settings = self._settings
        parameters = named_columns(self._problem.parameter_names, transition.parameters)
        predicted = self._observe(ensemble)
        mean = predicted.mean(-2, keepdim=True)
        innovation = self._observe(self._problem.fine_runs.transfer.restrict(transition.fine_forecast)) - mean
        mismatch = innovation.square().mean((-2, -1), keepdim=True).sqrt()
        error = settings.surrogate_std
        perturbations = self._streams["perturbations"].normal(*predicted.shape[-2:])
        analysed, _ = Stochastic().update(
            psi, Departures((predicted - mean) / error, innovation / error, perturbations)
        )
        step = analysed - psi
        scales = self._problem.correction.scales(parameters, psi)
        largest = (step.abs() / scales).amax((-2, -1), keepdim=True)
        psi = psi + step * (settings.step_limit / largest).clamp(max=1)
        done = torch.ones_like(mismatch[..., 0, 0])
        return InnerStep(self._scattered(psi, settings.walk * scales, parameters), mismatch[..., 0, 0], done, 1 - done)

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self._cadence.seen} | {name: stream.state_dict() for name, stream in self._streams.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._cadence.seen = state["seen"]
        for name, stream in self._streams.items():
            stream.load_state_dict(state[name])

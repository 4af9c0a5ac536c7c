"""The inner loop's place in a filter: the correction's weights ψ, and the coarse model with them in it."""

from typing import Any

from torch import Tensor

from mgenkf_torch.inner.base import InnerMethod, InnerProblem, InnerStep
from mgenkf_torch.inner.fine_runs import Transition
from mgenkf_torch.observations.levels import Level


class Learner:
    """Without a `method` the correction stays as it is."""

    def __init__(self, problem: InnerProblem, method: InnerMethod | None, theta: Tensor, like: Tensor) -> None:
        self._problem, self.fitter = problem, method.fitter(problem, like) if method else None
        psi = problem.correction.flat_weights().detach().to(like).expand(*like.shape[:-2], 1, -1)
        self.use(self.fitter.first_psi(psi, theta) if self.fitter else psi)

    def use(self, psi: Tensor) -> None:
        self.psi, self.level = psi, Level(self._problem.correction.corrected(psi))

    def learn(self, transition: Transition, forecast: Tensor) -> InnerStep | None:
        step = self.fitter.visit(self.psi, transition, forecast) if self.fitter else None
        if step is not None and step.psi is not self.psi:
            self.use(step.psi)
        return step

    def use_within_bounds(self, psi: Tensor, theta: Tensor) -> None:
        self.use(self._problem.correction.project(psi, self._problem.named(theta)))

    def state_dict(self) -> dict[str, Any]:
        return {"psi": self.psi, "inner": self.fitter.state_dict() if self.fitter else None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.use(state["psi"].to(self.psi))
        if self.fitter:
            self.fitter.load_state_dict(state["inner"])

"""What an inner method is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.inner.fine_runs import FineRuns, Transition
from mgenkf_torch.numerics.model import Naming
from mgenkf_torch.randomness import Seed


@dataclass(frozen=True)
class InnerProblem:
    """The fixed facts of a run."""

    correction: Correction
    fine_runs: FineRuns
    naming: Naming
    prior_std: Tensor
    bounded: Callable[[Tensor], Tensor]
    members: int
    seed: Seed

    def named(self, theta: Tensor) -> dict[str, Tensor]:
        return self.naming(theta, self.correction.model.grid)


@dataclass(slots=True)
class InnerStep:
    """A visit of the inner loop. `mismatch`, `accepted` and `rejected` have the batch's shape."""

    psi: Tensor
    mismatch: Tensor
    accepted: Tensor
    rejected: Tensor


class Fitter(ABC):
    """An inner method at work in one run."""

    def first_psi(self, psi: Tensor, parameters: Tensor) -> Tensor:
        """The ψ that the ensemble starts with, from the correction's own `(*batch, 1, k)`."""
        return psi

    @abstractmethod
    def visit(self, psi: Tensor, transition: Transition, ensemble: Tensor) -> InnerStep | None:
        """See one more interval and the ensemble's forecast of it. `None` means that nothing was done."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class InnerMethod(ABC):
    """The settings of an inner loop. They can be shared among runs."""

    @abstractmethod
    def fitter(self, problem: InnerProblem, like: Tensor) -> Fitter: ...

"""What the filters and the inner methods need of a correction."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mgenkf_torch.devices import moved
from mgenkf_torch.numerics.model import Model, Parameters


class Correction(nn.Module, ABC):
    """The term C added to a coarse `model`.

    All its numbers flatten into one vector ψ. Filters keep their own ψ, `(*batch, 1 or member, k)`,
    and leave the module as it was given.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def flat_weights(self) -> Tensor:
        """The module's own ψ, `(k,)`, differentiable with respect to its parameters."""
        return torch.cat([tensor.flatten() for tensor in self._tensors().values()])

    def load_flat_weights(self, psi: Tensor) -> None:
        with torch.no_grad():
            for tensor, values in zip(self._tensors().values(), self.unflatten(psi).values(), strict=True):
                tensor.copy_(moved(values, tensor))

    def unflatten(self, psi: Tensor) -> dict[str, Tensor]:
        tensors = self._tensors()
        pieces = psi.split([tensor.numel() for tensor in tensors.values()], -1)
        return {
            name: piece.reshape((*psi.shape[:-1], *tensor.shape))
            for (name, tensor), piece in zip(tensors.items(), pieces, strict=True)
        }

    def _tensors(self) -> dict[str, Tensor]:
        return dict(self.named_parameters())

    def forward(self, state: Tensor, parameters: Mapping[str, Tensor], start: float, stop: float) -> Tensor:
        """Advance the model with this module's own weights."""
        return self.corrected(moved(self.flat_weights(), state)).advance(state, parameters, start, stop)

    def as_model(self) -> Model:
        """The model with this module's own weights in it. Call it anew after each optimiser step."""
        return self.corrected(self.flat_weights())

    @abstractmethod
    def corrected(self, psi: Tensor) -> Model:
        """The model with C(ψ) in it."""

    def for_training(self, psi: Tensor, through_solver: bool) -> Model:
        """As `corrected`. Without `through_solver` a net's gradients stop at the model's steps, which is cheaper."""
        return self.corrected(psi)

    @abstractmethod
    def scales(self, parameters: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """For each entry of ψ, a change that would count as large."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What it takes, beside the model and the weights, to build this correction again."""

    def fitted(self, last_layer_only: bool) -> Tensor:
        """The indices of ψ that an inner method may change."""
        return torch.arange(len(self.flat_weights()))

    def untrained(self, psi: Tensor) -> bool:
        """Whether some row of ψ still waits for `calibrated`."""
        return False

    def calibrated(self, psi: Tensor, fields: Tensor, parameters: Mapping[str, Tensor], drift: Tensor) -> Tensor:
        """Each experiment's ψ scaled to its sample `fields` and `parameters`, and to the error's rate, `drift`."""
        return psi

    def increment(self, psi: Tensor, state: Tensor, parameters: Parameters) -> Tensor | None:
        """What is added to the state outside the scheme's steps, if anything."""
        return None

    def project(self, psi: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """A nearby ψ that keeps the scheme within its stable bounds."""
        return psi

    def coefficient_names(self) -> list[str]:
        """Names for the leading entries of ψ that are worth following one by one."""
        return []

    def scheme_coefficients(self) -> Tensor | None:
        """The parameter that holds those entries."""
        return None

    def profiles(self, psi: Tensor) -> dict[str, Tensor]:
        """Coefficient fields `(..., nodes)`, such as α(x) and γ(x)."""
        return {}

"""A filter's record of the runs that blew up."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Seed, batch_shape, generator
from mgenkf_torch.survival import Survival, redrawing, redrawing_weights, too_many


def energy_of(state: Tensor) -> Tensor:
    """One sum of squares settles the health of nearly every forecast."""
    flat = state.detach().reshape(-1)
    return flat @ flat


class Health:
    """Counts replaced members, and remembers the experiments of a batch that failed for good."""

    def __init__(self, seed: Seed) -> None:
        self._seeds, self._batch, self._survival = np.atleast_1d(seed).tolist(), batch_shape(seed), Survival()
        self.replaced = [0] * len(self._seeds)
        self.failures: dict[int, str] = {}
        self.safe_energy = {"ensemble": 0.0, "fine": 0.0}
        """A forecast below it needs no closer look. NaN fails the comparison."""

    def _broken(self, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> tuple[Tensor, Tensor]:
        """Each variable is measured against itself: its size before, its readings, and the other members."""
        size, before = (
            space.per_variable(each.detach().abs(), lambda part: part.amax(-1)) for each in (forecast, previous)
        )
        read = reading.values.abs() + torch.where(reading.weights > 0, 1 / reading.weights, 0)
        variables = torch.tensor(reading.sensors.numbers_on(space), device=read.device)
        known = torch.maximum(before.amax(-2, keepdim=True), before.new_tensor([v.typical or 0 for v in space.layout]))
        read = read.expand(*known.shape[:-1], -1)
        known = known.scatter_reduce(-1, variables.expand_as(read), read, "amax")
        # One variable alone may rise from mere rounding error.
        jumped = ((size > self._survival.jump * known) | (known == 0)).all(-1) & (known > 0).any(-1)
        evolved = size[..., : sum(not each.derived for each in space.layout)]
        return self._survival.outliers(evolved, jumped | ~size.isfinite().all(-1))

    def _examined(self, which: str, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> Tensor:
        broken, typical = self._broken(forecast, previous, reading, space)
        self.safe_energy[which] = min(self._survival.outlier * float(typical.nan_to_num(torch.inf).min()), 1e150) ** 2
        return broken

    def fail(self, experiment: int, message: str) -> None:
        self.failures.setdefault(experiment, message)
        if len(self.failures) == len(self._seeds):
            raise DivergenceError(self.failures[experiment])

    def without_failed(self, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> LinearMap:
        """For the fine run, which nothing can replace. Its experiment fails, and goes on from zero."""
        broken = self._examined("fine", forecast, previous, reading, space)
        for experiment in broken.flatten().nonzero().flatten().tolist():
            self.fail(
                experiment,
                f"the fine run blew up at t = {reading.time:g}; lower the time step or bound the parameters",
            )
        return lambda values: torch.where(broken.unsqueeze(-1), 0, values)

    def repair(self, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> LinearMap | None:
        """A function that mends any per-member tensor alike, or `None` if every member is sound."""
        broken = self._examined("ensemble", forecast, previous, reading, space)
        if not broken.any():
            return None
        members = broken.shape[-1]
        mixtures = [
            self._mixture(experiment, flags, reading.time)
            for experiment, flags in enumerate(broken.reshape(-1, members).cpu().numpy())
        ]
        return redrawing(broken, forecast.new_tensor(np.reshape(mixtures, (*self._batch, members, members))))

    def sound_beside(self, second: Tensor, first: Tensor, space: Space) -> Tensor | None:
        """The members that survived a `second` forecast, without a read from a device. `None` is all."""
        if second.is_cpu and float(energy_of(second)) < self.safe_energy["ensemble"]:
            return None
        size, usual = (each.detach()[..., : space.evolved].abs().amax(-1, keepdim=True) for each in (second, first))
        usual = usual.amax(-2, keepdim=True)
        return second.isfinite().all(-1, keepdim=True) & ((size <= self._survival.outlier * usual) | (usual == 0))

    def _mixture(self, experiment: int, broken: np.ndarray, time: float) -> np.ndarray:
        members, count = len(broken), int(broken.sum())
        weights = np.zeros((members, members))
        if too_many(broken):
            self.fail(
                experiment,
                f"{count} of {members} members blew up at t = {time:g}; "
                "lower the time step, bound the parameters or limit the inner loop's steps",
            )
        elif count:
            weights = redrawing_weights(broken, generator(self._seeds[experiment], "repair", self.replaced[experiment]))
            self.replaced[experiment] += count
        return weights

    def state_dict(self) -> dict[str, Any]:
        return {
            "replaced": list(self.replaced),
            "failures": list(self.failures.items()),
            "safe": dict(self.safe_energy),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.replaced, self.failures = list(state["replaced"]), dict(state["failures"])
        self.safe_energy = dict(state["safe"])

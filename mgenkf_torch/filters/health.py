"""Finds members that have blown up, and replaces them from the others."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.source import Reading
from mgenkf_torch.randomness import Seed, batch_shape, generator

# How far a member may exceed the typical one, and how far any run may jump in one interval.
_OUTLIER = 1e4
_JUMP = 1e6
_MOST_FAILED = 0.5

Repair = Callable[[Tensor], Tensor]


def redrawing_weights(broken: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each row draws a new member from the Gaussian of the sound ones; copies would never part."""
    weights, sound = np.zeros((len(broken), len(broken))), int((~broken).sum())
    draws = random.standard_normal((len(broken), sound)) / np.sqrt(sound - 1)
    weights[:, ~broken] = draws - draws.mean(1, keepdims=True) + 1 / sound
    return weights


class Health:
    """Counts replaced members, and remembers the experiments of a batch that failed for good."""

    def __init__(self, seed: Seed) -> None:
        self._seeds = np.atleast_1d(seed).tolist()
        self._batch = batch_shape(seed)
        self.replaced = [0] * len(self._seeds)
        self.failures: dict[int, str] = {}
        self._safe_energy = {"ensemble": 0.0, "fine": 0.0}

    def _looks_safe(self, which: str, forecast: Tensor) -> bool:
        """One sum of squares settles nearly every cycle. NaN fails the comparison."""
        flat = forecast.detach().reshape(-1)
        return float(flat @ flat) < self._safe_energy[which]

    def _broken(self, which: str, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> Tensor:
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
        jumped = ((size > _JUMP * known) | (known == 0)).all(-1) & (known > 0).any(-1)
        broken = ~size.isfinite().all(-1) | jumped
        size = size[..., : sum(not each.derived for each in space.layout)]
        typical = size.masked_fill(broken.unsqueeze(-1), torch.nan).nanmedian(-2, keepdim=True).values
        self._safe_energy[which] = min(_OUTLIER * float(typical.nan_to_num(torch.inf).min()), 1e150) ** 2
        return broken | ((size > _OUTLIER * typical) & (typical > 0)).any(-1)

    def fail(self, experiment: int, message: str) -> None:
        self.failures.setdefault(experiment, message)
        if len(self.failures) == len(self._seeds):
            raise DivergenceError(self.failures[experiment])

    def checked_fine(self, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> Tensor:
        if self._looks_safe("fine", forecast):
            return forecast
        broken = self._broken("fine", forecast, previous, reading, space)
        for experiment in broken.flatten().nonzero().flatten().tolist():
            self.fail(
                experiment,
                f"the fine run blew up at t = {reading.time:g}; lower the time step or bound the parameters",
            )
        return torch.where(broken.unsqueeze(-1), 0, forecast)

    def repair(self, forecast: Tensor, previous: Tensor, reading: Reading, space: Space) -> Repair | None:
        """A function that mends any per-member tensor alike, or `None` if every member is sound."""
        if self._looks_safe("ensemble", forecast):
            return None
        broken = self._broken("ensemble", forecast, previous, reading, space)
        if not broken.any():
            return None
        members = broken.shape[-1]
        mixtures = [
            self._mixture(experiment, flags, reading.time)
            for experiment, flags in enumerate(broken.reshape(-1, members).cpu().numpy())
        ]
        mixture = forecast.new_tensor(np.reshape(mixtures, (*self._batch, members, members)))
        lost = broken.unsqueeze(-1)
        return lambda values: torch.where(lost, mixture @ values.masked_fill(lost, 0), values)

    def _mixture(self, experiment: int, broken: np.ndarray, time: float) -> np.ndarray:
        members, count = len(broken), int(broken.sum())
        weights = np.zeros((members, members))
        if count > _MOST_FAILED * members or members - count < 2:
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
            "safe": dict(self._safe_energy),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.replaced, self.failures = list(state["replaced"]), dict(state["failures"])
        self._safe_energy = dict(state["safe"])

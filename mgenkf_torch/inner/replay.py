"""A stretch of the fine run, and coarse rollouts that try to follow it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.model import Model, Naming, unflattened
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Operator


def _all_equal(starts: np.ndarray, stops: np.ndarray) -> bool:
    durations = stops - starts
    return bool(np.ptp(durations) <= 1e-9 * durations[0] + 2 * clock_rounding(stops))


class Interval(NamedTuple):
    """One interval of a fine run, restricted to the coarse grid. Tensors are `(*batch, 1, ...)`."""

    start: float
    stop: float
    parameters: Tensor
    initial: Tensor
    """The state that the interval began from, after any analysis."""
    forecast: Tensor


@dataclass(frozen=True)
class Replay:
    """Intervals of fine runs on the coarse grid. Tensors are `(interval, 1, ...)`.

    An analysis moves the fine run between intervals. Rollouts repeat those jumps, so they are
    compared with the fine model alone and no extra fine run is needed.
    """

    starts: np.ndarray
    stops: np.ndarray
    space: Space
    naming: Naming
    parameters: Tensor
    initial: Tensor
    forecast: Tensor

    @classmethod
    def of(
        cls, intervals: Iterable[Interval], space: Space, naming: Naming, experiment: tuple[int, ...] = ()
    ) -> "Replay":
        intervals = list(intervals)
        tensors = (
            torch.stack([getattr(each, name) for each in intervals]).movedim(0, len(experiment))[experiment].detach()
            for name in Interval._fields[2:]
        )
        return cls(
            np.array([each.start for each in intervals]),
            np.array([each.stop for each in intervals]),
            space,
            naming,
            *tensors,
        )

    @classmethod
    def joined(cls, parts: Sequence["Replay"]) -> "Replay":
        """One after another; a window must not straddle two of them."""
        times: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in ("starts", "stops")
        }
        tensors: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts]) for name in Interval._fields[2:]
        }
        return replace(parts[0], **times, **tensors)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def latest_parameters(self) -> dict[str, Tensor]:
        return self.naming(self.parameters[-1, 0], self.space)

    @functools.cached_property
    def scales(self) -> Tensor:
        """Each entry's variable's standard deviation, so that variables in different units count alike."""
        parts = self.space.split(self.forecast)
        std, level = (
            torch.stack(each) for each in zip(*((part.std(), part.abs().max()) for part in parts), strict=True)
        )
        varies = std > 100 * torch.finfo(std.dtype).eps * level
        scales = torch.where(varies, std, torch.where(level > 0, level, 1))
        if self.space.constrained:
            # A velocity's components share a unit, and a weak one must not count the most.
            scales[: self.space.dimensions] = scales[: self.space.dimensions].square().mean().sqrt()
        return self.space.per_entry(scales)

    def advance(self, model: Model, state: Tensor, rows: np.ndarray, parameters: Tensor) -> Tensor:
        """Take `state[window]` through the interval `rows[window]`. A trial that fails comes back as NaN."""
        try:
            return self._advanced(model, state, rows, parameters)
        except DivergenceError:
            return torch.full_like(state, torch.nan)

    def _advanced(self, model: Model, state: Tensor, rows: np.ndarray, parameters: Tensor) -> Tensor:
        durations = self.stops[rows] - self.starts[rows]
        named = self.naming(parameters, self.space)
        if model.accepts_many_starts and _all_equal(self.starts[rows], self.stops[rows]):
            starts = self.starts[rows].reshape(-1, 1, 1)
            if len(model.grid.shape) == 1:
                return model.advance_by(state, named, starts, float(durations[0]))
            return model.advance_by(*unflattened(model.grid, state, named), starts, float(durations[0])).reshape(
                state.shape
            )
        return torch.stack(
            [
                model.advance_flat(
                    state[window], {name: each[window] for name, each in named.items()}, float(start), float(stop)
                )
                for window, (start, stop) in enumerate(zip(self.starts[rows], self.stops[rows], strict=True))
            ]
        )


class Windows:
    """Stretches of `horizon` intervals of a replay that begin at the rows `firsts`."""

    def __init__(self, replay: Replay, firsts: np.ndarray, horizon: int, observe: Operator | None = None) -> None:
        self.replay, self.horizon, self._observe = replay, horizon, observe
        self._rows = firsts + np.arange(horizon)[:, None]
        rows = torch.as_tensor(self._rows, device=replay.forecast.device)
        self._parameters = replay.parameters[rows].unbind()
        self._initial, self._forecast = replay.initial[rows[0]], replay.forecast[rows]
        jumps = replay.initial[rows[1:]] - self._forecast[:-1]
        self._jumps = jumps.unbind() if jumps.any() else None

    def __len__(self) -> int:
        return self._rows.shape[1]

    def advance_together(self, model: Model) -> bool:
        """Whether one call of the model takes every window through an interval."""
        return model.accepts_many_starts and all(
            map(_all_equal, self.replay.starts[self._rows], self.replay.stops[self._rows])
        )

    def one_by_one(self) -> list["Windows"]:
        return [Windows(self.replay, first[None], self.horizon, self._observe) for first in self._rows[0]]

    def errors(self, model: Model, members: int = 1, every: int = 1) -> Tensor:
        """Coarse minus fine at every `every`-th lead time and the last, `(lead, window, member, sensor)`.

        The unit is each variable's standard deviation.
        """
        state = self._initial.expand(-1, members, -1)
        states = []
        skipped = (self.horizon - 1) % every
        for lead, (rows, parameters) in enumerate(zip(self._rows, self._parameters, strict=True)):
            if lead and self._jumps:
                state = state + self._jumps[lead - 1]
            state = self.replay.advance(model, state, rows, parameters)
            if lead % every == skipped:
                states.append(state)
        errors = (torch.stack(states) - self._forecast[skipped::every]) / self.replay.scales
        if (space := self.replay.space).evolved < space.size:
            errors = torch.nn.functional.pad(errors[..., : space.evolved], (0, space.size - space.evolved))
        return errors if self._observe is None else self._observe(errors)


def tiling(length: int, horizon: int, most: int) -> np.ndarray:
    """The first rows of up to `most` evenly spread windows, the last of which ends with the replay."""
    return np.linspace(length - horizon, 0, min(most, -(-length // horizon))).round().astype(np.int64)

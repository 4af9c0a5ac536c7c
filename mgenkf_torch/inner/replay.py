"""A stretch of the fine run, and coarse rollouts that try to follow it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.numerics.clock import clock_rounding
from mgenkf_torch.numerics.model import Model, Naming, unflattened
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.tensors import rms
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


TENSORS = Interval._fields[2:]


@dataclass(frozen=True)
class Replay:
    """Intervals of fine runs on the coarse grid. Tensors are `(experiment, interval, 1, ...)`.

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
    experiments: np.ndarray
    """Their places in the filter's batch."""

    @classmethod
    def of(cls, intervals: Iterable[Interval], space: Space, naming: Naming) -> "Replay":
        starts, stops, *columns = zip(*intervals, strict=True)
        parameters, initial, forecast = (
            torch.stack(each, -3).detach()[(None,) * (3 - each[0].ndim)] for each in columns
        )
        numbers = np.arange(len(initial))
        return cls(np.array(starts), np.array(stops), space, naming, parameters, initial, forecast, numbers)

    @classmethod
    def joined(cls, parts: Sequence["Replay"]) -> "Replay":
        """One after another; a window must not straddle two of them."""
        times: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in ("starts", "stops")
        }
        tensors: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts], 1) for name in TENSORS}
        return replace(parts[0], **times, **tensors)

    def select(self, own: np.ndarray) -> "Replay":
        """Some of its experiments, by their ascending places in it."""
        if len(own) == len(self.experiments):
            return self
        return replace(self, **{name: getattr(self, name)[own] for name in (*TENSORS, "experiments")})

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def latest_parameters(self) -> dict[str, Tensor]:
        return self.naming(self.parameters[:, -1], self.space)

    @functools.cached_property
    def evenly_spaced(self) -> bool:
        return _all_equal(self.starts, self.stops)

    @functools.cached_property
    def scales(self) -> Tensor:
        """`(experiment, 1, entry)`: each variable's standard deviation, so that different units count alike."""
        std = self.space.per_variable(self.forecast, lambda part: part.flatten(1).std(1, keepdim=True))
        level = self.space.per_variable(self.forecast, lambda part: part.flatten(1).abs().amax(1, keepdim=True))
        varies = std > 100 * torch.finfo(std.dtype).eps * level
        scales = torch.where(varies, std, torch.where(level > 0, level, 1))
        if self.space.constrained:
            # A velocity's components share a unit, and a weak one must not count the most.
            scales[..., : self.space.dimensions] = rms(scales[..., : self.space.dimensions]).unsqueeze(-1)
        return self.space.per_entry(scales)

    def advances_together(self, model: Model) -> bool:
        """Whether one call of the model takes any of its windows, of all experiments, through an interval."""
        return model.accepts_many_starts and self.evenly_spaced

    def advance(self, model: Model, state: Tensor, rows: np.ndarray, parameters: Tensor) -> Tensor:
        """Take `state[window]` through the interval `rows[window]`. A trial that fails comes back as NaN."""
        try:
            return self._advanced(model, state, rows, parameters)
        except DivergenceError:
            return torch.full_like(state, torch.nan)

    def _advanced(self, model: Model, state: Tensor, rows: np.ndarray, parameters: Tensor) -> Tensor:
        durations = self.stops[rows] - self.starts[rows]
        named = self.naming(parameters, self.space)
        if model.accepts_many_starts and (self.evenly_spaced or _all_equal(self.starts[rows], self.stops[rows])):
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
    """Stretches of `horizon` intervals of a replay that begin at the rows `firsts`, `([experiment,] window)`.

    They are compared at `sensors`: an operator, or each experiment's own entries `(experiment, sensor)`.
    """

    def __init__(
        self, replay: Replay, firsts: np.ndarray, horizon: int, sensors: Operator | Tensor | None = None
    ) -> None:
        self.replay, self.horizon, self._sensors = replay, horizon, sensors
        self._firsts = np.broadcast_to(firsts, (len(replay.experiments), firsts.shape[-1]))
        # The model sees the windows of all experiments along one axis.
        self._rows = self._firsts.ravel() + np.arange(horizon)[:, None]
        offsets = np.repeat(len(replay) * np.arange(len(self._firsts)), len(self))
        rows = torch.as_tensor(self._rows + offsets, device=replay.forecast.device)
        parameters, initial, forecast = (getattr(replay, name).flatten(0, 1) for name in TENSORS)
        self._parameters, self._initial, self._forecast = parameters[rows].unbind(), initial[rows[0]], forecast[rows]
        jumps = initial[rows[1:]] - self._forecast[:-1]
        self._jumps = jumps.unbind() if not jumps.is_cpu or jumps.any() else None

    def __len__(self) -> int:
        return self._firsts.shape[1]

    def select(self, own: np.ndarray) -> "Windows":
        if len(own) == len(self._firsts):
            return self
        sensors = self._sensors[own] if isinstance(self._sensors, Tensor) else self._sensors
        return Windows(self.replay.select(own), self._firsts[own], self.horizon, sensors)

    def one_by_one(self) -> list["Windows"]:
        return [Windows(self.replay, first[:, None], self.horizon, self._sensors) for first in self._firsts.T]

    def errors(self, correction: Correction, psi: Tensor, through_solver: bool = True) -> Tensor:
        """Coarse minus fine at every lead time, `(experiment, lead, window, member, sensor)`.

        `psi` is `(experiment, [window,] member, k)`. The unit is each variable's standard deviation.
        """
        psi = psi.unsqueeze(1) if psi.ndim == 3 else psi
        shared = psi.shape[:2] == (1, 1)
        psi = psi[0, 0] if shared else psi.expand(-1, len(self), -1, -1).flatten(0, 1)
        model, states = correction.for_training(psi, through_solver), []
        state = self._initial.expand(-1, psi.shape[-2], -1)
        for lead, (rows, parameters) in enumerate(zip(self._rows, self._parameters, strict=True)):
            if lead and self._jumps:
                state = state + self._jumps[lead - 1]
            state = self.replay.advance(model, state, rows, parameters)
            states.append(state)
        errors = (torch.stack(states) - self._forecast).unflatten(1, self._firsts.shape)
        errors = (errors / self.replay.scales.unsqueeze(1)).transpose(0, 1)
        if (space := self.replay.space).evolved < space.size:
            errors = torch.nn.functional.pad(errors[..., : space.evolved], (0, space.size - space.evolved))
        if isinstance(self._sensors, Tensor):
            return errors.take_along_dim(self._sensors[:, None, None, None], -1)
        return errors if self._sensors is None else self._sensors(errors)


def mismatches(errors: Tensor, kept_axes: int = 1) -> np.ndarray:
    """The RMS over all later axes, on the host. It is infinite for a rollout that blew up."""
    values = rms(errors, tuple(range(kept_axes, errors.ndim))).numpy(force=True).astype(np.float64)
    return np.where(np.isfinite(values), values, np.inf)


def tiling(length: int, horizon: int, most: int) -> np.ndarray:
    """The first rows of up to `most` evenly spread windows, the last of which ends with the replay."""
    return np.linspace(length - horizon, 0, min(most, -(-length // horizon))).round().astype(np.int64)

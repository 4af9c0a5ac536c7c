"""A declared scheme on a grid, with a time step and a back end: a model."""

import copy
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.backends.adjoint import AdjointStepper
from mgenkf_torch.backends.conv1d import Conv1dStepper
from mgenkf_torch.backends.fused import FusedStepper
from mgenkf_torch.backends.structure import fewest_nodes, structure_of
from mgenkf_torch.backends.torch_compiled import CompiledStepper
from mgenkf_torch.devices import on_host, widest
from mgenkf_torch.errors import DivergenceError, InputError, require, require_choice
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import (
    Model,
    Parameters,
    WatchedParameters,
    is_varying,
    refuse_fields,
    refuse_unused,
    split_interval,
)
from mgenkf_torch.numerics.scheme import Scheme, takes_arrays
from mgenkf_torch.numerics.stencil import Term, merged
from mgenkf_torch.numerics.steps import Extremes, Ranges, SteppedModel, extremes, rounded_outward
from mgenkf_torch.numerics.von_neumann import accurate_step, corners, growth, is_stable, longest_where

Stepper = Callable[[Tensor, int, Tensor | None, Tensor | None], Tensor]
ExtraTerms = Callable[[Parameters], Sequence[Term]]

# Shares of the longest stable step.
_ROOM, _CORRECTED_ROOM, _LEAST_ROOM = 0.8, 0.5, 0.95
_MOST_SHORTENINGS = 24


@functools.lru_cache(maxsize=16)
def _step_offsets(steps: int, dt: float) -> np.ndarray:
    return np.arange(1, steps + 1) * dt


class StencilModel(SteppedModel):
    """Runs `scheme` on a one-dimensional grid in steps of at most `dt`.

    `backend` is `conv1d` (any device, gradients of any order), `fused` (CPU, first-order gradients),
    `compiled` (conv1d under `torch.compile`) or `auto`, which is `fused` on a CPU.
    With `shorten` the steps shrink wherever the parameters or the field would make them unstable. Without `dt` it
    does so too, and a step is chosen when the model is first used.
    """

    grid: Grid
    steps_between_checks = 8192

    def __init__(
        self, scheme: Scheme, grid: Grid, dt: float | None = None, *, backend: str = "auto", shorten: bool = False
    ) -> None:
        require(len(grid.shape) == 1, "a stencil scheme needs a one-dimensional grid of one variable")
        super().__init__(dt, shorten)
        require_choice("backend", backend, ("auto", "conv1d", "fused", "compiled"))
        given = [end is not None for end in (scheme.left, scheme.right)]
        if grid.periodic[0]:
            require(not any(given), "a periodic grid has no ends; remove the left and right boundaries")
        else:
            require(all(given), "give the scheme a left and a right boundary, or make the grid periodic")
        self.scheme, self.grid, self.backend = scheme, grid, backend
        self._ends = [end if isinstance(end, Prescribed) else None for end in (scheme.left, scheme.right)]
        self._extra: ExtraTerms | None = None
        self._extra_on_arrays: ExtraTerms | None = None
        self._reusable: tuple[Any, Stepper] | None = None
        self._stable_within: dict[tuple[Any, ...], bool] = {}
        self._reads: tuple[list[str], bool] | None = None

    def with_terms(self, extra: ExtraTerms, on_arrays: ExtraTerms | None = None) -> "StencilModel":
        """This model with more terms in each step. They are meant for a full step, and shrink with it.

        `on_arrays` gives the same terms for parameters that are NumPy arrays, and is used where it can be.
        """
        extended = copy.copy(self)
        extended._extra, extended._extra_on_arrays, extended._reusable = extra, on_arrays, None
        return extended

    def _declared(self, parameters: Parameters, dx: float, dt: float) -> list[Term]:
        return list(self.scheme.terms(parameters, dx, dt))

    def terms(self, parameters: Parameters, dt: float) -> list[Term]:
        return self._terms_with(self._extra, parameters, dt)

    def _terms_with(self, extra: ExtraTerms | None, parameters: Parameters, dt: float) -> list[Term]:
        terms = self._declared(parameters, self.grid.dx, dt)
        for term in extra(parameters) if extra else ():
            shrunk = term.coefficient if dt == self.dt else term.coefficient * (dt / self.dt)
            terms.append(Term(term.stencil, shrunk, term.times_field))
        return terms

    def check_span(self, start: float, stop: float) -> None:
        for end in self._ends:
            if end:
                end.check_span(start, stop)

    def _stepped(self, parameters: Parameters, state: Tensor, start: Any, duration: float, longest: float) -> Tensor:
        steps, dt = split_interval(duration, longest, start)
        if steps == 0:
            return state.clone()
        recording = torch.is_grad_enabled()
        through_parameters = recording and any(getattr(each, "requires_grad", False) for each in parameters.values())
        needs_gradient = through_parameters or (recording and state.requires_grad)
        if through_parameters or not self._uses_fused(state):
            stepper = self._stepper(state, parameters, None, dt, needs_gradient)
            return stepper(state, steps, *self._end_values(state, parameters, start, steps, dt))
        # NumPy is several times quicker on arrays this small.
        arrays = dict(zip(parameters, on_host(parameters.values()), strict=True))
        times = _step_offsets(steps, dt) + start
        ends = [end.values(times, arrays) if end else None for end in self._ends]
        return self._stepper(state, parameters, arrays, dt, needs_gradient)(state, steps, *ends)

    def _end_values(
        self, state: Tensor, parameters: Parameters, start: Any, steps: int, dt: float
    ) -> list[Tensor | None]:
        # Times stay float64 where the device allows: float32 cannot resolve a step late in a run.
        times = torch.arange(1, steps + 1, dtype=widest(state.device), device=state.device) * dt
        times = times + (times.new_tensor(start) if isinstance(start, np.ndarray) else start)
        return [end.values(times, parameters).to(state.dtype) if end else None for end in self._ends]

    def _stepper(
        self, state: Tensor, parameters: Parameters, arrays: Parameters | None, dt: float, needs_gradient: bool
    ) -> Stepper:
        recording = torch.is_grad_enabled()
        key = (dt, state.shape, state.dtype, state.device, recording, needs_gradient)
        if self._reusable is not None and self._reusable[0] == key:
            return self._reusable[1]
        if arrays and takes_arrays(self.scheme.terms) and (self._extra_on_arrays or not self._extra):
            with np.errstate(all="ignore"):
                terms = merged(self._terms_with(self._extra_on_arrays, watched := WatchedParameters(arrays), dt))
        else:
            terms = merged(self.terms(watched := WatchedParameters(parameters), dt))
        structure = structure_of(self.scheme, terms, self.grid.size)
        if self.grid.size < (fewest := fewest_nodes(structure)):
            raise InputError(f"{self.grid.size} nodes are too few for this scheme; use {fewest} or more")
        learnable = any(isinstance(value, Tensor) and value.requires_grad for value in terms.values())
        stepper: Stepper
        if not self._uses_fused(state):
            compiling = self.backend == "compiled" and not (needs_gradient or (recording and learnable))
            stepper = (CompiledStepper if compiling else Conv1dStepper)(structure, terms, state)
        elif needs_gradient or (recording and learnable):
            stepper = AdjointStepper(structure, terms, state)
        else:
            stepper = FusedStepper(structure, terms, state)
        # A model with extra terms lives for one ψ, so keeping their graph is safe.
        if not watched.read and (self._extra is not None or not learnable):
            self._reusable = key, stepper
        return stepper

    def _uses_fused(self, state: Tensor) -> bool:
        possible = state.is_cpu and state.dtype in (torch.float32, torch.float64)
        if self.backend == "fused" and not possible:
            raise InputError("backend 'fused' needs float64 or float32 on the CPU; use backend=auto or device=cpu")
        return possible and self.backend in ("auto", "fused")

    def check(self, state: Tensor, parameters: Parameters) -> None:
        """Refuse a time step at which short waves grow, and a parameter that nothing reads."""
        self._check_parameters(state, parameters)
        self._uses_fused(state)
        speed = float(state.detach().abs().max())
        stable = functools.partial(is_stable, functools.partial(self.terms, parameters), speed=speed)
        if self.shorten or stable(self.dt):
            return
        raise InputError(
            f"the time step {self.dt:g} is unstable at dx = {self.grid.dx:g}{self._culprit(parameters, speed)}: waves "
            f"grow by a factor of {self._growth(parameters, speed):.4g} a step; use a step of "
            f"{0.9 * longest_where(stable, self.dt):.2g} or less (lower grid.cfl or dt, or leave both out), "
            "or bound the parameters"
        )

    def _check_parameters(self, state: Tensor, parameters: Parameters) -> None:
        numbers = WatchedParameters({name: 1.0 if is_varying(each) else each for name, each in parameters.items()})
        self._end_values(state, numbers, 0.0, 1, self.dt)
        refuse_fields(parameters, numbers.read, "a boundary value")
        self.terms(watched := WatchedParameters(parameters), self.dt)
        refuse_unused(parameters, watched.read | numbers.read)

    def _growth(self, parameters: Parameters, speed: float) -> float:
        return growth(self.terms(parameters, self.dt), speed)

    def _limiting(self, state: Tensor, parameters: Parameters) -> tuple[Sequence[Tensor], Parameters]:
        if self._reads is None:
            terms = self.scheme.terms(watched := WatchedParameters(parameters), self.grid.dx, self.dt)
            self._reads = sorted(watched.read), any(term.times_field for term in terms)
        names, nonlinear = self._reads
        return ([state], parameters) if nonlinear else ([], {name: parameters[name] for name in names})

    def _in_terms(self, found: Extremes) -> tuple[Ranges, float]:
        """The range of each parameter that the terms read, and the size of a field that multiplies one."""
        names, nonlinear = self._reads or ([], False)
        ends = [end.largest(found.sizes) for end in self._ends if end and nonlinear]
        return {name: found.ranges[name] for name in names}, max([0.0, *found.speeds, *ends])

    def _stability(self, ranges: Ranges, speed: float) -> Callable[[float], bool]:
        terms_at = functools.partial(self.scheme.terms, corners(ranges), self.grid.dx)
        return functools.partial(is_stable, terms_at, speed=speed)

    def _allows_full_step(self, found: Extremes) -> bool:
        ranges, speed = self._in_terms(found)
        wider = {
            name: (rounded_outward(low, False), rounded_outward(high, True)) for name, (low, high) in ranges.items()
        }
        if (key := (*wider.values(), faster := rounded_outward(speed, True))) not in self._stable_within:
            self._stable_within[key] = self._stability(wider, faster)(self.dt / _LEAST_ROOM)
        return self._stable_within[key]

    def _shortened_step(self, found: Extremes, duration: float) -> float:
        ranges, speed = self._in_terms(found)
        stable = self._stability(ranges, speed)
        for count in range(_MOST_SHORTENINGS):
            if stable((dt := min(self.dt, duration or self.dt) * 0.5 ** (count / 2)) / _LEAST_ROOM):
                return dt
        raise DivergenceError(
            f"even a step of {dt:.3g} is unstable with values up to {speed:.3g} and the parameters in {ranges}; "
            "bound the parameters, or give a shorter time step"
        )

    def may_be_chaotic(self, parameters: Parameters) -> bool:
        """It is not if no wave grows."""
        terms = self.scheme.terms(defaultdict(lambda: 1.0, parameters), self.grid.dx, 1e-6 * self.dt)
        angles = np.linspace(0, np.pi, 257)
        rates = np.zeros((1 + len(terms), len(angles)))
        for row, term in zip(rates, terms, strict=False):
            symbol = sum(weight * np.cos(offset * angles) for offset, weight in term.stencil.items())
            row[:] = 0 if term.times_field else symbol * as_array(term.coefficient).mean()
        return bool(rates.sum(0).max() > 1e-9 * np.abs(rates).max())

    def suitable_step(self, state: Tensor, parameters: Parameters, coarse_dx: float, corrected: bool) -> float | None:
        ranges, speed = self._in_terms(extremes(*self._limiting(state, parameters)))
        means = {name: sum(ends) / 2 for name, ends in ranges.items()}
        # The step at which the terms weigh 1 is a start that does not depend on the units.
        weight = sum(
            abs(float(torch.as_tensor(term.coefficient).abs().max())) * (speed if term.times_field else 1)
            for term in self.scheme.terms(corners(ranges), self.grid.dx, 1e-30)
        )
        if not weight:
            return self.dt
        stable = longest_where(self._stability(ranges, speed), 4e-30 / weight) * (
            _CORRECTED_ROOM if corrected else _ROOM
        )
        return accurate_step(self.scheme, means, self.grid.dx, stable, speed, coarse_dx, corrected)

    def halved(self, dt: float) -> Model | None:
        own = self.grid
        grid = Grid(own.domain.tolist(), own.cells[0] // 2, periodic=own.periodic, variables=own.layout)
        return StencilModel(self.scheme, grid, dt, backend=self.backend, shorten=True)

    def _culprit(self, parameters: Parameters, speed: float) -> str:
        """The parameter whose extreme member, with the others at their means, makes waves grow the most."""
        values = {name: torch.as_tensor(value).detach() for name, value in parameters.items()}
        means = {name: float(value.cpu().double().mean()) for name, value in values.items()}
        trials = [(name, float(extreme)) for name, value in values.items() for extreme in value.aminmax()]
        growths = [self._growth(means | {name: extreme}, speed) for name, extreme in trials]
        if not trials or max(growths) == min(growths) == self._growth(dict.fromkeys(means, 0.0), speed):
            return ""
        return " with {} = {:.4g}".format(*trials[int(np.argmax(growths))])

"""A declared scheme on a grid, with a time step and a back end: a model."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.adjoint import AdjointStepper
from mgenkf_torch.backends.conv1d import Conv1dStepper
from mgenkf_torch.backends.fused import FusedStepper
from mgenkf_torch.backends.structure import structure_of
from mgenkf_torch.backends.torch_compiled import CompiledStepper
from mgenkf_torch.errors import InputError, require, require_choice, require_positive
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, Parameters, WatchedParameters, refuse_unused, split_interval
from mgenkf_torch.numerics.scheme import Scheme
from mgenkf_torch.numerics.stencil import Term, merged
from mgenkf_torch.numerics.von_neumann import amplification

Stepper = Callable[[Tensor, int, Tensor | None, Tensor | None], Tensor]
ExtraTerms = Callable[[Parameters], Sequence[Term]]

_FINER, _MOST_SHORTENINGS = 1024, 100
# Forward Euler lets long waves grow a little in each step; instability is far larger.
_TOLERATED_GROWTH = 1e-3


@functools.lru_cache(maxsize=16)
def _step_offsets(steps: int, dt: float) -> np.ndarray:
    return np.arange(1, steps + 1) * dt


def _on_host(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value


class StencilModel(Model):
    """Runs `scheme` on a one-dimensional grid in steps of at most `dt`.

    `backend` is `conv1d` (any device, gradients of any order), `fused` (CPU, first-order gradients),
    `compiled` (conv1d under `torch.compile`) or `auto`, which is `fused` on a CPU.
    """

    grid: Grid
    dt: float
    accepts_many_starts = True

    def __init__(self, scheme: Scheme, grid: Grid, dt: float, *, backend: str = "auto") -> None:
        require(len(grid.shape) == 1, "a stencil scheme needs a one-dimensional grid of one variable")
        require_positive("dt", dt)
        require_choice("backend", backend, ("auto", "conv1d", "fused", "compiled"))
        given = [end is not None for end in (scheme.left, scheme.right)]
        if grid.periodic[0]:
            require(not any(given), "a periodic grid has no ends; remove the left and right boundaries")
        else:
            require(all(given), "give the scheme a left and a right boundary, or make the grid periodic")
        self.scheme, self.grid, self.dt, self.backend = scheme, grid, dt, backend
        self._ends = [end if isinstance(end, Prescribed) else None for end in (scheme.left, scheme.right)]
        self._extra: ExtraTerms | None = None
        self._reusable: tuple[Any, Stepper] | None = None

    def with_terms(self, extra: ExtraTerms) -> "StencilModel":
        """This model with more terms in each step. They are meant for a full step, and shrink with it."""
        extended = copy.copy(self)
        extended._extra, extended._reusable = extra, None
        return extended

    def terms(self, parameters: Parameters, dt: float) -> list[Term]:
        terms = list(self.scheme.terms(parameters, self.grid.dx, dt))
        for term in self._extra(parameters) if self._extra else ():
            shrunk = term.coefficient if dt == self.dt else term.coefficient * (dt / self.dt)
            terms.append(Term(term.stencil, shrunk, term.times_field))
        return terms

    def check_span(self, start: float, stop: float) -> None:
        for end in self._ends:
            if end:
                end.check_span(start, stop)

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self.check_span(start, stop)
        return self.advance_by(state, parameters, start, stop - start)

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        if state.shape[-1:] != self.grid.shape or not state.is_floating_point():
            raise InputError(
                f"the state is {state.dtype} of shape {tuple(state.shape)}; "
                f"give floats of shape (..., {self.grid.size}), one per node"
            )
        steps, dt = split_interval(duration, self.dt, start)
        if steps == 0:
            return state.clone()
        recording = torch.is_grad_enabled()
        through_parameters = recording and any(getattr(each, "requires_grad", False) for each in parameters.values())
        stepper = self._stepper(state, parameters, dt, through_parameters or (recording and state.requires_grad))
        if isinstance(stepper, FusedStepper) and not through_parameters:
            return stepper(state, steps, *self._host_end_values(parameters, start, steps, dt))
        return stepper(state, steps, *self._end_values(state, parameters, start, steps, dt))

    def _end_values(
        self, state: Tensor, parameters: Parameters, start: Any, steps: int, dt: float
    ) -> list[Tensor | None]:
        # Times stay float64 where the device allows: float32 cannot resolve a step late in a run.
        dtype = torch.float32 if state.device.type == "mps" else torch.float64
        times = torch.arange(1, steps + 1, dtype=dtype, device=state.device) * dt
        times = times + (times.new_tensor(start) if isinstance(start, np.ndarray) else start)
        return [end.values(times, parameters).to(state.dtype) if end else None for end in self._ends]

    def _host_end_values(self, parameters: Parameters, start: Any, steps: int, dt: float) -> list[Any]:
        """The same values from NumPy, which is several times quicker on arrays this small."""
        if self.grid.periodic[0]:
            return [None, None]
        times = _step_offsets(steps, dt) + start
        values = {name: _on_host(value) for name, value in parameters.items()}
        return [end.values(times, values) if end else None for end in self._ends]

    def _stepper(self, state: Tensor, parameters: Parameters, dt: float, needs_gradient: bool) -> Stepper:
        recording = torch.is_grad_enabled()
        key = (dt, state.shape, state.dtype, state.device, recording, needs_gradient)
        if self._reusable is not None and self._reusable[0] == key:
            return self._reusable[1]
        watched = WatchedParameters(parameters)
        terms = merged(self.terms(watched, dt))
        structure = structure_of(self.scheme, terms, self.grid.size)
        if self.grid.size < structure.fewest_nodes:
            raise InputError(
                f"{self.grid.size} nodes are too few for this scheme; use {structure.fewest_nodes} or more"
            )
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
        watched = WatchedParameters(parameters)
        self.terms(watched, self.dt)
        self._uses_fused(state)
        self._end_values(state, watched, 0.0, 1, self.dt)
        refuse_unused(parameters, watched.read)
        speed = float(state.detach().abs().max())
        if self.is_stable(self.dt, parameters, speed):
            return
        shorter = (self.dt * 0.8**count for count in range(1, _MOST_SHORTENINGS))
        working = next((dt for dt in shorter if self.is_stable(dt, parameters, speed)), None)
        fix = (
            f"use a step of {0.95 * working:.2g} or less (lower grid.cfl or dt)" if working else "lower grid.cfl or dt"
        )
        raise InputError(
            f"the time step {self.dt:g} is unstable at dx = {self.grid.dx:g}{self._culprit(parameters, speed)}: waves "
            f"grow by a factor of {self._growth(self.dt, parameters, speed):.4g} a step; {fix}, or bound the parameters"
        )

    def _growth(self, dt: float, parameters: Parameters, speed: float) -> float:
        angles = torch.linspace(0, math.pi, 33, dtype=torch.float64)
        return float(amplification(self.terms(parameters, dt), angles, speed).abs().max())

    def is_stable(self, dt: float, parameters: Parameters, speed: float) -> bool:
        """For every member, in a field of at most this size."""
        # What still grows as the step shrinks is the equation's own instability, not the scheme's.
        physical = max(0.0, min(self._growth(dt / _FINER, parameters, speed), 1.5) ** _FINER - 1)
        return self._growth(dt, parameters, speed) <= 1 + _TOLERATED_GROWTH + 2 * physical and physical < 1e100

    def _culprit(self, parameters: Parameters, speed: float) -> str:
        """The parameter whose extreme member, with the others at their means, makes waves grow the most."""
        values = {name: torch.as_tensor(value).detach() for name, value in parameters.items()}
        means = {name: float(value.double().mean()) for name, value in values.items()}
        trials = [(name, float(extreme)) for name, value in values.items() for extreme in value.aminmax()]
        growths = [self._growth(self.dt, means | {name: extreme}, speed) for name, extreme in trials]
        if not trials or max(growths) == min(growths) == self._growth(self.dt, dict.fromkeys(means, 0.0), speed):
            return ""
        return " with {} = {:.4g}".format(*trials[int(np.argmax(growths))])

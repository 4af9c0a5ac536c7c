"""A declared scheme stepped implicitly, each step solved by multigrid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mgenkf_torch.backends.conv1d import Conv1dStepper
from mgenkf_torch.backends.structure import fewest_nodes, structure_of
from mgenkf_torch.devices import ieee_float32
from mgenkf_torch.errors import DivergenceError, require, require_choice, require_count, require_positive
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, Parameters, Value, split_interval
from mgenkf_torch.numerics.multigrid import Level, Multigrid, Solution, smooth_part
from mgenkf_torch.numerics.relaxation import SMOOTHERS, Couplings, Smoother, couplings
from mgenkf_torch.numerics.scheme import Scheme
from mgenkf_torch.numerics.stencil import SECOND_DIFFERENCE, Term, TermShape, merged
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.numerics.transfer import Transfer

# Small enough that terms in dt² vanish in float64, large enough for float32's range; a power of two scales exactly.
_VANISHING = 2.0**-56
_FEWEST_CELLS = 8
# Neighbours that weigh less than this beside the identity leave a coarser grid nothing to do.
_WEAK_COUPLING = 1.0
_FIGURES = ("residual_forecast", "residual_updated", "residual_closed", "solver_cycles")

Terms = Mapping[TermShape, Value]
Ends = list[Tensor | None]


class _Equation:
    """The left side, `u - Σ terms`, of one step on one grid, with the ends' values at the new time."""

    def __init__(self, scheme: Scheme, terms: Terms, like: Tensor, ends: Ends) -> None:
        structure = structure_of(scheme, terms, like.shape[-1])
        require(
            like.shape[-1] >= fewest_nodes(structure),
            f"a grid of {like.shape[-1]} nodes is too small for this scheme; "
            f"use fewer levels, or enough cells to leave {fewest_nodes(structure)} nodes",
        )
        self.stepper = Conv1dStepper(structure, terms, like)
        self.unknowns = self.stepper.updated
        # A block spans all that the next grid's outlet is extrapolated from.
        left, right = (2 * points + 2 if points else 0 for points in structure.outlets)
        self.outlet_blocks = [slice(left)] * bool(left) + [slice(-right, None)] * bool(right)
        self._ends = ends
        self._zeros = [end if end is None else torch.zeros_like(end) for end in ends]

    def field(self, values: Tensor, *, correction: bool = False) -> Tensor:
        """The unknowns with their ends. A correction is zero at a prescribed end."""
        ends = self._zeros if correction else self._ends
        return self.stepper.with_ends(values, *(e if e is None else e.expand(*values.shape[:-1], 1) for e in ends))

    def __call__(self, values: Tensor) -> Tensor:
        return values - self.stepper.increment(self.field(values))

    def of_field(self, field: Tensor) -> Tensor:
        """The left side with the field's own ends, which an update may have moved."""
        return field[..., self.unknowns] - self.stepper.increment(field)

    def misfit(self, field: Tensor, right_side: Tensor) -> Tensor:
        """The RMS residual over all nodes, the boundary conditions included."""
        at_ends = field - self.field(field[..., self.unknowns])
        squares = (right_side - self.of_field(field)).square().sum(-1) + at_ends.square().sum(-1)
        return (squares.detach() / field.shape[-1]).sqrt()


class _Step(NamedTuple):
    equation: _Equation
    solver: Multigrid
    right_side: Tensor
    solution: Solution


class ImplicitModel(StencilModel):
    """Runs `scheme` by the theta method: `implicitness` is 0.5 for Crank-Nicolson, 1 for backward Euler.

    Each step takes FAS V-cycles over `levels` grids (by default, as many as help), with `sweeps`
    sweeps of `smoother` on each side of a correction, until the RMS residual is below `tolerance`
    times the field's RMS (by default 1e-9, and 1e-6 in float32). More than `max_cycles` is an error.

    After a Kalman update, `closing_iterations` cycles solve the last step again. With `keep_update`,
    what a grid `update_ratio` times coarser can hold of the update enters that step as a source.
    """

    def __init__(
        self,
        scheme: Scheme,
        grid: Grid,
        dt: float,
        *,
        implicitness: float = 0.5,
        smoother: str = "gauss-seidel",
        sweeps: int = 2,
        levels: int | None = None,
        tolerance: float | None = None,
        max_cycles: int = 50,
        closing_iterations: int = 2,
        keep_update: bool = True,
        update_ratio: int = 4,
    ) -> None:
        require(dt is not None, "stability does not limit an implicit step, so none can be chosen; give dt")
        super().__init__(scheme, grid, dt, backend="conv1d")
        require(0.5 <= implicitness <= 1, f"implicitness is {implicitness:g}; give 0.5 (Crank-Nicolson) to 1")
        require_choice("smoother", smoother, SMOOTHERS)
        require_count("sweeps", sweeps)
        require_count("max_cycles", max_cycles)
        require_count("closing_iterations", closing_iterations, least=0)
        require_count("update_ratio", update_ratio)
        if tolerance is not None:
            require_positive("tolerance", tolerance)
        self._grids = [grid]
        while (cells := self._grids[-1].cells[0]) % 2 == 0 and cells >= 2 * _FEWEST_CELLS:
            self._grids.append(Grid(grid.domain.tolist(), cells // 2, periodic=grid.periodic, variables=grid.layout))
        if levels is not None:
            require_count("levels", levels)
            require(
                levels <= len(self._grids),
                f"levels is {levels}, but {grid.cells[0]} cells allow {len(self._grids)}; "
                "lower it, or use a cell count that halves more often",
            )
            del self._grids[int(levels) :]
        self._transfers = list(map(Transfer, self._grids, self._grids[1:]))
        self.implicitness, self.smoother, self.sweeps, self.levels = implicitness, smoother, int(sweeps), levels
        self.tolerance, self.max_cycles = tolerance, int(max_cycles)
        self.closing_iterations, self.keep_update = int(closing_iterations), keep_update
        self.update_ratio = int(update_ratio)
        self._last: _Step | None = None

    def suitable_step(self, state: Tensor, parameters: Parameters, coarse_dx: float, corrected: bool) -> float | None:
        """Stability sets no limit, so only a trial can tell."""
        return None

    def halved(self, dt: float) -> Model | None:
        if len(self._grids) < 2:
            return None
        return ImplicitModel(self.scheme, self._grids[1], dt, implicitness=self.implicitness, smoother=self.smoother)

    def _declared(self, parameters: Parameters, dx: float, dt: float, shrink: float = _VANISHING) -> list[Term]:
        """The terms' part that is linear in `dt`; the rest (Lax-Wendroff's) belongs to explicit stepping."""
        terms = self.scheme.terms(parameters, dx, dt * shrink)
        return [Term(term.stencil, term.coefficient / shrink, term.times_field) for term in terms]

    def _coarse_terms(self, parameters: Parameters, dt: float, depth: int, field: Tensor) -> Terms:
        terms = []
        for term in self._declared(parameters, self._grids[depth].dx, dt):
            value = term.coefficient
            if isinstance(value, Tensor) and value.shape[-1:] == self.grid.shape:
                value = value[..., :: 2**depth]
            terms.append(Term(term.stencil, value, term.times_field))
        # Centred convection is blind to a grid's shortest wave and would overcorrect it; upwinding is not.
        sizes = couplings(merged(terms), field)
        return merged([*terms, Term(SECOND_DIFFERENCE, (sizes.skew - sizes.symmetric).clamp(min=0) / 2)])

    def _level(self, equation: _Equation, sizes: Couplings, field: Tensor, depth: int) -> Level:
        unknowns = equation.unknowns
        diagonal, symmetric, skew = (size[..., unknowns] for size in sizes[:3])
        inner = Couplings(diagonal, symmetric, skew, sizes.reach)
        smooth = Smoother(self.smoother, equation, field[..., unknowns], inner, equation.outlet_blocks)

        def to_finer(change: Tensor) -> Tensor:
            return self._transfers[depth - 1].prolong(equation.field(change, correction=True))[..., unknowns]

        return Level(equation, smooth, to_finer if depth else None)

    def _step(self, state: Tensor, parameters: Parameters, dt: float, ends: Ends) -> _Step:
        implicit_dt = self.implicitness * dt
        terms = merged(self.terms(parameters, implicit_dt))
        equation, sizes = _Equation(self.scheme, terms, state, ends), couplings(terms, state)
        values = state[..., equation.unknowns]
        right_side = values + equation.stepper.increment(state) * (1 / self.implicitness - 1)
        tolerance = self.tolerance or (1e-9 if state.dtype == torch.float64 else 1e-6)
        # No iteration gets below the rounding error of the residual itself.
        rounding = 2 * torch.finfo(state.dtype).eps * (sizes.diagonal + sizes.symmetric + sizes.skew).amax(-1)
        allowed = rounding.clamp(min=tolerance) * torch.maximum(rms(right_side), rms(equation.field(values)))
        levels = [self._level(equation, sizes, state, 0)]
        for depth in range(1, len(self._grids)):
            if self.levels is None and not (sizes.symmetric + sizes.skew > _WEAK_COUPLING).any():
                break
            field = state[..., :: 2**depth]
            coarse = self._coarse_terms(parameters, implicit_dt, depth, field)
            sizes = couplings(coarse, field)
            levels.append(self._level(_Equation(self.scheme, coarse, field, ends), sizes, field, depth))
        solver = Multigrid(levels, self.grid.periodic[0], self.sweeps)
        solution = solver.solve(values, right_side, allowed, self.max_cycles)
        if solution.unsolved.any():
            raise self._failure(solution, allowed, dt, len(levels))
        return _Step(equation, solver, right_side, solution)

    def _failure(self, solution: Solution, allowed: Tensor, dt: float, levels: int) -> DivergenceError:
        worst = (solution.residual / allowed).nan_to_num(torch.inf).where(solution.unsolved, 0).argmax()
        return DivergenceError(
            f"an implicit step of {dt:g} did not converge in {self.max_cycles} cycles of {self.smoother} on "
            f"{levels} level(s): the residual is {float(solution.residual.flatten()[worst]):.2g}, not "
            f"{float(allowed.flatten()[worst]):.2g}; lower the CFL number or dt, or raise max_cycles, sweeps or levels"
        )

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        self._check_state(state)
        self._last = None
        steps, dt = split_interval(duration, self.dt, start)
        if steps == 0:
            return state.clone()
        self._check_limit(parameters)
        series = self._end_values(state, parameters, start, steps, dt)
        with ieee_float32():
            for index in range(steps):
                ends = [values if values is None else values[..., index : index + 1] for values in series]
                step = self._step(state, parameters, dt, ends)
                state = step.equation.field(step.solution.values)
        self._last = step
        return state

    def relax(self, state: Tensor, parameters: Parameters, updated: bool) -> tuple[Tensor, dict[str, Tensor]]:
        """Iterate on the last step of the latest `advance`, with the parameters that it had.

        `residual_updated` and `residual_closed` are of one equation: with `keep_update`, the one
        that has the update as a source. Without that source its only solution is the forecast.
        """
        if self._last is None:
            return state, dict.fromkeys(_FIGURES, state.new_zeros(state.shape[:-2]))
        equation, solver, right_side, solution = self._last
        values = state[..., equation.unknowns]
        with ieee_float32():
            if updated and self.keep_update:
                defect = equation.of_field(state) - right_side
                right_side = right_side + smooth_part(defect, self.update_ratio, self.grid.periodic[0])
            if updated:
                for _ in range(self.closing_iterations):
                    values = solver.cycle(values, right_side)
            else:
                values = solver.corrected(values, right_side)
            closed = state if updated and not self.closing_iterations else equation.field(values)
            # A run that the filter has repaired no longer belongs to the remembered step.
            closed = closed.where(closed.isfinite().all(-1, keepdim=True), state)
            before, after = equation.misfit(state, right_side), equation.misfit(closed, right_side)
        figures = (solution.residual, before, after, solution.cycles)
        return closed, {name: value.squeeze(-1) for name, value in zip(_FIGURES, figures, strict=True)}

    def check(self, state: Tensor, parameters: Parameters) -> None:
        """Refuse a parameter that nothing reads, and a term that has no limit as dt shrinks. Any CFL number passes."""
        self._check_parameters(state, parameters)
        self._check_limit(parameters)

    def _check_limit(self, parameters: Parameters) -> None:
        small, smaller = (self._declared(parameters, self.grid.dx, self.dt, _VANISHING / by) for by in (1, 4))
        for first, second in zip(small, smaller, strict=True):
            require(
                not (torch.as_tensor(second.coefficient).abs() > 1.5 * torch.as_tensor(first.coefficient).abs()).any(),
                "a term of the scheme does not shrink with dt, so it has no implicit form; "
                "make its coefficient proportional to dt (for advection, name the scheme instead of giving δ)",
            )

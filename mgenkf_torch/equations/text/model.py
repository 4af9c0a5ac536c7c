"""An equation given as text, on a grid: a model."""

import copy
import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.devices import moved, widest
from mgenkf_torch.equations.text.discretisation import Discretisation, Limits
from mgenkf_torch.equations.text.expressions import ZERO, Expr, linearised, make, ordered
from mgenkf_torch.equations.text.fused import FusedPath, Legs
from mgenkf_torch.equations.text.lattice import Lattice
from mgenkf_torch.equations.text.parser import AXES, parse, variables_of
from mgenkf_torch.equations.text.source import python_calls
from mgenkf_torch.equations.text.tokens import mistake, nearest
from mgenkf_torch.equations.text.torch_path import Evaluator, Run, TorchPath, Values, fixed_values
from mgenkf_torch.errors import DivergenceError, InputError, require, require_choice, require_positive
from mgenkf_torch.numerics.boundaries import Series
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.laws import Form, LawMembers
from mgenkf_torch.numerics.model import Model, Parameters, refuse_unused, split_interval, unflattened

# A larger law would take minutes to compile.
_MOST_TRACED_WEIGHTS = 128


def with_variables(grid: Grid, text: str) -> Grid:
    """A grid that does not name several variables gets the text's."""
    names = variables_of(text)
    if grid.names == list(map(str, range(grid.variables))) and grid.variables in (1, len(names)):
        return (
            grid if len(names) == 1 else Grid(grid.domain.tolist(), grid.cells, periodic=grid.periodic, variables=names)
        )
    require(
        sorted(grid.names) == sorted(names),
        f"the grid has the variables {', '.join(grid.names)}, and the equation {', '.join(names)}; give both the same",
    )
    return grid


def _checked_known(name: str, value: Any) -> Any:
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    require(
        isinstance(value, Series) or callable(value),
        f"the known '{name}' is {value!r:.60}; give a finite number, a Series or a function",
    )
    return value


class _Bound:
    """The equation for one kind of parameters, in both back ends."""

    def __init__(self, scheme: Discretisation, grid: Grid, known: Mapping[str, Any]) -> None:
        self.torch, self.python_calls = TorchPath(scheme, grid, known), python_calls(scheme)
        self.leaves: dict[str, list[Expr]] = {}
        for node in ordered([*scheme.roots, *(each[2] for each in scheme.diffusivities)]):
            if node.op in ("parameter", "field"):
                self.leaves.setdefault(node.value if node.op == "field" else node.value[0], []).append(node)

    @functools.cached_property
    def fused(self) -> FusedPath:
        return FusedPath(self.torch)


class Equation(Model):
    """Solves `text`, such as `"u_t = -div(0.5*u) + div(D(u)*grad(u)) + r*u*(1 - u)"`, on a grid of up to three axes.

    The text also holds the boundary conditions, and may hold the first state. Its other names are parameters, and those
    that it calls are laws, unless `known` gives them: as a number, a `Series` or a function of tensors.
    Each member takes stable steps of its own, none longer than `dt`. `backend` is `fused` (CPU), `torch` (any device,
    with gradients) or `auto`, which is `fused` wherever that can be used.
    """

    grid: Grid
    laws: list[str]
    accepts_many_starts = advances_through = True
    _prepared_at = 0.0
    """The time of the state that `check` is given."""

    def __init__(
        self,
        text: str,
        grid: Grid,
        dt: float | None = None,
        *,
        known: Mapping[str, Any] | None = None,
        backend: str = "auto",
    ) -> None:
        require(
            isinstance(grid, Grid) and grid.dimensions <= len(AXES),
            f"the grid is {grid!r:.60}; an equation needs a Grid of one to three axes",
        )
        require_choice("the backend of an equation", backend, ("auto", "fused", "torch"))
        if dt is not None:
            require_positive("dt", dt)
        self.text, self.grid, self.dt, self.backend = text, with_variables(grid, text), dt, backend
        self._known = {name: _checked_known(name, value) for name, value in (known or {}).items()}
        self._series = [each for each in self._known.values() if isinstance(each, Series)]
        # No step skips the samples of a series, unless two of them nearly coincide.
        gaps = (max(np.diff(each.table[0]).min(initial=each.usual_gap), each.usual_gap / 50) for each in self._series)
        self._least_demand = float(1 / min(gaps, default=np.inf))
        self._variables = self.grid.names if self.grid.variables > 1 else variables_of(text)
        self._terms: dict[str, Tensor] = {}
        self._bound: dict[Any, _Bound] = {}
        declared = parse(text, self._variables, grid.periodic, self._known, {})
        scheme = Discretisation(declared, grid.periodic, {})
        Lattice(self.grid, scheme.reach, {})
        self._numbers, self._calls, self._names = declared.numbers, declared.laws, declared.names
        self.laws, self.adjustable = list(declared.laws), scheme.adjustable
        self.non_negative = [each.value[0] for _, each, _ in scheme.diffusivities if each.op == "parameter"]
        self.prescribed = np.zeros((self.grid.variables, *grid.nodes), dtype=bool)
        """The entries whose value a side gives."""
        for (variable, side), given in declared.conditions.items():
            np.moveaxis(self.prescribed[variable], side // 2, 0)[-(side % 2)] |= "value" in given
        coefficients = [each for own in declared.tendencies for each in linearised(own).values()]
        scalar = len(self._variables) == 1 and declared.tendencies[0].order <= 2
        self._tame = scalar or not any("state" in each.traits for each in coefficients)
        if declared.initial:
            self.own_initial = self._first_state(
                [declared.initial.get(each, ZERO) for each in range(self.grid.variables)]
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def _first_state(self, formulas: list[Expr]) -> np.ndarray:
        require(
            not any("derivative" in each.traits for each in formulas),
            "the equation's first state takes a derivative; write that out",
        )
        lattice = Lattice(self.grid, [0] * self.grid.dimensions, {})
        found = fixed_values(formulas, Evaluator(lattice, self._known))
        fields = torch.stack([lattice.cropped(found[each].expand(lattice.size)) for each in formulas])
        require(fields.isfinite().all(), "the equation's first state is NaN or infinite at some node; mend its formula")
        return fields.reshape(self.grid.shape).numpy()

    def adjustable_terms(self, *_: Any) -> Mapping[str, Limits]:
        """As a stencil scheme's `adjustable`. They are the same for any parameters, spacing and step."""
        return self.adjustable

    def with_terms(self, terms: Mapping[str, Tensor]) -> "Equation":
        """With values for its `adjustable` terms, each `(..., 1 or node)`."""
        adjusted, axes = copy.copy(self), len(self.grid.shape)
        # No name of a parameter has a space.
        adjusted._bound, adjusted._terms = (
            self._bound,
            {
                f"term {name}": each.unflatten(
                    -1, (*[1] * axes, *self.grid.nodes)[-axes:] if each.shape[-1] > 1 else [1] * axes
                )
                for name, each in terms.items()
            },
        )
        return adjusted

    def _kinds(self, parameters: Parameters) -> dict[str, Any]:
        kinds: dict[str, Any] = {}
        for name, at in (self._numbers | self._calls).items():
            if name not in parameters:
                unused = parameters.keys() - self._numbers.keys() - self._calls.keys()
                hint = nearest(name, unused) or nearest(name, [*self._names, *parameters])
                what = "no known function" if name in self._calls else "not known"
                raise mistake(self.text, at, f"'{name}' is {what}; add it to parameters, or define it{hint}")
            if callable(value := parameters[name]) != (name in self._calls):
                fix = f"is a function; call it, as in {name}(...)" if callable(value) else "is called; give it a law"
                raise mistake(self.text, at, f"'{name}' {fix}")
            form, weights = getattr(value, "form", None), getattr(value, "weights", None)
            if isinstance(form, Form) and weights is not None and weights.shape[-1] <= _MOST_TRACED_WEIGHTS:
                kinds[name] = form, weights.shape[-1]
        for name, value in (dict(parameters) | self._terms).items():
            if not callable(value) and math.prod(np.shape(value)[-self.grid.dimensions :]) > 1:
                kinds[name] = "field"
        return kinds

    def _bind(self, state: Tensor, parameters: Parameters) -> tuple[_Bound, Values, dict[str, Any]]:
        """With the values of the parameters, and the laws that are called, a row for each member."""
        grid, axes = self.grid, len(self.grid.shape)
        if state.shape[-axes:] != grid.shape or not state.is_floating_point():
            raise InputError(
                f"the state is {state.dtype} of shape {tuple(state.shape)}; "
                f"give floats whose shape ends with {grid.shape}"
            )
        kinds, leading = self._kinds(parameters), state.shape[:-axes]
        if (key := (*sorted(kinds.items()), *self._terms)) not in self._bound:
            terms = {
                name.removeprefix("term "): make("field", value=name)
                if name in kinds
                else make("parameter", value=(name, 0))
                for name in self._terms
            }
            declared = parse(self.text, self._variables, grid.periodic, self._known, kinds)
            self._bound[key] = _Bound(Discretisation(declared, grid.periodic, terms), grid, self._known)

        def rows(name: str, value: Any, last: tuple[int, ...]) -> Tensor:
            value = moved(value, state) if isinstance(value, Tensor) else state.new_tensor(value)
            try:
                return value.expand(*leading, *(*[1] * axes, *last)[-axes:]).reshape(leading.numel(), math.prod(last))
            except RuntimeError:
                raise InputError(
                    f"'{name}' has shape {tuple(value.shape)}, and the state {tuple(state.shape)}; "
                    "give one value, or one field, for all members or for each"
                ) from None

        given: dict[str, Any] = {**parameters, **self._terms}
        bound, values = self._bound[key], {}
        for name, leaves in bound.leaves.items():
            if kinds.get(name) == "field":
                values[leaves[0]] = rows(name, given[name], grid.nodes)
            else:
                own = given[name].weights if name in kinds else given[name]
                columns = rows(name, own, own.shape[-1:] if name in kinds else (1,)).split(1, 1)
                values |= {each: columns[each.value[1]] for each in leaves}
        laws = {name: given[name] for name in self._calls if name not in kinds}
        for name, law in laws.items():
            if isinstance(law, LawMembers):
                laws[name] = law.with_weights(rows(name, law.weights, law.weights.shape[-1:]))
        return bound, values, laws

    def _is_fused(self, bound: _Bound, state: Tensor, values: Values) -> bool:
        learns = torch.is_grad_enabled() and any(each.requires_grad for each in (state, *values.values()))
        obstacles = {
            f"cannot call the Python function {', '.join(bound.python_calls)}": bound.python_calls,
            "runs on the CPU": not state.is_cpu,
            "gives no gradients": learns,
        }
        obstacle = next((words for words, holds in obstacles.items() if holds), None)
        require(not obstacle or self.backend != "fused", f"backend 'fused' {obstacle}; use backend=auto")
        return not obstacle and (self.backend == "fused" or (self.backend == "auto" and native.enabled))

    def _on_lattice(self, state: Tensor, parameters: Parameters, time: float) -> tuple[_Bound, Run, Tensor, Tensor]:
        bound, values, laws = self._bind(state, parameters)
        self._is_fused(bound, state, values)
        run, rows = bound.torch.run(values, laws, state), state.reshape(-1, self.grid.size)
        times = torch.full((len(rows), 1), time, dtype=widest(state.device), device=state.device)
        return bound, run, run.embedded(rows, times), times

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self.check_span(start, stop)
        return self.advance_by(state, parameters, start, stop - start)

    def advance_by(self, state: Tensor, parameters: Parameters, start: Any, duration: float) -> Tensor:
        return self._through(state, parameters, [start], [duration], None)[0]

    def advance_flat_through(
        self, state: Tensor, parameters: Mapping[str, Tensor], times: np.ndarray, added: Tensor | None
    ) -> Tensor:
        self.check_span(float(times[0]), float(times[-1]))
        given = *unflattened(self.grid, state, parameters), times[:-1].tolist(), np.diff(times).tolist()
        return self._through(*given, added).view(-1, *state.shape)

    def _through(
        self, state: Tensor, parameters: Parameters, starts: list[Any], durations: list[float], added: Tensor | None
    ) -> Tensor:
        """A start may be an array, with one for each entry of the state's first axis."""
        bound, values, laws = self._bind(state, parameters)
        counts, spans = zip(
            *(
                split_interval(duration, min(self.dt or math.inf, abs(duration)) or 1.0, start)
                for start, duration in zip(starts, durations, strict=True)
            ),
            strict=True,
        )
        rows, times = state.reshape(-1, self.grid.size), np.array(starts, np.float64).reshape(len(starts), -1)
        times = np.repeat(times, len(rows) // times.shape[1], 1)
        added = None if added is None else added.reshape(len(times), *rows.shape)
        lost: Any = np.zeros(1, bool)
        if self._is_fused(bound, state, values):
            legs = Legs(np.array(counts, np.int64), np.array(spans, np.float64), self._least_demand)
            ends, lost = bound.fused.advance(rows, values, times, legs, added)
        else:
            run, made = bound.torch.run(values, laws, state), [rows]
            clocks = torch.tensor(times[..., None], dtype=widest(state.device), device=state.device)
            for leg, (count, span) in enumerate(zip(counts, spans, strict=True)):
                end, lost = (
                    run.advance(made[-1], clocks[leg], count, span, self._least_demand) if count else (made[-1], lost)
                )
                made.append(end if added is None else end + added[leg])
            ends = torch.stack(made[1:])
        if len(rows) and lost.all() and rows.isfinite().all():
            raise DivergenceError(
                f"the equation blew up after t = {times.min():g}, or would need too many steps; check its signs, "
                "bound its parameters, and keep the state away from where a term has no finite value or slope"
            )
        return ends.reshape(len(times), *state.shape)

    def prepared(self, state: Tensor, parameters: Parameters, time: float) -> Tensor:
        self._prepared_at = time
        if not self.prescribed.any():
            return state
        _, run, fields, _ = self._on_lattice(state, parameters, time)
        return run.cropped(fields).reshape(state.shape)

    @torch.no_grad()
    def check(self, state: Tensor, parameters: Parameters) -> None:
        bound, run, fields, times = self._on_lattice(state, parameters, self._prepared_at)
        refuse_unused(parameters, [*self._numbers, *self._calls])
        scheme, grid = bound.torch.scheme, self.grid
        tendencies = run.cropped(run.fields(scheme.tendencies, fields, times))
        faults = (~tendencies.isfinite()).all(0).numpy(force=True) & ~self.prescribed.ravel()
        for entry in np.flatnonzero(faults)[:1]:
            raise InputError(
                f"{self._variables[grid.entry_variables[entry]]}_t is NaN or infinite in the first state, at "
                f"{grid.coordinates[entry].tolist()}; change that state, or keep divisors and logarithms from zero"
            )
        for variable, _, on_nodes in scheme.diffusivities:
            least, most = run.fields([on_nodes], fields, times).aminmax()
            require(
                least >= 0 or most > 0 or "state" in on_nodes.traits or "time" in on_nodes.traits,
                f"{self._variables[variable]} diffuses backwards, which no step can follow; change that term's sign",
            )

    def check_span(self, start: float, stop: float) -> None:
        for series in self._series:
            series.check_span(start, stop)

    def may_be_chaotic(self, parameters: Parameters) -> bool:
        """It is not if it is linear, or has one variable and no derivative beyond the second."""
        return not self._tame

    def halved(self, dt: float) -> "Equation":
        own = self.grid
        grid = Grid(own.domain.tolist(), [each // 2 for each in own.cells], periodic=own.periodic, variables=own.layout)
        return Equation(self.text, grid, dt if math.isfinite(dt) else None, known=self._known, backend=self.backend)

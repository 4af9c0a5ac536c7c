"""The back end for any device, with gradients. All members go through each operation together."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch import native
from mgenkf_torch.arrays import as_tensor
from mgenkf_torch.devices import PerDevice, constant, ieee_float32, widest
from mgenkf_torch.equations.text import runge_kutta as rules
from mgenkf_torch.equations.text.discretisation import Discretisation
from mgenkf_torch.equations.text.expressions import CALLS, TIME, ZERO, Expr, ordered
from mgenkf_torch.equations.text.lattice import Lattice
from mgenkf_torch.errors import InputError
from mgenkf_torch.numerics.grid import Grid

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{op: getattr(torch, op) for op in ("add", "sub", "mul", "divide", "abs", "sqrt", "exp", "log", "sin", "cos")},
    "tanh": torch.tanh,
    "min": torch.minimum,
    "max": torch.maximum,
    "positive": lambda values: values.clamp(min=torch.finfo(values.dtype).tiny),
    "where": lambda test, chosen, other: torch.where(test > 0, chosen, other),
}

Values = dict[Expr, Tensor]
Functions = Mapping[str, Any]


@functools.cache
def _filter(taps: tuple[tuple[int, float], ...]) -> PerDevice[Tensor]:
    return constant(np.array([[[dict(taps).get(offset, 0.0) for offset in range(taps[0][0], taps[-1][0] + 1)]]]))


def _stencil(values: Tensor, stride: int, taps: tuple[tuple[int, float], ...]) -> Tensor:
    """What it gives in the outermost ghosts is never used."""
    if len(taps) > 2 and not (values.is_cpu and native.enabled):
        # One launch on a GPU. A CPU is quicker at adding shifted copies.
        ends = (-taps[0][0] * stride, taps[-1][0] * stride)
        rows = torch.nn.functional.pad(values.reshape(-1, 1, values.shape[-1]), ends, "replicate")
        with ieee_float32():
            return torch.conv1d(rows, _filter(taps).like(values), dilation=stride).reshape(values.shape)
    first, *others = (values.roll(-offset * stride, -1) if offset else values for offset, _ in taps)
    total = first if taps[0][1] == 1 else first * taps[0][1]
    for shifted, (_, weight) in zip(others, taps[1:], strict=True):
        total = total.add(shifted, alpha=weight)
    return total


class Evaluator:
    """Works expressions out on a lattice. A value is `([row,] 1 or size)`, or one number."""

    def __init__(self, lattice: Lattice, known: Functions) -> None:
        self.lattice, self.known = lattice, known
        self._courses: dict[Any, list[tuple[Expr, list[Expr]]]] = {}

    def __call__(self, roots: Sequence[Expr], given: Values, laws: Functions, like: Tensor) -> list[Tensor]:
        """The same `roots` must always be `given` the same expressions."""
        if (key := tuple(roots)) not in self._courses:
            nodes = [each for each in ordered(roots, given.__contains__) if each not in given]
            spent: dict[Expr, list[Expr]] = {node: [] for node in nodes}
            for each, last_user in {each: node for node in nodes for each in node.args if each not in key}.items():
                spent[last_user].append(each)
            self._courses[key] = list(spent.items())
        values = dict(given)
        for node, spent_here in self._courses[key]:
            args = [values[each] for each in node.args]
            if "time" in node.traits and "state" in node.traits:
                # The time stays in double precision until it meets the state.
                args = [each.to(like.dtype) for each in args]
            operation = _OPERATIONS.get(node.op)
            values[node] = operation(*args) if operation else self._special(node, args, values, laws, like)
            for each in spent_here:
                del values[each]
        return [values[each] for each in roots]

    def _special(self, node: Expr, args: list[Tensor], values: Values, laws: Functions, like: Tensor) -> Tensor:
        lattice, grid = self.lattice, self.lattice.grid
        if node.op == "stencil":
            return _stencil(args[0], lattice.strides[node.value[0]], node.value[1])
        if node.op in CALLS:
            return self._called(node, args, laws, like)
        if node.op == "slope":
            (value, *inputs), at = args, args[1 + node.value]
            size = at.abs().amax(-1, keepdim=True)
            nudge = torch.finfo(at.dtype).eps ** 0.5 * size.where(size > 0, 1)
            inputs[node.value] = at + nudge
            return (self._called(node.args[0], inputs, laws, like) - value) / nudge
        if node.op == "series":
            return self.known[node.value].values(values[TIME], {})
        if node.op == "coordinate":
            return lattice.extended(like.new_tensor(grid.points[:, node.value]))
        if node.op == "mask":
            return like.new_tensor(lattice.mask(node.value))
        return like.new_tensor(node.value if node.op == "number" else 1 / grid.spacing[node.value])

    def _called(self, node: Expr, args: list[Tensor], laws: Functions, like: Tensor) -> Tensor:
        # A function of place need not be defined outside the domain.
        on_grid = "state" not in node.traits and not all(each.uniform for each in node.args)
        inputs = [self.lattice.cropped(each) if on_grid else each.clone() for each in torch.broadcast_tensors(*args)]
        try:
            value = as_tensor((laws if node.op == "law" else self.known)[node.value](*inputs), like)
            value = value.expand(torch.broadcast_shapes(value.shape, inputs[0].shape))
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the function '{node.value}' failed ({error}); it must take {len(inputs)} tensors of one shape, "
                "and work on each entry alone"
            ) from error
        return self.lattice.extended(value) if on_grid else value


def fixed_values(roots: Sequence[Expr], evaluate: Evaluator) -> Values:
    """The largest parts that follow from the grid alone, in float64 on the host."""
    parts = [each for each in ordered(roots, lambda node: node.fixed) if each.fixed]
    with torch.no_grad(), torch.inference_mode(False):
        return dict(zip(parts, evaluate(parts, {}, {}, torch.empty(0, dtype=torch.float64)), strict=True))


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Nearly, and from above. No entry is negative."""
    bound = torch.ones_like(matrix[:, :1, :1])
    for count in range(1 if matrix.shape[-1] == 1 else rules.SQUARINGS + 1):
        size = matrix.sum((1, 2), keepdim=True)
        bound, matrix = bound * size ** (0.5**count), matrix / size.where(size > 0, 1)
        matrix = matrix @ matrix
    return bound[:, 0]


class TorchPath:
    """A scheme on a grid. States are `(row, variable * node)`, and times `(row, 1)`."""

    def __init__(self, scheme: Discretisation, grid: Grid, known: Functions) -> None:
        self.scheme, self.data = scheme, list(dict.fromkeys([ZERO, *(each for _, each in scheme.ghosts.values())]))
        """The fields of boundary data."""
        given = {key: (order, self.data.index(each)) for key, (order, each) in scheme.ghosts.items()}
        self.lattice = Lattice(grid, scheme.reach, given)
        self.evaluate, roots = (
            Evaluator(self.lattice, known),
            [*scheme.roots, ZERO, *(e[2] for e in scheme.diffusivities)],
        )
        self.fixed = fixed_values(roots, self.evaluate)
        self._fixed = PerDevice(
            lambda dtype, device: {
                node: each.to(dtype if each.ndim else widest(device)).to(device) for node, each in self.fixed.items()
            }
        )
        self.steady = [each for each in ordered(roots, lambda node: node.steady) if each.steady]
        self.steady_rates = all(each.steady for each in scheme.rates)
        self.longest_decay = rules.longest_decay(max(grid.cells))
        self.methods = [constant(each) for each in rules.methods()]

    def run(self, parameters: Values, laws: Functions, like: Tensor) -> "Run":
        given = self._fixed.like(like) | {
            node: self.lattice.extended(each) if node.op == "field" else each for node, each in parameters.items()
        }
        return Run(self, dict(zip(self.steady, self.evaluate(self.steady, given, laws, like), strict=True)), laws)


class Run:
    """A scheme with its members' parameters. Between `embedded` and `cropped`, states lie on the lattice."""

    def __init__(self, path: TorchPath, steady: Values, laws: Functions) -> None:
        self._path, self._scheme, self._lattice = path, path.scheme, path.lattice
        self._steady, self._laws = steady, laws

    def fields(self, roots: Sequence[Expr], state: Tensor, time: Tensor) -> Tensor:
        """`(row, root * size)`."""
        given = dict(zip(self._scheme.states, state.split(self._lattice.size, -1), strict=True))
        found = self._path.evaluate(roots, self._steady | given | {TIME: time}, self._laws, state)
        return torch.cat([each.to(state.dtype).expand(len(state), self._lattice.size) for each in found], -1)

    def embedded(self, state: Tensor, time: Tensor) -> Tensor:
        return self._bounded(
            self._lattice.embedded(state.unflatten(-1, (len(self._scheme.states), -1))).flatten(1), time
        )

    def cropped(self, fields: Tensor) -> Tensor:
        return self._lattice.cropped(fields.unflatten(-1, (-1, self._lattice.size))).flatten(1)

    def _bounded(self, state: Tensor, time: Tensor) -> Tensor:
        if self._scheme.with_values != self._scheme.states:
            state = self.fields(self._scheme.with_values, state, time)
        return self._lattice.filled(state, self.fields(self._path.data, state, time) if self._path.data[1:] else None)

    @torch.no_grad()
    def _rates(self, state: Tensor, time: Tensor) -> Tensor:
        """`(row, 2)`: of decay, and of the waves."""
        count = len(self._scheme.states)
        peaks = (
            self.fields(self._scheme.rates, state, time).unflatten(-1, (-1, self._lattice.size)).amax(-1).to(time.dtype)
        )
        matrix = peaks.new_zeros(len(peaks), count, count)
        for place, (row, column) in enumerate(self._scheme.couplings, 1):
            matrix[:, row, column] = peaks[:, place]
        return torch.cat([peaks[:, :1], _largest_eigenvalue(matrix)], 1)

    def _demand(self, rates: Tensor, least: float) -> Tensor:
        """In steps per unit of time."""
        return torch.maximum(rates[:, :1] / self._path.longest_decay, rates[:, 1:] / rules.COURANT).clamp(min=least)

    def _step(self, first: Tensor, time: Tensor, length: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The last stage, and the second."""
        latest, before, second, now, opening = first, first, first, time, None
        for stage, row in enumerate(weights.unbind(1)):
            tendency = self.fields(self._scheme.tendencies, latest, now)
            opening = tendency if opening is None else opening
            shares = torch.cat([row[:, :3], length * row[:, 3:5]], 1).to(first.dtype).split(1, 1)
            made, now = shares[0] * first, time + length * row[:, 5:]
            for share, part in zip(shares[1:], (latest, before, tendency, opening), strict=True):
                made = made.addcmul(share, part)
            before, latest = latest, self._bounded(made, now)
            second = latest if stage == 1 else second
        return latest, second

    @torch.no_grad()
    def _is_rough(self, first: Tensor, second: Tensor, third: Tensor) -> Tensor:
        """The second of three stages holds the mean of the first state and Heun's step."""
        before, after, error = (
            self.cropped(each).abs().unflatten(-1, (len(self._scheme.states), -1)).amax(-1)
            for each in (first, third, third + first - 2 * second)
        )
        size = torch.maximum(before, after)
        return (error > rules.LARGEST_ERROR * size.clamp(min=rules.NEGLIGIBLE * size.amax(1, True))).any(1, True)

    def advance(self, state: Tensor, starts: Tensor, count: int, span: float, least: float) -> tuple[Tensor, Tensor]:
        """Through `count` times the `span`, at `least` so many steps per unit of time. Also which rows were lost."""
        reaches, stages, weights = (each.like(starts) for each in self._path.methods)
        state = self.embedded(state, starts)
        demand = self._demand(rates := self._rates(state, starts), least)
        most = (rules.GROWTH_ALLOWED * span * demand).clamp(rules.FEWEST_ALLOWED, rules.MOST_STEPS)
        lost = torch.zeros_like(starts, dtype=torch.bool)
        for number in range(count):
            left = torch.full_like(starts, span)
            while True:
                lost = lost | ((left > 0) & ~(span * demand <= most))
                moving, time = (left > 0) & ~lost, starts + (number * span + (span - left))
                length = (left / (left * demand - rules.SLACK).ceil().clamp(min=1)).where(moving, 0)
                needed = (length * (rates[:, :1] + 2 * rates[:, 1:])).where(moving, 0)
                method = (needed > rules.SHARE_OF_REACH * reaches[:-1]).sum(1)
                if not (longest := int((stages[method] * moving[:, 0]).max())):
                    break
                made, second = self._step(state, time, length, weights[method, :longest])
                after = rates if self._path.steady_rates else self._rates(made, time + length)
                sound = (length * after[:, 1:] <= 2 * rules.COURANT) & (
                    length * after.sum(1, keepdim=True) <= reaches[method, None]
                )
                if self._scheme.reacts:
                    judged = (method[:, None] == 0) & (4 * span <= most * length)
                    sound = sound & ~(judged & self._is_rough(state, second, made))
                if (self._scheme.reacts or not self._path.steady_rates) and (failed := moving & ~sound).any():
                    # All repeat the step, as a failed one would put NaN into the gradients.
                    demand = (2 / length).where(failed, demand)
                    continue
                state, rates, left = made.where(moving, state), after.where(moving, rates), left - length
                demand = self._demand(rates, least)
        return self.cropped(state).masked_fill(lost, torch.nan), lost[:, 0]

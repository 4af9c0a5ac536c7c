"""From an equation to its differences on the nodes, and to the rates that limit its step. Both back ends run these.

A value on a face has the index of the node before it.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mgenkf_torch.equations.text.expressions import (
    DERIVATIVES,
    ONE,
    ZERO,
    Expr,
    clamp,
    largest,
    linearised,
    make,
    ordered,
    sqrt,
    stencil,
    total,
    where,
)
from mgenkf_torch.equations.text.parser import AXES, SIDES, Declaration
from mgenkf_torch.errors import require

_MEAN, _AHEAD, _BEHIND, _SECOND = {0: 0.5, 1: 0.5}, {0: -1.0, 1: 1.0}, {-1: -1.0, 0: 1.0}, {-1: 1.0, 0: -2.0, 1: 1.0}
# Stability alone would leave a reaction or a forcing with errors of some percent.
_SLOW_MARGIN = 4
# Fourth-order differences have a `sharpen` of 1/6 for a first derivative, and of 1/12 for a second.
_BOUNDS = {"sharpen": (-0.1, 0.25), "upwind": (-1.0, 1.0), "unlimit": (0.0, 1.0), "viscosity": (0.0, 0.5)}
INSIDE = make("mask", value=None)


class Limits(NamedTuple):
    """Of a term that a correction may set, as in an `Adjustable`."""

    lower: float
    upper: float
    scale: float | None = None


def _inverse(axis: int) -> Expr:
    return make("inverse spacing", value=axis)


def _on(side: int, chosen: Expr, other: Expr) -> Expr:
    return where(make("mask", value=side), chosen, other)


def _as_sum(root: Expr, is_term: Mapping[Expr, bool]) -> dict[Expr, Expr]:
    """The factor of each term in which it is linear, and what remains as the factor of `ONE`."""
    found: dict[Expr, dict[Expr, Expr]] = {}
    for node in ordered([root], lambda each: each in is_term):
        own, parts = {ONE: node}, [found.get(each, {}) for each in node.args]
        holding = [bool(each.keys() - {ONE}) for each in parts]
        if node in is_term:
            own = {node: ONE} if is_term[node] else own
        elif node.op in ("add", "sub") and any(holding):
            own = {term: node.with_args(each.get(term, ZERO) for each in parts) for term in parts[0] | parts[1]}
        elif node.op in ("mul", "divide") and holding == [True, False]:
            own = {term: node.with_args([factor, node.args[1]]) for term, factor in parts[0].items()}
        elif node.op == "mul" and holding == [False, True]:
            own = {term: node.args[0] * factor for term, factor in parts[1].items()}
        found[node] = own
    return {ONE: ZERO} | found[root]


def _split(tendency: Expr, dimensions: int) -> tuple[list[Expr], list[tuple[Expr, Expr]], Expr]:
    """The carrying flux along each axis, the other parts of divergences with their factors, and the rest."""
    terms = _as_sum(tendency, {each: each.op == "div" for each in ordered([tendency]) if each.op in DERIVATIVES})
    carried, others, rest = [ZERO] * dimensions, [], terms.pop(ONE)
    for node, factor in terms.items():
        parts = _as_sum(
            node.args[0], {each: True for each in ordered(node.args) if each.op in DERIVATIVES and each.order}
        )
        plain = parts.pop(ONE)
        if factor.uniform and "state" in plain.traits and not plain.order:
            carried[node.value] -= factor * plain
            node = node.with_args([total(weight * term for term, weight in parts.items())])
        others += [(factor, node)] * (node is not ZERO)
    return carried, others, rest


def _largest_speed(jacobian: Mapping[tuple[int, int], Expr], group: Sequence[int]) -> Expr:
    """Laguerre's bound on real eigenvalues: exact for one or two variables, and the same in any units."""
    mean = total(jacobian[each, each] for each in group) / len(group)
    if len(group) == 1:
        return abs(mean)
    squares = total(
        (1 + (row != column)) * jacobian[row, column] * jacobian[column, row]
        for row in group
        for column in group
        if row <= column
    )
    return abs(mean) + sqrt((len(group) - 1) * abs(squares / len(group) - mean * mean))


class Discretisation:
    """`adjusted` holds a correction's terms by name; those that it lacks are zero."""

    def __init__(self, declaration: Declaration, periodic: Sequence[bool], adjusted: Mapping[str, Expr]) -> None:
        self._declared, self._adjusted, self._axes = declaration, adjusted, range(len(periodic))
        self.states = [make("state", value=each) for each in range(len(declaration.variables))]
        self.adjustable: dict[str, Limits] = {}
        self._sharpening: dict[int, list[Expr]] = defaultdict(list)
        self._stiff, self._waves = [ZERO] * len(self.states), defaultdict[tuple[int, int], Expr](lambda: ZERO)
        self._at = functools.cache(self._staggered)
        self._carried, others, rests = zip(
            *(_split(each, len(periodic)) for each in declaration.tendencies), strict=True
        )
        self._check_conditions(periodic, others)
        self._jacobians = [self._jacobian(axis) for axis in self._axes]
        self._speeds = [self._face_speeds(axis) for axis in self._axes]
        self._linear = [
            linearised(rest + total(factor * node for factor, node in own))
            for own, rest in zip(others, rests, strict=True)
        ]
        self.tendencies = list(map(self._tendency, range(len(self.states)), others, rests))
        self.reacts = any(
            "time" in rest.traits or any("state" in slope.traits for slope in linearised(rest).values())
            for rest in rests
        )
        """Whether a source can change within a step, in a way that the rates at its two ends do not show."""
        self.with_values = list(self.states)
        """Each variable with its prescribed values in place."""
        self.ghosts: dict[tuple[int, int], tuple[int, Expr]] = {}
        """By variable and side: the order of the outward derivative that is given, and its value in units of cells."""
        for (variable, side), given in sorted(declaration.conditions.items()):
            if "value" in given:
                self.with_values[variable] = _on(side, self._at(given["value"]), self.with_values[variable])
            for order, kind in enumerate(("slope", "curvature"), 1):
                if kind in given:
                    self.ghosts[variable, side] = (
                        order,
                        self._at(given[kind]) / math.prod([_inverse(side // 2)] * order),
                    )
        self._add_rates()
        self.couplings = [pair for pair, rate in self._waves.items() if rate is not ZERO]
        self.rates = [where(INSIDE, each, 0) for each in (largest(*self._stiff), *map(self._waves.get, self.couplings))]
        """Bounds on how fast a short wave decays, and then on how fast each of the `couplings` turns it."""
        self.diffusivities = [
            (variable, coefficient, where(INSIDE, self._at(coefficient), 0))
            for variable, linear in enumerate(self._linear)
            for (other, axes), coefficient in linear.items()
            if other == variable and len(axes) == 2 == max(len(key[1]) for key in linear) and axes[0] == axes[1]
        ]
        """Of the equations of second order: the variable, and the diffusivity as declared and on the nodes."""

    def _check_conditions(self, periodic: Sequence[bool], others: Sequence[list[tuple[Expr, Expr]]]) -> None:
        declared, nodes = self._declared, ordered(self._declared.tendencies)
        for side in (each for each in range(2 * len(periodic)) if not periodic[each // 2]):
            axis, label = side // 2, SIDES[side]
            read = ordered(each for each in nodes if each.op in DERIVATIVES and each.value == axis)
            for variable, name in enumerate(declared.variables):
                given, slope = declared.conditions.get((variable, side), {}), f"{name}_{AXES[axis]}"
                require(
                    given or self.states[variable] not in read,
                    f"the equation has no condition for {name} on the {label}; add a line such as '{label}: {name} = 0'"
                    f", with {slope}, flux({name}) or, for an open end, {slope}{AXES[axis]}; or make the grid periodic",
                )
                flows = self._carried[variable][axis] is not ZERO or any(n.value == axis for _, n in others[variable])
                require(
                    flows or "flux" not in given,
                    f"flux({name}) is given on the {label}, and {name}_t has no div or laplace across it; give {slope}",
                )
                held = {
                    self.states[each]
                    for (each, at), own in declared.conditions.items()
                    if at == side and "value" in own
                }
                require(
                    not held & set(ordered([given.get("value", ZERO)])),
                    f"the value of {name} on the {label} uses a variable that is itself given there; write that out",
                )

    def _term(self, variable: int, kind: str, order: int | str = "") -> Expr:
        name = f"{self._declared.variables[variable]}_{kind}{order}"
        self.adjustable[name] = Limits(*_BOUNDS[kind])
        return self._adjusted.get(name, ZERO)

    def _staggered(self, node: Expr, faces: frozenset[int] = frozenset()) -> Expr:
        """Its value half a cell further along the axes in `faces`. Each derivative moves it by half a cell."""
        if "derivative" not in node.traits:
            return functools.reduce(lambda value, axis: stencil(value, axis, _MEAN), sorted(faces), node)
        if node.op not in DERIVATIVES:
            return node.with_args([self._at(each, faces) for each in node.args])
        axis = node.value
        return _inverse(axis) * stencil(
            self._at(node.args[0], faces ^ {axis}), axis, _AHEAD if axis in faces else _BEHIND
        )

    def _jacobian(self, axis: int) -> dict[tuple[int, int], Expr]:
        entries = {
            (row, column): entry
            for row, fluxes in enumerate(self._carried)
            for (column, _), entry in linearised(fluxes[axis]).items()
        }
        return defaultdict(lambda: ZERO, entries)

    def _face_speeds(self, axis: int) -> dict[int, Expr]:
        """For each carried variable, the fastest wave of all whose fluxes are coupled with its own."""
        groups = {variable: [variable] for variable, fluxes in enumerate(self._carried) if fluxes[axis] is not ZERO}
        for pair in list(self._jacobians[axis]):
            if set(pair) <= groups.keys():
                joined = sorted({*groups[pair[0]], *groups[pair[1]]})
                groups |= dict.fromkeys(joined, joined)
        speeds = {}
        for variable, group in groups.items():
            speed = _largest_speed(self._jacobians[axis], group)
            beside = list(self._beside_faces(axis))
            # A scalar flux that is not convex may be steepest between the two.
            beside += [[stencil(each, axis, _MEAN) for each in self.states]] * (len(group) == 1)
            speeds[variable] = largest(*(self._on_face(speed, axis, each) for each in beside))
        return speeds

    def _on_face(self, root: Expr, axis: int, states: Sequence[Expr]) -> Expr:
        """For the given `states` on the face."""
        found = dict(zip(self.states, states, strict=True))
        for node in ordered([root], lambda each: "state" not in each.traits):
            if "state" not in node.traits:
                found[node] = self._at(node, frozenset([axis]))
            elif node.args:
                found[node] = node.with_args(map(found.__getitem__, node.args))
        return found[root]

    def _beside_faces(self, axis: int) -> tuple[list[Expr], list[Expr]]:
        """The states before and after each face, from monotonised central slopes."""
        before, after = [], []
        # In a system a face keeps a quarter of a depth or a density, so that a speed made from it stays bounded.
        coupled = any(row != column and entry is not ZERO for (row, column), entry in self._jacobians[axis].items())
        steepest = 0.75 if coupled else 1.0
        for each, state in enumerate(self.states):
            behind, ahead = stencil(state, axis, _BEHIND), stencil(state, axis, _AHEAD)
            low, high = make("min", largest(behind, ahead), 0), largest(make("min", behind, ahead), 0)
            half = clamp(central := 0.25 * (behind + ahead), steepest * low, steepest * high)
            if self._carried[each][axis] is not ZERO:
                half += self._term(each, "unlimit") * (central - half)
            before.append(state + half)
            after.append(stencil(state, axis, {1: 1.0}) - stencil(half, axis, {1: 1.0}))
        return before, after

    def _limited_flux(self, variable: int, axis: int) -> Expr:
        """Rusanov's."""
        before, after = self._beside_faces(axis)
        both = total(self._on_face(self._carried[variable][axis], axis, each) for each in (before, after))
        speed = self._speeds[axis][variable] * (1 + self._term(variable, "upwind"))
        return 0.5 * (both - speed * (after[variable] - before[variable]))

    def _difference(self, variable: int, on_faces: Expr, axis: int, order: int, is_flux: bool) -> Expr:
        """A node on a side whose flux is given has half a cell, and one face."""
        if order:
            self._sharpening[variable].append(sharpen := self._term(variable, "sharpen", order))
            on_faces -= sharpen * stencil(on_faces, axis, _SECOND)
        difference = stencil(on_faces, axis, _BEHIND)
        for side, inner in ((2 * axis, 2 * on_faces), (2 * axis + 1, stencil(on_faces, axis, {-1: -2.0}))):
            if is_flux and "flux" in self._declared.conditions.get((variable, side), {}):
                difference = _on(side, inner, difference)
        return _inverse(axis) * difference

    def _on_nodes(self, variable: int, root: Expr, is_flux: bool = False) -> Expr:
        found: dict[Expr, Expr] = {}
        for node in ordered([root], lambda each: each.op in DERIVATIVES or "derivative" not in each.traits):
            if node.op in DERIVATIVES:
                on_faces = self._at(node.args[0], frozenset([node.value]))
                found[node] = self._difference(variable, on_faces, node.value, node.order, is_flux)
            else:
                found[node] = node.with_args(map(found.__getitem__, node.args)) if "derivative" in node.traits else node
        return found[root]

    def _tendency(self, variable: int, others: list[tuple[Expr, Expr]], rest: Expr) -> Expr:
        terms = [self._on_nodes(variable, factor) * self._on_nodes(variable, node, True) for factor, node in others]
        centred = linearised(rest)
        for axis in self._axes:
            if variable in self._speeds[axis]:
                terms.append(-self._difference(variable, self._limited_flux(variable, axis), axis, 1, True))
            elif speed := centred.get((variable, (axis,))):
                viscosity = self._term(variable, "viscosity") * abs(self._at(speed, frozenset([axis])))
                flux = viscosity * stencil(self.states[variable], axis, _AHEAD)
                terms.append(self._difference(variable, flux, axis, 0, True))
                self._stiff[variable] += 4 * _inverse(axis) * viscosity
        for (own, side), given in sorted(self._declared.conditions.items()):
            if own == variable and "flux" in given:
                inflow = 2 * _inverse(side // 2) * given["flux"]
                terms.append(_on(side, self._at(inflow), ZERO))
                for (other, _), slope in linearised(inflow).items():
                    self._add_rate(variable, other, _on(side, abs(self._at(slope)), ZERO), decays=True)
        return total([*terms, self._on_nodes(variable, rest)])

    def _add_rate(self, variable: int, other: int, rate: Expr, decays: bool) -> None:
        if decays and variable == other:
            self._stiff[variable] += rate
        else:
            self._waves[variable, other] += rate

    def _add_rates(self) -> None:
        steepening = [ONE] * len(self.states)
        for (variable, side), given in self._declared.conditions.items():
            if slope := linearised(given.get("slope", ZERO)).get((variable, ())):
                steepening[variable] += _on(side, abs(self._at(slope)) / _inverse(side // 2), ZERO)
        # The carried waves' speeds hold their couplings, unless other derivatives link the variables as well.
        linked = any(other != row and axes for row, linear in enumerate(self._linear) for other, axes in linear)
        for variable, linear in enumerate(self._linear):
            sharpening = [each for each in self._sharpening[variable] if each is not ZERO]
            sharpened = 1 + 4 * largest(*sharpening, ZERO)
            for (other, axes), coefficient in linear.items():
                # A centred slope would make a jump look half as steep as its faces see it.
                size = abs(self._at(coefficient, frozenset(axes[-1:] if coefficient.order and axes[1:] else ())))
                for axis, count in Counter(axes).items():
                    size *= math.prod([2 * _inverse(axis)] * count) * (0.5 if count == 1 else 0.2 if count % 2 else 1)
                size *= sharpened * steepening[other] if axes else _SLOW_MARGIN
                self._add_rate(variable, other, size, decays=bool(axes) and len(axes) % 2 == 0)
            for axis, speeds in enumerate(self._speeds):
                if variable in speeds:
                    upwind = 1 + largest(self._term(variable, "upwind"), ZERO)
                    self._waves[variable, variable] += _inverse(axis) * sharpened * upwind * speeds[variable]
                for (row, other), entry in self._jacobians[axis].items():
                    if row == variable != other and (linked or other not in speeds):
                        self._waves[variable, other] += _inverse(axis) * sharpened * abs(self._at(entry))
        declared = self._declared
        for node in ordered(
            [*declared.tendencies, *(each for own in declared.conditions.values() for each in own.values())]
        ):
            is_forcing = node.op in ("sin", "cos", "tanh") and "state" not in node.traits
            if is_forcing and (frequency := linearised(node.args[0], "time").get((None, ()))):
                self._waves[0, 0] = largest(self._waves[0, 0], _SLOW_MARGIN * abs(self._at(frequency)))

    @property
    def roots(self) -> list[Expr]:
        return [*self.tendencies, *self.with_values, *(each for _, each in self.ghosts.values()), *self.rates]

    @functools.cached_property
    def reach(self) -> list[int]:
        """How many nodes it looks along each axis."""
        spans: dict[Expr, list[int]] = {}
        for node in ordered(self.roots):
            own = [max((spans[each][end] for each in node.args), default=0) for end in range(2 * len(self._axes))]
            if node.op == "stencil":
                axis, taps = node.value
                own[2 * axis : 2 * axis + 2] = own[2 * axis] - taps[0][0], own[2 * axis + 1] + taps[-1][0]
            spans[node] = own
        return [max(0, *(max(own[2 * axis : 2 * axis + 2]) for own in spans.values())) for axis in self._axes]

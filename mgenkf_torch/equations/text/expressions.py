"""Expressions as a graph in which equal parts are one object, and their derivatives."""

import functools
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

# What a value depends on: the state, the time, the member (through a parameter), and the place.
_LEAVES = {
    "number": (),
    "inverse spacing": (),
    "coordinate": ("place",),
    "mask": ("place",),
    "time": ("time",),
    "series": ("time",),
    "parameter": ("member",),
    "field": ("member", "place"),
    "state": ("state", "place"),
}
_OWN_TRAITS = _LEAVES | {"law": ("member",), "d": ("derivative",), "div": ("derivative",)}
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "divide": operator.truediv}
DERIVATIVES = ("d", "div")
"""Along the axis `value`. The second is part of a divergence."""
CALLS = ("known", "law")
"""Of a Python function by the name `value`: one that the equation was given, or one among the parameters."""

Linear = dict[tuple[Any, tuple[int, ...]], "Expr"]
"""The coefficient of each variable's derivative along some axes."""


def _operator(op: str, swapped: bool = False) -> Callable[["Expr", Any], "Expr"]:
    return lambda self, other: make(op, other, self) if swapped else make(op, self, other)


class Expr:
    """Made by `make` alone. `order` counts the derivatives that it takes of the state."""

    def __init__(self, op: str, args: tuple["Expr", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.traits: frozenset[str] = frozenset(_OWN_TRAITS.get(op, ())).union(*(each.traits for each in args))
        self.depth: int = 1 + max((each.depth for each in args), default=0)
        self.order: int = max((each.order for each in args), default=0) + (op in DERIVATIVES and "state" in self.traits)

    __add__, __radd__, __sub__, __rsub__ = (_operator(op, swap) for op in ("add", "sub") for swap in (False, True))
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)

    def __neg__(self) -> "Expr":
        return -1 * self

    def __abs__(self) -> "Expr":
        return make("abs", self)

    @property
    def uniform(self) -> bool:
        return "place" not in self.traits

    @property
    def steady(self) -> bool:
        """Whether it stays as it is during a member's run."""
        return not self.traits & {"state", "time"}

    @property
    def fixed(self) -> bool:
        """Whether it follows from the grid alone."""
        return self.steady and "member" not in self.traits

    def with_args(self, args: Iterable["Expr"]) -> "Expr":
        return make(self.op, *args, value=self.value)


_made: "weakref.WeakValueDictionary[Any, Expr]" = weakref.WeakValueDictionary()


def make(op: str, *given: Any, value: Any = None) -> Expr:
    args = tuple(each if isinstance(each, Expr) else number(each) for each in given)
    if args and (simpler := _simplified(op, *args)) is not None:
        return simpler
    return _made.get(key := (op, args, value)) or _made.setdefault(key, Expr(*key))


def number(value: float) -> Expr:
    return make("number", value=float(value))


ZERO, ONE, TIME = number(0), number(1), make("time")


def _simplified(op: str, first: Expr, second: Any = None, *others: Expr) -> Expr | None:
    if op in _ARITHMETIC and first.op == second.op == "number" and (second.value or op != "divide"):
        return number(_ARITHMETIC[op](first.value, second.value))
    if op == "abs" and first.op == "number":
        return number(abs(first.value))
    if op in DERIVATIVES and first.uniform:
        return ZERO
    if (op == "mul" and ZERO in (first, second)) or (op == "divide" and first is ZERO is not second):
        return ZERO
    if (op in ("add", "sub") and second is ZERO) or (op in ("mul", "divide") and second is ONE):
        return first
    if (op, first) in (("add", ZERO), ("mul", ONE)) or (op in ("min", "max") and first is second):
        return second
    if op == "divide" and second.fixed and first is not ONE:
        return first * (1 / second)
    return second if op == "where" and second is others[0] else None


def total(terms: Iterable[Expr]) -> Expr:
    return functools.reduce(operator.add, terms, ZERO)


def largest(*terms: Any) -> Expr:
    return functools.reduce(lambda left, right: make("max", left, right), terms)


def where(test: Expr, chosen: Any, other: Any) -> Expr:
    """`chosen` where the `test` is above zero."""
    return make("where", test, chosen, other)


def clamp(value: Any, low: Any, high: Any) -> Expr:
    return make("min", make("max", value, low), high)


def sqrt(value: Expr) -> Expr:
    """Zero below zero, where a scheme's small undershoots lie."""
    return make("sqrt", make("positive", value))


def power(base: Expr, exponent: Expr) -> Expr:
    if exponent.op != "number" or abs(exponent.value) > 64 or (2 * exponent.value) % 1:
        return make("exp", exponent * make("log", make("positive", base)))
    if exponent.value < 0:
        return 1 / power(base, -exponent)
    if exponent.value % 1:
        return sqrt(base) * power(base, exponent - 0.5)
    if exponent is ZERO:
        return ONE
    half = power(base, number(exponent.value // 2))
    return half * half * (base if exponent.value % 2 else ONE)


def derivative(value: Expr, axis: int) -> Expr:
    """Taken of a derivative along the same axis, it is part of a divergence."""
    again = any(each.op in DERIVATIVES and each.value == axis and each.order for each in ordered([value]))
    return make("div" if again else "d", value, value=axis)


def stencil(value: Expr, axis: int, taps: Mapping[int, float]) -> Expr:
    """The weighted sum of its values so many nodes further along an axis."""
    if value.uniform:
        return sum(taps.values()) * value
    if value.op == "mul" and any(each.uniform for each in value.args):
        factor, field = sorted(value.args, key=lambda each: not each.uniform)
        return factor * stencil(field, axis, taps)
    if value.op == "stencil" and value.value[0] == axis:
        merged: dict[int, float] = {}
        for inner, inner_weight in value.value[1]:
            for outer, weight in taps.items():
                merged[inner + outer] = merged.get(inner + outer, 0) + inner_weight * weight
        value, taps = value.args[0], merged
    return make("stencil", value, value=(axis, tuple(sorted(each for each in taps.items() if each[1]))))


def ordered(roots: Iterable[Expr], stop: Callable[[Expr], bool] = lambda _: False) -> list[Expr]:
    """Every part once, after its own parts. Those at which to `stop` are listed without theirs."""
    found: dict[Expr, None] = {}
    waiting = [(root, False) for root in roots][::-1]
    while waiting:
        node, ready = waiting.pop()
        if node not in found and (ready or stop(node)):
            found[node] = None
        elif node not in found:
            waiting += [(node, True), *((each, False) for each in reversed(node.args))]
    return list(found)


def _partial(node: Expr, which: int) -> Expr:
    """With respect to one of its arguments."""
    first, last = node.args[0], node.args[-1]
    if node.op in CALLS:
        return make("slope", node, *node.args, value=which)
    rules: dict[str, Callable[[], Any]] = {
        "add": lambda: ONE,
        "sub": lambda: number(1 - 2 * which),
        "mul": lambda: node.args[1 - which],
        "divide": lambda: -node / last if which else 1 / last,
        "min": lambda: where(first - last, which, 1 - which),
        "max": lambda: where(last - first, which, 1 - which),
        "where": lambda: where(first, which == 1, which == 2),
        "positive": lambda: where(first, 1, 0),
        "abs": lambda: where(first, 1, -1),
        "sqrt": lambda: 0.5 / node,
        "exp": lambda: node,
        "log": lambda: 1 / first,
        "sin": lambda: make("cos", first),
        "cos": lambda: -make("sin", first),
        "tanh": lambda: 1 - node * node,
    }
    return rules[node.op]()


def linearised(root: Expr, leaf: str = "state") -> Linear:
    """How it responds to a short wave in the state, for which its coefficients count as constant; or to the time."""
    found: dict[Expr, Linear] = {}
    for node in ordered([root], lambda each: leaf not in each.traits):
        found[node] = {(node.value, ()): ONE} if node.op == leaf else {}
        own = found[node]
        for which, arg in enumerate(node.args if leaf in node.traits else ()):
            for (variable, axes), coefficient in found[arg].items():
                if node.op in DERIVATIVES:
                    own[variable, tuple(sorted((*axes, node.value)))] = coefficient
                else:
                    own[variable, axes] = own.get((variable, axes), ZERO) + _partial(node, which) * coefficient
    return {key: coefficient for key, coefficient in found[root].items() if coefficient is not ZERO}

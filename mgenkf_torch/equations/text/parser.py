"""Reads an equation's text into expressions. Nothing in it is ever run as code."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from mgenkf_torch.equations.text import expressions
from mgenkf_torch.equations.text.expressions import TIME, Expr, derivative, make, number, ordered, total
from mgenkf_torch.equations.text.tokens import Token, mistake, nearest, statements
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.boundaries import Series

MOST_VARIABLES, MOST_NESTING, LONGEST_CHAIN, MOST_TOKENS, HIGHEST_ORDER = 16, 32, 200, 10_000, 6
AXES, SIDES = "xyz", ("left", "right", "bottom", "top", "front", "back")
_LABELS = (*SIDES, "all", "initial")


def _unary(op: str) -> Callable[[Expr], Expr]:
    return functools.partial(make, op)


_POINTWISE: dict[str, Callable[..., Expr]] = {
    **{name: _unary(name) for name in ("sin", "cos", "exp", "log", "tanh", "abs", "min", "max")},
    "sqrt": expressions.sqrt,
    "tan": lambda value: make("sin", value) / make("cos", value),
    "sinh": lambda value: (make("exp", value) - make("exp", -value)) / 2,
    "cosh": lambda value: (make("exp", value) + make("exp", -value)) / 2,
    "step": lambda value: expressions.where(value, 1, expressions.where(-value, 0, 0.5)),
}
_FUNCTIONS = (*_POINTWISE, "grad", "div", "laplace", "dot", "dx", "dy", "dz")
RESERVED = (*_FUNCTIONS, *AXES, "t", "pi", "flux")
_MATHS = SimpleNamespace(clamp=expressions.clamp, exp=_unary("exp"), tanh=_unary("tanh"))
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    **{sign: _unary(op) for sign, op in zip("+-*/", ("add", "sub", "mul", "divide"), strict=True)},
    "^": expressions.power,
}

Value = Expr | tuple[Expr, ...]
"""A scalar, or a vector with a component per axis."""
Kinds = Mapping[str, Any]
"""What parameters are, if not numbers or plain functions: "field", or a law's form and its count of weights."""


@dataclass
class Declaration:
    """What a text says. A side's number is twice its axis, and one more at the far end."""

    variables: list[str]
    tendencies: list[Expr] = field(default_factory=list)
    conditions: dict[tuple[int, int], dict[str, Expr]] = field(default_factory=dict)
    """By variable and side: any of `value`, the outward `slope`, `curvature` and the inward `flux`."""
    initial: dict[int, Expr] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    """The parameters that it uses, each with its first place in the text."""
    laws: dict[str, int] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)
    """All others that it knows."""


def _evolved(statement: list[Token]) -> str | None:
    name, following = statement[0].word, statement[1].word
    return name[:-2] if name.endswith("_t") and len(name) > 2 and following == "=" else None


def variables_of(text: str) -> list[str]:
    names: list[str] = []
    for statement in statements(text):
        if re.fullmatch(r".+_tt+", statement[0].word):
            fix = "write a system, such as u_t = v; v_t = u_xx"
            raise mistake(text, statement[0].at, f"only first derivatives in time can be given; {fix}")
        if (name := _evolved(statement)) in (*names, *RESERVED):
            problem = "has an equation already; drop one" if name in names else "is a built-in name; choose another"
            raise mistake(text, statement[0].at, f"'{name}' {problem}")
        names += [name] if name else []
    require(names, f"the equation {text!r:.60} gives no rate of change; write it as in 'u_t = 0.1*u_xx'")
    require(len(names) <= MOST_VARIABLES, f"the equation has {len(names)} variables; the limit is {MOST_VARIABLES}")
    return names


def parse(
    text: str, variables: Sequence[str], periodic: Sequence[bool], known: Mapping[str, Any], kinds: Kinds
) -> Declaration:
    """The `variables` are those of the text, in the grid's order."""
    return _Parser(text, list(variables), periodic, known, kinds).declaration()


class _Parser:
    """By recursive descent. A definition is read where it is used."""

    def __init__(
        self, text: str, variables: list[str], periodic: Sequence[bool], known: Mapping[str, Any], kinds: Kinds
    ) -> None:
        self._text, self._periodic, self._known, self._kinds = text, periodic, known, kinds
        self._axes, self._found = range(len(periodic)), Declaration(variables)
        self._definitions: dict[str, tuple[Token, list[str], list[Token]]] = {}
        self._values: dict[str, Value] = {name: make("state", value=at) for at, name in enumerate(variables)}
        self._arguments: dict[str, Value] = {}
        self._tokens: list[Token] = []
        self._open: list[str] = []
        self._used: set[str] = set()
        self._next = self._read = self._nesting = 0

    def _fail(self, token: Token, problem: str) -> InputError:
        return mistake(self._text, token.at, problem)

    def _take(self) -> Token:
        token, self._next, self._read = self._tokens[self._next], self._next + 1, self._read + 1
        if self._read > MOST_TOKENS:
            raise self._fail(token, f"with its definitions written out, it exceeds {MOST_TOKENS:,} names and signs")
        return token

    def _accept(self, *words: str) -> Token | None:
        return self._take() if self._tokens[self._next].word in words else None

    def _expect(self, word: str) -> None:
        token = self._take()
        if token.word != word and (token.kind, word) != ("end", ""):
            adjoins = token.kind in ("name", "number") or token.word == "("
            wanted = f"'{word}'" if word else "the end of the statement"
            raise self._fail(token, f"{wanted} should come here" + ", or an operator such as *" * adjoins)

    def _name(self) -> Token:
        if (token := self._take()).kind != "name":
            raise self._fail(token, "a name should come here, as in u_t = ..., c = ... or left: u = ...")
        return token

    def _list(self, read: Callable[[], Any], closing: str) -> list[Any]:
        items = [read()]
        while self._accept(","):
            items.append(read())
        self._expect(closing)
        return items

    @contextlib.contextmanager
    def _within(self, tokens: list[Token], arguments: dict[str, Value]) -> Iterator[None]:
        outer, (self._tokens, self._next, self._arguments) = (
            (self._tokens, self._next, self._arguments),
            (tokens, 0, arguments),
        )
        yield
        self._tokens, self._next, self._arguments = outer

    def declaration(self) -> Declaration:
        found, every = self._found, statements(self._text)
        for name in self._known:
            require(name not in (*RESERVED, *found.variables), f"known names '{name}', which is taken; rename it")
        labelled = [each for each in every if not _evolved(each) and any(token.word == ":" for token in each)]
        evolved = {_evolved(each): each for each in every if each not in labelled}
        for statement in every:
            if statement not in labelled and not _evolved(statement):
                with self._within(statement, {}):
                    self._define()
        found.names = {*RESERVED, *found.variables, *self._definitions, *self._known}
        for name in found.variables:
            own = evolved[name]
            with self._within(own[2:], {}):
                found.tendencies.append(self._scalar(own[0], self._sum()))
                self._expect("")
        general: dict[tuple[int, int], dict[str, Expr]] = {}
        for statement in labelled:
            with self._within(statement, {}):
                labels = self._list(self._name, ":")
                self._list(functools.partial(self._condition, labels, general), "")
        found.conditions = general | found.conditions
        for name, (token, _, _) in self._definitions.items():
            if name not in self._used:
                hint = nearest(name, [*found.numbers, *found.laws])
                raise self._fail(token, f"'{name}' is defined and never used; use it or drop it{hint}")
        for name in sorted(self._known.keys() - self._used):
            hint = nearest(name, [*found.numbers, *found.laws])
            raise InputError(f"the equation never uses the known '{name}'; use it or drop it{hint}")
        return found

    def _define(self) -> None:
        token = self._name()
        arguments = [each.word for each in self._list(self._name, ")")] if self._accept("(") else []
        if not self._accept("="):
            raise self._fail(self._take(), "the left side is one name, as in u_t = ..., c = ... or f(u) = ...")
        if token.word in (*RESERVED, *self._values, *self._definitions, *self._known):
            fix = "put a label before it, as in left: or initial:" if token.word in self._values else "rename it"
            raise self._fail(token, f"'{token.word}' has a meaning already; {fix}")
        if token.word.rpartition("_")[0] in self._values and re.search(r"_[xyzn]+$", token.word):
            raise self._fail(token, "a condition needs its side; put a label before it, as in left:")
        if len(set(arguments)) < len(arguments):
            raise self._fail(token, "two arguments have one name; rename one")
        self._definitions[token.word] = token, arguments, self._tokens[self._next :]

    def _condition(self, labels: list[Token], general: dict[tuple[int, int], dict[str, Expr]]) -> None:
        token, variables = self._name(), self._found.variables
        name, along = token.word, ""
        if is_flux := bool(name == "flux" and self._accept("(")):
            name = (token := self._name()).word
            self._expect(")")
        elif name not in variables and (match := re.fullmatch(r"(.+)_(([xyzn])\3?)", name)):
            name, along = match[1], match[2]
        if name not in variables:
            forms = "a condition gives u, u_x, u_xx, u_n, u_nn or flux(u)"
            raise self._fail(token, f"'{name}' is no variable; {forms}{nearest(name, variables)}")
        self._expect("=")
        kind = "flux" if is_flux else ("value", "slope", "curvature")[len(along)]
        variable, value = variables.index(name), self._scalar(token, self._sum())
        if value.order:
            raise self._fail(token, "its right side takes a derivative of a variable; solve for that derivative")
        for label in labels:
            if label.word == "initial":
                if kind != "value" or variable in self._found.initial or not value.fixed:
                    raise self._fail(token, "give each variable's first state once, by place and known values alone")
                self._found.initial[variable] = value
                continue
            for side in self._sides(label):
                if along and along[0] not in ("n", AXES[side // 2]):
                    across = f"{name}_{AXES[side // 2] * len(along)} or {name}_{'n' * len(along)}"
                    raise self._fail(token, f"the {SIDES[side]} side takes the derivative across it; write {across}")
                own = (general if label.word == "all" else self._found.conditions).setdefault((variable, side), {})
                if kind in own or {kind, *own} >= {"slope", "curvature"} or {kind, *own} >= {"value", "flux"}:
                    raise self._fail(token, f"it conflicts with an earlier condition on the {SIDES[side]}; drop one")
                own[kind] = -value if along in tuple(AXES) and side % 2 == 0 else value
                if kind == "value" and self._values[name] in ordered([value]):
                    raise self._fail(token, f"'{name}' stands on both sides; solve for it, or give {name}_n")

    def _sides(self, label: Token) -> list[int]:
        if label.word not in _LABELS:
            hint = nearest(label.word, _LABELS)
            raise self._fail(label, f"'{label.word}' is no label; choose from {', '.join(_LABELS)}{hint}")
        closed = [side for side in range(2 * len(self._axes)) if not self._periodic[side // 2]]
        if not (sides := [side for side in closed if label.word in ("all", SIDES[side])]):
            raise self._fail(label, "the grid is periodic there, or lacks that axis; drop the condition")
        return sides

    def _scalar(self, token: Token, value: Value) -> Expr:
        if isinstance(value, tuple):
            raise self._fail(token, f"'{token.word}' needs a scalar and gets a vector; take its div(...) or dot(...)")
        return value

    def _vector(self, token: Token, value: Value) -> tuple[Expr, ...]:
        if len(components := value if isinstance(value, tuple) else (value,)) != len(self._axes):
            example = ", ".join("abc"[: len(self._axes)])
            raise self._fail(token, f"'{token.word}' needs a component for each axis of the grid, as in [{example}]")
        return components

    def _checked(self, token: Token, components: Sequence[Expr]) -> Value:
        for each in components:
            if each.depth > LONGEST_CHAIN:
                raise self._fail(token, f"over {LONGEST_CHAIN} operations follow one another; group them in brackets")
            if each.order > HIGHEST_ORDER:
                raise self._fail(token, f"this is a derivative of order {each.order}; the limit is {HIGHEST_ORDER}")
            if each.op == "number" and not math.isfinite(each.value):
                raise self._fail(token, "this number is too large; change the units")
        return tuple(components) if len(components) > 1 else components[0]

    def _combined(self, sign: Token, left: Value, right: Value) -> Value:
        vectors = isinstance(left, tuple), isinstance(right, tuple)
        allowed = {"*": not all(vectors), "/": not vectors[1], "^": not any(vectors)}
        if not allowed.get(sign.word, vectors[0] == vectors[1]):
            raise self._fail(sign, f"'{sign.word}' cannot take a vector here; use dot(a, b), or write [a, b]")
        if sign.word == "/" and right is expressions.ZERO:
            raise self._fail(sign, "this divides by zero")
        count = len(self._axes) if any(vectors) else 1
        sides = (each if isinstance(each, tuple) else (each,) * count for each in (left, right))
        return self._checked(sign, list(map(_OPERATIONS[sign.word], *sides)))

    def _sum(self) -> Value:
        value = self._product()
        while sign := self._accept("+", "-"):
            value = self._combined(sign, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._factor()
        while sign := self._accept("*", "/"):
            value = self._combined(sign, value, self._factor())
        return value

    def _factor(self) -> Value:
        self._nesting += 1
        if self._nesting > MOST_NESTING:
            raise self._fail(self._take(), f"this is nested more than {MOST_NESTING} deep; simplify it")
        if sign := self._accept("+", "-"):
            value = self._combined(sign._replace(word="*"), number(float(f"{sign.word}1")), self._factor())
        else:
            value = self._atom()
            if sign := self._accept("^"):
                value = self._combined(sign, value, self._factor())
        self._nesting -= 1
        return value

    def _atom(self) -> Value:
        token = self._take()
        if token.kind == "number":
            return self._checked(token, [number(float(token.word))])
        if token.word == "(":
            value = self._sum()
            self._expect(")")
            return value
        if token.word == "[":
            components = tuple(self._scalar(token, each) for each in self._list(self._sum, "]"))
            return self._checked(token, self._vector(token, components))
        if token.kind != "name":
            raise self._fail(token, "a number, a name or a bracket should come here")
        self._used |= {token.word} - self._arguments.keys()
        return self._called(token, self._list(self._sum, ")")) if self._accept("(") else self._named(token, token.word)

    def _axis(self, token: Token, letter: str) -> int:
        if AXES.index(letter) not in self._axes:
            raise self._fail(token, f"the grid has no axis {letter}; give it one, or use another name")
        return AXES.index(letter)

    def _expanded(self, token: Token, name: str, given: Sequence[Value]) -> Value:
        _, arguments, body = self._definitions[name]
        if len(given) != len(arguments):
            raise self._fail(token, f"'{name}' is defined with {len(arguments)} arguments; give that many")
        if name in self._open:
            raise self._fail(token, f"'{name}' is defined through itself; break the circle")
        self._open.append(name)
        with self._within(body, dict(zip(arguments, given, strict=True))):
            value = self._sum()
            self._expect("")
        self._used.add(self._open.pop())
        return value

    def _named(self, token: Token, name: str) -> Value:
        if name in self._definitions and name not in (*self._values, *self._arguments):
            self._values[name] = self._expanded(token, name, [])
        if name in (values := self._values | self._arguments):
            return values[name]
        if name in tuple(AXES):
            return make("coordinate", value=self._axis(token, name))
        if name in ("t", "pi"):
            return TIME if name == "t" else number(math.pi)
        if isinstance(self._known.get(name), float):
            return number(self._known[name])
        if name in (*RESERVED, *self._known, *self._found.laws):
            raise self._fail(token, f"'{name}' is a function; call it, as in {name}(...)")
        owner, _, letters = name.rpartition("_")
        if owner in (*values, *self._definitions) and re.fullmatch("[xyzt]+|nn?", letters):
            if not set(letters) <= set(AXES):
                raise self._fail(token, f"'{name}' can only stand on the left of an equation or a condition")
            value = self._scalar(token, self._named(token, owner))
            for letter in letters:
                value = self._scalar(token, self._checked(token, [derivative(value, self._axis(token, letter))]))
            return value
        self._found.numbers.setdefault(name, token.at)
        return make("field", value=name) if self._kinds.get(name) == "field" else make("parameter", value=(name, 0))

    def _called(self, token: Token, given: list[Value]) -> Value:
        if (name := token.word) in self._definitions:
            return self._expanded(token, name, given)
        if name in _FUNCTIONS:
            if len(given) != (count := 1 + (name in ("min", "max", "dot"))):
                raise self._fail(token, f"'{name}' takes {count} argument{'s' * (count - 1)}; give that many")
            return self._checked(token, self._built_in(token, given))
        function = self._known.get(name)
        if name in (*RESERVED, *self._values, *self._arguments, *self._found.numbers) or isinstance(function, float):
            raise self._fail(token, f"'{name}' is no function; to multiply, write {name}*(...)")
        inputs = [self._scalar(token, each) for each in given]
        if isinstance(function, Series):
            if inputs != [TIME]:
                raise self._fail(token, f"'{name}' is a series in time; write {name}(t)")
            return make("series", value=name)
        if function is None:
            self._found.laws.setdefault(name, token.at)
        if function is None and len(inputs) > 3:
            raise self._fail(token, f"a law takes up to three inputs, and '{name}' gets {len(inputs)}; drop some")
        if name in self._kinds:
            form, count = self._kinds[name]
            if len(inputs) != len(form.ranges):
                raise self._fail(token, f"the law '{name}' has {len(form.ranges)} inputs; give that many")
            value = form(inputs, [make("parameter", value=(name, column)) for column in range(count)], _MATHS)
            return self._checked(token, [value])
        return self._checked(token, [make("law" if function is None else "known", *inputs, value=name)])

    def _built_in(self, token: Token, given: list[Value]) -> list[Expr]:
        if (name := token.word) == "dot":
            return [total(map(_OPERATIONS["*"], *(self._vector(token, each) for each in given)))]
        if name == "div":
            return [total(make("div", each, value=axis) for axis, each in enumerate(self._vector(token, given[0])))]
        value, *others = (self._scalar(token, each) for each in given)
        if name == "grad":
            return [derivative(value, axis) for axis in self._axes]
        if name == "laplace":
            return [total(make("div", derivative(value, axis), value=axis) for axis in self._axes)]
        return [
            _POINTWISE[name](value, *others) if name in _POINTWISE else derivative(value, self._axis(token, name[1]))
        ]

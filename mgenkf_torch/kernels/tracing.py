"""Turns arithmetic on traced values into the lines of a vectorised kernel, which `cache.load_kernel` compiles."""

from collections.abc import Callable, Sequence
from typing import Any

# Each function as it is written for numbers, and for the vectors of `simd`.
_SPELLINGS = {
    "divide": ("{} / {}", "quotient({}, {})"),
    "min": ("min({}, {})", "at_most({}, {})"),
    "max": ("max({}, {})", "at_least({}, {})"),
    "abs": ("abs({})", "magnitude({})"),
    "sqrt": ("np.sqrt({})", "root({})"),
    "exp": ("np.exp({})", "exponential({})"),
    "log": ("np.log({})", "logarithm({})"),
    "sin": ("np.sin({})", "sine({})"),
    "cos": ("np.cos({})", "cosine({})"),
    "where": ("{1} if {0} > 0 else {2}", "where_positive({}, {}, {})"),
}


class Program:
    """Names each distinct expression once, and keeps those of numbers alone outside the loops."""

    def __init__(self, prefix: str = "v") -> None:
        self._prefix = prefix
        self.outside: list[str] = []
        self.inside: list[str] = []
        self._known: dict[str, Traced] = {}

    def value(self, text: str, is_vector: bool) -> "Traced":
        if text not in self._known:
            self._known[text] = Traced(self, f"{self._prefix}{len(self._known)}", is_vector)
            (self.inside if is_vector else self.outside).append(f"{self._known[text]} = {text}")
        return self._known[text]

    def call(self, function: str, *arguments: Any) -> "Traced":
        is_vector = any(getattr(each, "is_vector", False) for each in arguments)
        return self.value(_SPELLINGS[function][is_vector].format(*arguments), is_vector)

    def lines(self, loops: Sequence[str]) -> list[str]:
        """With the vectors inside these nested `loops`."""
        heads = ["    " * depth + loop for depth, loop in enumerate(loops)]
        return [*self.outside, *heads, *("    " * len(loops) + line for line in self.inside)]


def _operator(symbol: str, swapped: bool = False) -> Callable[["Traced", Any], "Traced"]:
    def apply(self: "Traced", other: Any) -> "Traced":
        left, right = map(str, (other, self) if swapped else (self, other))
        text = f" {symbol} ".join((left, right) if symbol == "-" else sorted((left, right)))
        return self.program.value(text, self.is_vector or getattr(other, "is_vector", False))

    return apply


class Traced:
    def __init__(self, program: Program, name: str, is_vector: bool) -> None:
        self.program, self._name, self.is_vector = program, name, is_vector

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", swapped=True)

    def __abs__(self) -> "Traced":
        return self.program.call("abs", self)

    def sqrt(self) -> "Traced":
        return self.program.call("sqrt", self)

    def __str__(self) -> str:
        return self._name

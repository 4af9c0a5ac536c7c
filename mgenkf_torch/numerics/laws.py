"""Laws as a model meets them: functions of a few local quantities, each member's with weights of its own."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array, as_tensor
from mgenkf_torch.errors import InputError, require

_NUMPY = SimpleNamespace(clamp=np.clip, exp=np.exp, tanh=np.tanh)


def _plus_product(total: Any, left: Any, right: Any) -> Any:
    if not (isinstance(total, Tensor) and isinstance(right, Tensor)):
        return total + left * right
    return total.addcmul(left, right) if isinstance(left, Tensor) else total.add(right, alpha=left)


@dataclass(frozen=True)
class Form(ABC):
    """How weights make a function. Beyond its `ranges` it keeps the value at their edge."""

    ranges: tuple[tuple[float, float], ...]
    sizes: tuple[int, ...]
    positive: bool

    def __call__(self, inputs: Sequence[Any], weights: Sequence[Any], maths: Any = torch) -> Any:
        """By +, * and the `clamp`, `exp` and `tanh` of `maths` alone, so that a kernel can trace it."""
        scaled = [
            maths.clamp(each * (2 / (high - low)) + (low + high) / (low - high), -1.0, 1.0)
            for each, (low, high) in zip(inputs, self.ranges, strict=True)
        ]
        total = self.total(scaled, weights, maths)
        return maths.exp(total) if self.positive else total

    @abstractmethod
    def total(self, scaled: Sequence[Any], weights: Sequence[Any], maths: Any) -> Any:
        """The value, or its logarithm, for inputs between -1 and 1."""


class Polynomial(Form):
    """Products of Legendre polynomials with leading coefficient 1, `sizes` of them for each input."""

    def total(self, scaled: Sequence[Any], weights: Sequence[Any], maths: Any) -> Any:
        for position, size in zip(reversed(scaled), reversed(self.sizes), strict=True):
            weights = [_clenshaw(position, weights[first : first + size]) for first in range(0, len(weights), size)]
        return weights[0]


def _clenshaw(position: Any, terms: Sequence[Any]) -> Any:
    later, total = terms[-1], _plus_product(terms[-2], position, terms[-1])
    for degree in range(len(terms) - 2, 0, -1):
        rest = _plus_product(terms[degree - 1], degree**2 / (1 - 4 * degree**2), later)
        later, total = total, _plus_product(rest, position, total)
    return total


class Network(Form):
    """One hidden layer of tanh units. The weights are a constant, and then each unit's height, bias and slopes."""

    def total(self, scaled: Sequence[Any], weights: Sequence[Any], maths: Any) -> Any:
        total = weights[0]
        for first in range(1, len(weights), 2 + len(scaled)):
            height, argument, *slopes = weights[first : first + 2 + len(scaled)]
            for slope, position in zip(slopes, scaled, strict=True):
                argument = _plus_product(argument, slope, position)
            total = _plus_product(total, height, maths.tanh(argument))
        return total


def _rearranging(method: str) -> Callable[..., "LawMembers"]:
    return lambda self, *arguments: self.with_weights(getattr(self.weights, method)(*arguments))


class LawMembers:
    """A law in a model's `parameters`. Its values broadcast against the state as a number's would.

    `weights` has the shape of such a number, but for its last axis, and the law can be indexed and moved like one.
    A known `function` has no `form` and no weights.
    """

    def __init__(
        self, name: str, form: Form | None, weights: Tensor, function: Callable[..., Any] | None = None
    ) -> None:
        self.name, self.form, self.weights, self.function = name, form, weights, function

    def with_weights(self, weights: Tensor) -> "LawMembers":
        return LawMembers(self.name, self.form, weights, self.function)

    to, detach, clone = _rearranging("to"), _rearranging("detach"), _rearranging("clone")
    expand, flatten, unflatten = _rearranging("expand"), _rearranging("flatten"), _rearranging("unflatten")
    __getitem__ = _rearranging("__getitem__")

    @property
    def shape(self) -> torch.Size:
        return self.weights.shape

    @property
    def requires_grad(self) -> bool:
        return self.weights.requires_grad

    @functools.cached_property
    def _columns(self) -> Sequence[Tensor]:
        return self.weights.split(1, -1)

    def check_inputs(self, count: int) -> None:
        wanted = count if self.form is None else len(self.form.ranges)
        require(count == wanted, f"the law '{self.name}' is called with {count} inputs and has {wanted}; match them")

    def __call__(self, *inputs: Any) -> Tensor:
        self.check_inputs(len(inputs))
        given = [each if isinstance(each, Tensor) else as_tensor(each, self.weights) for each in inputs]
        if self.form is not None:
            return self.form(given, self._columns)
        assert self.function is not None
        value = as_tensor(self.function(*given), self.weights)
        return value.expand(torch.broadcast_shapes(value.shape, *(each.shape for each in given)))

    def each_member(self, leading: Sequence[int], axes: int = 1) -> list["MemberLaw"]:
        """For a state of shape `leading` and so many further `axes`."""
        rows = self.weights.detach().cpu().double().expand(*leading, *[1] * (axes - 1), -1)
        return [MemberLaw(self.with_weights(row.clone())) for row in rows.reshape(math.prod(leading), rows.shape[-1])]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"'{self.name}' is a law, and the model uses it as a number; call it, as in {self.name}(u)")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __neg__ = __float__ = __array__ = _refuse

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> NoReturn:
        given = [*arguments, *(keywords or {}).values()]
        given += [each for own in given if isinstance(own, list | tuple) for each in own]
        next(each for each in given if isinstance(each, LawMembers))._refuse()


class MemberLaw:
    """One member's law, for numbers and NumPy arrays. It can be sent to another process."""

    def __init__(self, law: LawMembers) -> None:
        self._law, self._weights = law, law.weights.tolist()

    def __call__(self, *inputs: Any) -> Any:
        law, given = self._law, [as_array(each) for each in inputs]
        law.check_inputs(len(given))
        if law.form is None:
            return as_array(law(*given))[()]
        return law.form(given, self._weights, _NUMPY)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self._law._refuse()

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __neg__ = __float__ = __array__ = _refuse


def known_law(name: str, function: Any, like: Tensor) -> Any:
    """The same `function` for each member of `like`, `(*batch, member, any)`. A learned law brings its form."""
    if isinstance(function, LawMembers):
        return function
    require(callable(function), f"the model calls '{name}' as a function; give it a Law, or a known function")
    if isinstance(form := getattr(function, "form", None), Form):
        return LawMembers(name, form, as_tensor(function.weights.detach(), like).expand(*like.shape[:-1], -1))
    return LawMembers(name, None, like.new_zeros(*like.shape[:-1], 0), function)

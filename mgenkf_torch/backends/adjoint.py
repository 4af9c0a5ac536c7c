"""First-order gradients through the fused kernel, for training on a CPU."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mgenkf_torch.backends.adjoint_source import adjoint_source
from mgenkf_torch.backends.fused import FusedStepper, as_rows
from mgenkf_torch.backends.structure import Structure
from mgenkf_torch.devices import on_host
from mgenkf_torch.kernels.cache import load_kernel
from mgenkf_torch.kernels.simd import VECTOR_BYTES
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import TermShape


@functools.cache
def _adjoint_kernel(structure: Structure, lanes: int) -> Callable[..., None]:
    return load_kernel(adjoint_source(structure, lanes))


class AdjointStepper(FusedStepper):
    """A `FusedStepper` that autograd can go through. A prescribed end is a tensor only if it needs a gradient."""

    def __init__(self, structure: Structure, terms: Mapping[TermShape, Value], like: Tensor) -> None:
        super().__init__(structure, terms, like)
        self._structure = structure
        self.values = list(terms.values())

    def __call__(self, state: Tensor, steps: int, left: Any, right: Any) -> Tensor:
        ends = [values for values in (left, right) if values is not None]
        return _Interval.apply(self, steps, state, *self.values, *ends)

    def gradients(self, gradient: Tensor, steps: int, state: Tensor, ends: list[np.ndarray]) -> list[Tensor]:
        """One per member for the state, each coefficient and each prescribed end."""
        rows = as_rows(state.numpy(force=True), self._leading)
        widths = [rows.shape[1]] * (1 + len(self.values)) + [steps] * len(ends)
        outputs = [np.empty((len(rows), width), rows.dtype) for width in widths]
        seeds = np.array(gradient.numpy(force=True), order="C").reshape(rows.shape)
        kernel = _adjoint_kernel(self._structure, VECTOR_BYTES // rows.itemsize)
        kernel(0, len(rows), steps, rows, *self._coefficients, *self._end_rows(ends), seeds, *outputs)
        return [torch.from_numpy(output.reshape(*self._leading, -1)) for output in outputs]


class _Interval(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, stepper: AdjointStepper, steps: int, *inputs: Any) -> Tensor:
        context.stepper, context.steps, context.ends = stepper, steps, on_host(inputs[1 + len(stepper.values) :])
        context.shapes = [np.shape(each) for each in inputs]
        context.save_for_backward(inputs[0])
        return FusedStepper.__call__(stepper, inputs[0], steps, *[*context.ends, None, None][:2])

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = context.stepper.gradients(gradient, context.steps, context.saved_tensors[0], context.ends)
        wanted = zip(gradients, context.shapes, context.needs_input_grad[2:], strict=True)
        return (None, None, *(each.sum_to_size(shape) if needed else None for each, shape, needed in wanted))

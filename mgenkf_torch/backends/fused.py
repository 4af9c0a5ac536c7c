"""The CPU back end: one compiled call advances every member over a whole interval."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.backends.kernel_source import forward_source
from mgenkf_torch.backends.structure import Structure
from mgenkf_torch.devices import on_host
from mgenkf_torch.kernels.cache import load_kernel
from mgenkf_torch.kernels.simd import VECTOR_BYTES
from mgenkf_torch.kernels.threads import run_rows
from mgenkf_torch.numerics.model import Value
from mgenkf_torch.numerics.stencil import TermShape

# Up to this length a tile of interleaved members stays in the first-level cache.
_SHORT_ROW = 200


@functools.cache
def _forward_kernel(structure: Structure, lanes: int, tile: int) -> Callable[..., None]:
    return load_kernel(forward_source(structure, lanes, tile))


def as_rows(array: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
    """`array` as a matrix whose rows are each shared by consecutive members of a `leading`-shaped ensemble."""
    own = array.shape[:-1]
    if len(own) == 1 and own == leading:
        return np.ascontiguousarray(array)
    if own and own != leading:
        own = (1,) * (len(leading) - len(own)) + own
        varying = max((axis + 1 for axis, length in enumerate(own) if length > 1), default=0)
        if own[:varying] != leading[:varying]:
            array = np.broadcast_to(array, (*leading, array.shape[-1])).copy()
    return np.ascontiguousarray(array).reshape(-1, array.shape[-1])


class FusedStepper:
    """Executes merged terms on CPU tensors `(..., nodes)`."""

    def __init__(self, structure: Structure, terms: Mapping[TermShape, Value], like: Tensor) -> None:
        self._leading = tuple(like.shape[:-1])
        self._rows = like.shape[:-1].numel()
        lanes = VECTOR_BYTES // like.element_size()
        self._tile = lanes if like.shape[-1] <= _SHORT_ROW and 2 * self._rows > lanes else 1
        self._kernel = _forward_kernel(structure, lanes, self._tile)
        self._dtype = dtype = np.float64 if like.dtype == torch.float64 else np.float32
        self._coefficients = [
            as_rows(np.array(value, dtype, copy=None, ndmin=1), self._leading) for value in on_host(terms.values())
        ]

    def __call__(self, state: Tensor, steps: int, left: Any, right: Any) -> Tensor:
        """`left` and `right` are arrays of a prescribed end's value after each step, `(..., steps)`."""
        rows = as_rows(state.numpy(force=True), self._leading)
        out = np.empty_like(rows)
        arguments = steps, rows, *self._coefficients, *self._end_rows((left, right)), out
        run_rows(self._kernel, self._rows, self._tile, rows.size * steps, arguments)
        return torch.from_numpy(out.reshape(state.shape))

    def _end_rows(self, ends: Iterable[np.ndarray | None]) -> list[np.ndarray]:
        return [as_rows(each.astype(self._dtype, copy=False), self._leading) for each in ends if each is not None]

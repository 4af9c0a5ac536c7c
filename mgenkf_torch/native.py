"""Short cuts for small CPU tensors, where torch's dispatch costs more than the arithmetic.

Each compiled function stands in for a few lines of torch beside it, and is tested against them.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from torch import Tensor

from mgenkf_torch.kernels.cache import cached

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)

enabled = True
"""Tests switch this off to reach, on a CPU, the code that a GPU runs."""


def compile_seconds() -> float:
    """Time this process has spent compiling or loading kernels, which timings leave out."""
    return _compiling.duration if _compiling.done else 0.0


def jit(function: Callable[..., Any], **extra: Any) -> Callable[..., Any]:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, **extra}
    return cached(numba.njit, **options)(function)


def jit_without_allocation(function: Callable[..., Any]) -> Callable[..., Any]:
    """For functions that make no arrays: it spares an atomic reference count on every slice and call."""
    return jit(function, _nrt=False)


def usable(*tensors: Tensor) -> bool:
    for tensor in tensors:
        if not tensor.is_cpu or tensor.requires_grad:
            return False
    return enabled


def matrices(tensor: Tensor) -> np.ndarray:
    """A contiguous view `(batch, row, column)`, so that each kernel is compiled for one layout."""
    array = np.ascontiguousarray(tensor.numpy())
    return array[None] if array.ndim == 2 else array.reshape(-1, *array.shape[-2:])

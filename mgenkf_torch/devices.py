"""Where a run's tensors live, checked before it starts."""

import os
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import InputError, require

Built = TypeVar("Built")
WORKING_COPIES = 12
"""Of the ensemble, alive during an analysis."""


def checked_device(device: str | torch.device, dtype: torch.dtype) -> torch.device:
    """Resolve `auto` to a GPU where there is one, and refuse a device that is not there."""
    require(dtype in (torch.float32, torch.float64), f"dtype is {dtype}; use float64 or float32")
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, dtype=dtype, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        hint = " (MPS also needs dtype=float32)" if str(device).startswith("mps") else ""
        raise InputError(f"device '{device}' is not available here; use device=cpu or auto{hint}") from None


class PerDevice(Generic[Built]):
    """Constants built once for each dtype and device that they meet."""

    def __init__(self, build: Callable[[torch.dtype, torch.device], Built]) -> None:
        self._build = build
        self._built: dict[tuple[torch.dtype, torch.device], Built] = {}

    def like(self, tensor: Tensor) -> Built:
        key = (tensor.dtype, tensor.device)
        if key not in self._built:
            # Constants made during inference must stay usable in a later backward pass.
            with torch.inference_mode(False):
                self._built[key] = self._build(*key)
        return self._built[key]


def constant(values: np.ndarray) -> PerDevice[Tensor]:
    return PerDevice(lambda dtype, device: torch.tensor(values, dtype=dtype, device=device))


def indices_on_device(indices: np.ndarray) -> PerDevice[Tensor]:
    return PerDevice(lambda _, device: torch.tensor(indices, dtype=torch.int64, device=device))


def machine_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 1 << 40


def require_memory(needed: float, fix: str) -> None:
    require(
        needed <= machine_bytes(),
        f"this run needs about {needed / 1e9:.3g} GB and the machine has {machine_bytes() / 1e9:.3g}; {fix}",
    )

"""Where a run's tensors live, checked before it starts."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.guesses import confirm

Built = TypeVar("Built")
WITHOUT_FLOAT64 = ("mps",)
WORKING_COPIES = 12
"""Of the ensemble, alive during an analysis."""
# cuSOLVER's batched eigensolver is reported to fail from about 32,000 on.
_MOST_MATRICES = 8192


def checked_device(device: str | torch.device, dtype: torch.dtype) -> torch.device:
    """Resolve `auto` to a GPU where there is one, and refuse a device that is not there."""
    require(dtype in (torch.float32, torch.float64), f"dtype is {dtype}; use float64 or float32")
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        found = torch.empty(0, dtype=dtype, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        hint = " (MPS also needs dtype=float32)" if str(device).startswith("mps") else ""
        raise InputError(f"device '{device}' is not available here; use device=cpu or auto{hint}") from None
    require(
        found.type != "mps" or os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK") == "1",
        "torch lacks eigh and other factorisations on MPS; set PYTORCH_ENABLE_MPS_FALLBACK=1 before Python starts, "
        "so that they run on the CPU, or use device=cpu",
    )
    return found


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


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and of the groups above it, as Slurm and containers set them."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            group, name = Path(place.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            for each in (group, *group.parents):
                # Without a limit the file is absent, or says "max".
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / controllers / each / name).read_bytes())


def machine_bytes(root: Path = Path("/")) -> int:
    """The memory that this process may use. On Windows it is not known, and counts as a terabyte."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 1 << 40
    return min([installed, *_cgroup_limits(root)])


def device_bytes(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else machine_bytes()


def require_memory(needed: float, fix: str) -> None:
    require(
        needed <= machine_bytes(),
        f"this run needs about {needed / 1e9:.3g} GB and may use {machine_bytes() / 1e9:.3g}; {fix}",
    )


def widest(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which have none."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def precise(values: Tensor) -> Tensor:
    """In float64, and for that on the host if the device has none."""
    return (values.cpu() if values.device.type in WITHOUT_FLOAT64 else values).double()


def moved(values: Tensor, like: Tensor) -> Tensor:
    """As `values.to(like)`, but converted on the host: MPS can copy neither values nor gradients into float64."""
    return (values if values.device == like.device else values.cpu()).to(like.dtype).to(like.device)


def factorised(factorise: Callable[[Tensor], Any], matrices: Tensor) -> Sequence[Tensor]:
    """The factors of a batch of matrices, which a device is given in parts."""
    # These routines wait for the device in any case, and may crash on NaN.
    confirm()
    if matrices.is_cpu or matrices.shape[:-2].numel() <= _MOST_MATRICES:
        return factorise(matrices)
    parts = map(factorise, matrices.flatten(0, -3).split(_MOST_MATRICES))
    return [torch.cat(factors).unflatten(0, matrices.shape[:-2]) for factors in zip(*parts, strict=True)]


def on_host(values: Iterable[Any]) -> list[Any]:
    """With every tensor as an array. Those on a device come over in one read, and so in one dtype."""
    found = [each.numpy(force=True) if isinstance(each, Tensor) and each.is_cpu else each for each in values]
    if away := {place: each for place, each in enumerate(found) if isinstance(each, Tensor)}:
        flat = torch.cat([each.flatten() for each in away.values()]).numpy(force=True)
        for place, each in away.items():
            found[place], flat = flat[: each.numel()].reshape(each.shape), flat[each.numel() :]
    return found


def _tf32_switches() -> list[tuple[Any, str, Any]]:
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):
        return [(each, "fp32_precision", "ieee") for each in (cudnn.conv, matmul)]
    # Before torch 2.9.
    return [(each, "allow_tf32", False) for each in (cudnn, matmul)]


@contextlib.contextmanager
def ieee_float32() -> Iterator[None]:
    """For convolutions and matrix products. TF32 keeps 10 bits of mantissa: too few for a difference of neighbours."""
    with contextlib.ExitStack() as stack:
        for owner, name, value in _tf32_switches():
            if (before := getattr(owner, name)) != value:
                stack.callback(setattr, owner, name, before)
                setattr(owner, name, value)
        yield


def beside(values: Any, other: Any) -> Any:
    """A host tensor moves to the device that `other` is on, as a module's own weights must to meet a run."""
    moves = isinstance(values, Tensor) and isinstance(other, Tensor) and values.is_cpu and not other.is_cpu
    return moved(values, other) if moves else values

"""A device for machines without one. Its tensors compute on the CPU, and refuse what a GPU would refuse.

They carry the label `meta`, since torch knows that one everywhere, but unlike meta tensors they have values.
"""

import contextlib
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_DOUBLE = {torch.float64, torch.complex128}
_COPIES = (_aten._to_copy.default, _aten.copy_.default)
_INDEXING = (_aten.index.Tensor, _aten.index_put_.default, _aten.index_put.default, _aten._index_put_impl_.default)
# These check their own success on the host.
_FACTORISING = (_aten._linalg_eigh.default, _aten._linalg_svd.default)
_WAITING = (
    _aten._local_scalar_dense.default,
    _aten.nonzero.default,
    _aten.equal.default,
    _aten._linalg_check_errors.default,
    *_FACTORISING,
)
# cuSOLVER's batched eigensolver is reported to fail from about twice as many on.
_MOST_MATRICES = 16_384


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        wrapper = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        wrapper.on_host = values
        return wrapper

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise AssertionError("a tensor has outlived its pretend device")

    def numpy(self, force=False):
        assert force, "a device's tensor has no NumPy view"
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"OnDevice{tuple(self.shape)}"


class _Operators(TorchDispatchMode):
    def __init__(self, counts, has_float64):
        super().__init__()
        self._counts, self._has_float64 = counts, has_float64

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = options or {}
        tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
        given, target = any(isinstance(each, OnDevice) for each in tensors), options.get("device")
        if not given and target != DEVICE:
            return function(*arguments, **options)
        assert all(isinstance(each, OnDevice) or not each.is_meta for each in tensors), f"{function} lost its values"
        if function not in _COPIES:
            # A GPU takes numbers and indices from the host.
            operands = [arguments[0], *arguments[2:3]] if function in _INDEXING else tensors
            strays = [each for each in operands if isinstance(each, torch.Tensor) and each.is_cpu and each.ndim]
            assert not strays, f"{function} mixes devices"
        stays = arguments[0].is_meta if function is _aten.copy_.default else target in (None, DEVICE)
        if function in _FACTORISING:
            assert arguments[0].shape[:-2].numel() <= _MOST_MATRICES, f"{function} is given too many matrices"
        masked = function in _INDEXING and any(each is not None and each.dtype == torch.bool for each in arguments[1])
        self._counts.update(operators=1, reads=int(function in _WAITING or not stays or masked))
        plain, plain_options = tree_map_only(OnDevice, lambda each: each.on_host, (arguments, options))
        result = function(*plain, **(plain_options | {"device": torch.device("cpu")} if target else plain_options))
        if not stays:
            # MPS would convert on its own side, and then raises or writes nothing.
            assert self._has_float64 or result.dtype not in _DOUBLE, f"{function} copies into the host's float64"
            return result
        result = tree_map_only(torch.Tensor, OnDevice, result)
        made = [each.dtype for each in tree_leaves(result) if isinstance(each, OnDevice)]
        assert self._has_float64 or not _DOUBLE & set(made), f"{function} makes float64"
        return return_and_correct_aliasing(function, arguments, options, result)


class _FromHostData(TorchFunctionMode):
    """torch would drop the values that it is asked to put on the meta device."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.new_tensor and arguments[0].is_meta:
            return torch.as_tensor(arguments[1], dtype=options.get("dtype", arguments[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and torch.device(options.get("device") or "cpu") == DEVICE:
            stays = isinstance(arguments[0], OnDevice)
            return function(*arguments, **options | {"device": DEVICE if stays else "cpu"}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and arguments[0].is_meta:
            own, index, *values = arguments
            parts = index if isinstance(index, tuple) else (index,)
            parts = tuple(torch.as_tensor(each).to(DEVICE) if _is_array(each) else each for each in parts)
            values = tree_map(lambda each: each if torch.is_tensor(each) else own.new_full((), each), values)
            return function(own, parts, *values)
        return function(*arguments, **options)


def _is_array(index):
    return not torch.is_tensor(index) and (isinstance(index, list) or getattr(index, "ndim", 0) > 0)


@contextlib.contextmanager
def pretend_device(has_float64=True):
    """Yields the counts of `operators` run on the device and of `reads` that make the host wait for it."""
    counts = Counter()
    with _FromHostData(), _Operators(counts, has_float64):
        yield counts


@contextlib.contextmanager
def pretend_gpus(count):
    """They hold nothing, but `cuda` means the current one, as it does to torch."""
    current, empty = [0], torch.empty

    def placed(*shape, device=None, **options):
        if not str(device).startswith("cuda"):
            return empty(*shape, device=device, **options)
        index = current[-1] if str(device) == "cuda" else torch.device(device).index
        assert index < count
        return SimpleNamespace(device=torch.device("cuda", index))

    answers = {"is_available": lambda: True, "device_count": lambda: count, "current_device": lambda: current[-1]}
    with mock.patch.multiple(torch.cuda, set_device=current.append, **answers), mock.patch("torch.empty", placed):
        yield

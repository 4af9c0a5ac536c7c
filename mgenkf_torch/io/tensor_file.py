"""Nested state in a safetensors file: nothing is pickled, and damage is noticed."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from mgenkf_torch.devices import widest
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.atomic import replacing
from mgenkf_torch.io.versions import check_version, version_of

_TENSOR, _ITEMS = "__tensor__", "__items__"


def _checksum(structure: str, tensors: Mapping[str, Tensor]) -> str:
    total = zlib.crc32(structure.encode())
    for name in sorted(tensors):
        total = zlib.crc32(f"{name}{tuple(tensors[name].shape)}{tensors[name].dtype}".encode(), total)
        total = zlib.crc32(tensors[name].numpy().tobytes(), total)
    return str(total)


def save_state(path: Path, kind: str, state: Any) -> None:
    """Tensors and arrays go in as tensors; the rest is JSON in the header."""
    tensors: dict[str, Tensor] = {}

    def extracted(value: Any, name: str) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            tensors[name] = torch.as_tensor(value).detach().cpu().clone(memory_format=torch.contiguous_format)
            return {_TENSOR: name}
        if isinstance(value, Mapping) and not all(isinstance(key, str) for key in value):
            return {_ITEMS: extracted(list(value.items()), name)}
        if isinstance(value, Mapping):
            return {key: extracted(each, f"{name}.{key}".lstrip(".")) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [extracted(each, f"{name}.{index}") for index, each in enumerate(value)]
        return value

    structure = json.dumps(extracted(state, ""))
    header = {"format_version": str(version_of(kind)), "kind": kind, "structure": structure}
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, header | {"checksum": _checksum(structure, tensors)}))


def load_state(path: Path, kind: str, device: torch.device | str = "cpu") -> Any:
    require(path.is_file(), f"{path} does not exist; give the path of a {kind}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            check_version(header.get("format_version"), path, header.get("kind", ""))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} is damaged or not a {kind} ({error}); restore it from a copy") from None
    command = {"run checkpoint": "run", "calibration checkpoint": "calibrate"}.get(header.get("kind", ""))
    other = f", or go on with mgenkf {command} --resume" if command else ""
    require(header.get("kind") == kind, f"{path} holds a {header.get('kind')}; give a {kind}{other}")
    structure = header.get("structure", "")
    require(
        header.get("checksum") == _checksum(structure, tensors),
        f"{path} is damaged (wrong checksum); restore it from a copy",
    )

    def restored(value: dict[str, Any]) -> Any:
        if _TENSOR in value:
            tensor = tensors[value[_TENSOR]]
            # As in a run, float64 stays on the host if the device has none.
            return tensor if tensor.dtype == torch.float64 != widest(torch.device(device)) else tensor.to(device)
        return dict(value[_ITEMS]) if _ITEMS in value else value

    return json.loads(structure, object_hook=restored)

"""Where compiled kernels, and the sources generated for them, are kept on disk."""

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

_PACKAGE = __name__.partition(".")[0]


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features of the processor that Numba compiles for."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or llvmlite.binding.get_host_cpu_name(), features


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@functools.cache
def _own_temporary_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="mgenkf-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _folder(name: str) -> Path:
    """Each kind of processor has its own, as the nodes of a cluster may share a home and differ."""
    try:
        chosen = os.environ.get("MGENKF_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mgenkf-torch")
        folder = root / _short_hash(repr((processor(), numba.__version__))) / name
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        # A read-only home only costs a compilation per process.
        (folder := _own_temporary_folder() / name).mkdir(exist_ok=True)
    return folder


@functools.cache
def _fingerprint(module_name: str) -> str:
    """Of a module's source, its constants, and the modules of its package that it takes functions from."""
    module = sys.modules[module_name]
    parts = [Path(str(module.__file__)).read_text(encoding="utf-8")]
    for name, value in sorted(vars(module).items()):
        owner = getattr(value, "__module__", None) or module_name
        if name.isupper() and isinstance(value, int | float | tuple):
            parts.append(repr(value))
        elif owner != module_name and owner.partition(".")[0] in (_PACKAGE, module_name.partition(".")[0]):
            parts.append(_fingerprint(owner))
    return _short_hash("".join(parts))


def cached(decorator: Callable[..., Any], *signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """One of Numba's decorators with its cache on. Numba alone would not notice a change in a called kernel."""

    def decorate(function: Callable[..., Any]) -> Any:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_folder(_fingerprint(function.__module__)))
        try:
            return decorator(*signature, cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return decorate


def load_kernel(source: str) -> Callable[..., None]:
    """The function `kernel` of a generated source; Numba compiles it on its first call."""
    name = f"mgenkf_kernel_{_short_hash(source)}"
    path = _folder("sources") / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        draft.write_bytes(source.encode())
        draft.replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.kernel

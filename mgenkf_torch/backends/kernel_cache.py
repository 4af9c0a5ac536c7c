"""Keeps generated kernels on disk, where Numba stores their machine code beside them."""

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_compile_seconds = 0.0


def compile_seconds() -> float:
    """Time this process has spent compiling or loading kernels, which timings leave out."""
    return _compile_seconds


@functools.cache
def _directory() -> Path:
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        directory = Path(os.environ.get("MGENKF_CACHE") or Path(home) / "mgenkf-torch")
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (OSError, RuntimeError):
        # A read-only home, as on many clusters, only costs a compilation per process.
        directory = Path(tempfile.mkdtemp(prefix="mgenkf-kernels-"))
        atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return directory


def _import_kernel(source: str) -> Any:
    # Numba does not notice changes to what a cached function imports.
    vector_code = Path(__file__).with_name("simd.py").read_bytes()
    name = f"mgenkf_kernel_{hashlib.sha256(source.encode() + vector_code).hexdigest()[:20]}"
    path = _directory() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        draft = path.with_suffix(f".{os.getpid()}.tmp")
        draft.write_bytes(source.encode())
        draft.replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.kernel


class Kernel:
    """The function `kernel(first, last, ...)` of a generated source, compiled on first use."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._function: Callable[..., None] | None = None

    def compiled(self, arguments: tuple[Any, ...]) -> Callable[..., None]:
        if self._function is None:
            global _compile_seconds
            started = time.perf_counter()
            function = _import_kernel(self._source)
            function(0, 0, *arguments)
            self._function = function
            _compile_seconds += time.perf_counter() - started
        return self._function

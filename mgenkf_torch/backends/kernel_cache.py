"""Keeps generated kernels on disk, where Numba stores their machine code beside them."""

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path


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


def load_kernel(source: str) -> Callable[..., None]:
    """The function `kernel` of a generated source; Numba compiles it on its first call."""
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

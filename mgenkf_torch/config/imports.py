"""The user's own code, named in an experiment file."""

import importlib
import importlib.util
import sys
import zlib
from pathlib import Path
from typing import Any

from mgenkf_torch.errors import InputError, require


def _module_from_file(path: Path) -> Any:
    name = f"mgenkf_user_{path.stem}_{zlib.crc32(path.read_bytes())}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def imported(reference: str, key: str) -> Any:
    """Resolve `package.module:name` or `path/to/file.py:name`."""
    where, _, name = reference.rpartition(":")
    require(where and name, f"{key} is '{reference}'; write package.module:name or file.py:name")
    try:
        module = _module_from_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)
    except SyntaxError as error:
        raise InputError(f"{key}: {error.filename}, line {error.lineno}: {error.msg}; correct it") from None
    except (ImportError, OSError) as error:
        raise InputError(
            f"{key}: cannot import {where} ({error}); install it, or give the path of a .py file"
        ) from None
    require(callable(getattr(module, name, None)), f"{key}: {where} has no function or class '{name}'; check the name")
    return getattr(module, name)


def made(reference: str, key: str) -> Any:
    """What the function or class gives without arguments."""
    try:
        return imported(reference, key)()
    except TypeError as error:
        raise InputError(f"{key} is called without arguments ({error}); wrap it in a function") from error

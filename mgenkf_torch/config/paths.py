"""The paths among an experiment's keys: absolute in memory, and in a stored file relative to its folder."""

import copy
import functools
import operator
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mgenkf_torch.presets import trained_paths

_PATH_KEYS = ("file", "data")
_FOLDER_KEYS = ("openfoam", "program")
_CODE_KEYS = ("net", "name", "transform", "function", "profile", "executor", "input", "output", "stages")
_CORRECTION = "correction.file"


def _paths(section: Any, key: str = "", prefix: str = "") -> Iterator[tuple[Any, Any, str]]:
    """Each as `section[place]`, with its dotted key."""
    places = list(section) if isinstance(section, dict) else range(len(section)) if isinstance(section, list) else ()
    for place in places:
        value, own = section[place], key if isinstance(section, list) else place
        is_code = (own in _CODE_KEYS or key in ("truth", "known")) and isinstance(value, str) and ".py:" in value
        is_folder = key in ("fine", "coarse") and place in _FOLDER_KEYS
        if is_code or (isinstance(value, str) and (place in _PATH_KEYS or is_folder)):
            yield section, place, f"{prefix}{place}"
        elif key != "equation" or not isinstance(value, list) or place == "forces":
            yield from _paths(value, str(own), f"{prefix}{place}.")


def anchor_paths(raw: Any, folder: Path) -> None:
    for section, place, key in _paths(raw):
        value = section[place]
        if key == _CORRECTION and not (folder / value).is_file():
            value = str(trained_paths().get(value, value))
        section[place] = str((folder / Path(value).expanduser()).resolve())


def relate_paths(raw: Any, folder: Path) -> None:
    """A path that shares only the root with the folder is no part of the project, and stays absolute."""
    folder, trained = folder.resolve(), {path.resolve(): name for name, path in trained_paths().items()}
    for section, place, key in _paths(raw):
        path = Path(section[place])
        if key == _CORRECTION and path in trained:
            section[place] = trained[path]
        elif path.parts[:2] == folder.parts[:2]:
            section[place] = Path(os.path.relpath(path, folder)).as_posix()


def swept_paths(axes: Mapping[str, Any], change: Callable[[Any, Path], None], folder: Path) -> dict[str, list[Any]]:
    """The dotted keys whose lists of values hold paths, with `change` made to a copy of each value."""
    found = {}
    for key, values in axes.items():
        parts, values = key.split("."), copy.deepcopy(values) if isinstance(values, list) else []
        nested = [functools.reduce(lambda inner, part: {part: inner}, parts[::-1], value) for value in values]
        if any(next(_paths(each), None) for each in nested):
            for each in nested:
                change(each, folder)
            found[key] = [functools.reduce(operator.getitem, parts, each) for each in nested]
    return found


def missing_paths(raw: Any) -> Iterator[tuple[str, str]]:
    """The keys whose paths lead to nothing, with those paths."""
    for section, place, key in _paths(raw):
        path = section[place].rpartition(":")[0] if ".py:" in section[place] else section[place]
        if not os.path.exists(path):
            yield key, path

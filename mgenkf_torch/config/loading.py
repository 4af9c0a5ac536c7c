"""From a preset, file or mapping, plus overrides, to a checked config."""

import copy
import re
import warnings
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from mgenkf_torch.config.defaults import as_released, left_out, with_flow_defaults, with_implied_keys, without
from mgenkf_torch.config.paths import anchor_paths, missing_paths, relate_paths
from mgenkf_torch.config.physics_schema import with_text_section
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.unused import unused_sections
from mgenkf_torch.config.yaml_text import MOST_BYTES, dump_yaml, parse_yaml, unquoted
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.io.atomic import write_text
from mgenkf_torch.io.text import read_text
from mgenkf_torch.io.versions import FORMAT_VERSION, check_version
from mgenkf_torch.presets import preset_paths

ConfigSource = str | Path | Mapping[str, Any]

_TIME_KEYS = ("start_time", "end_time", "outer.start", "inner.start", "calibrate.start", "output.average_from")
_ALTERNATIVES = (
    ("grid.cfl", "grid.dt"),
    ("grid.coarse_dx", "grid.coarse_cells"),
    ("grid.fine_dx", "grid.fine_cells"),
    ("twin.dx", "twin.cells"),
    ("twin.random", "twin.positions"),
)


def plain(value: Any) -> Any:
    """A copy made of the types that YAML gives."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, date | np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    return str(value) if isinstance(value, Path) else value


def read_config(source: ConfigSource) -> dict[str, Any]:
    """The raw keys. Paths in a file are relative to that file."""
    if isinstance(source, Mapping):
        return plain(source)
    presets = preset_paths()
    path = presets.get(str(source), Path(source))
    require(path.is_file(), f"'{source}' is neither a file nor a preset; presets are {', '.join(presets)}")
    raw = parse_yaml(read_text(path, most_bytes=MOST_BYTES)[0], str(path))
    require(isinstance(raw, dict), f"{path} holds no keys; start from `mgenkf init burgers`")
    check_version(unquoted(str(raw.get("format_version", FORMAT_VERSION))), path)
    anchor_paths(raw, path.parent)
    return raw


def _looked_up(raw: Any, key: str) -> Any:
    for part in key.split("."):
        raw = raw.get(part) if isinstance(raw, dict) else None
    return raw


def _dates_to_seconds(raw: dict[str, Any]) -> bool:
    """Whether there were any."""
    dated = False
    origin = _looked_up(raw, "observations.read.time_origin") or _looked_up(raw, "read.time_origin")
    for key in _TIME_KEYS:
        if isinstance(given := _looked_up(raw, key), str) and re.search(r"\d[-/:]\d|\d\.\d+\.\d", given):
            # pandas takes long to import.
            from mgenkf_torch.io.tables.times import model_time

            _override(raw, key, model_time(key, given, origin))
            dated = True
    return dated


def _override(raw: dict[str, Any], key: str, value: Any) -> None:
    section: Any = raw
    parts = key.split(".")
    # A sensor's name may have a point of its own, as 52.91620 and probe.u do.
    if named := re.fullmatch(r"observations\.(columns|std)\.(-?\d+\.\d+|.+\.[a-z_]+)", key):
        owner = _looked_up(raw, f"observations.{named[1]}.{parts[2]}")
        parts = parts if isinstance(owner, list) and parts[-1].isdecimal() else [*parts[:2], named[2]]
    for depth, part in enumerate(parts):
        listed = isinstance(section, list)
        require(
            listed or isinstance(section, dict),
            f"cannot set {key}: {'.'.join(parts[:depth])} is a single value; set that",
        )
        if listed:
            require(
                part.isdecimal() and int(part) < len(section), f"cannot set {key}: use an index below {len(section)}"
            )
        index: Any = int(part) if listed else part
        if depth == len(parts) - 1:
            section[index] = plain(value)
        else:
            inside = section[index] if listed else section.get(index)
            # A copy, because a YAML alias may share this section with another key.
            section[index] = section = {} if inside is None else copy.copy(inside)


def _name_texts(raw: dict[str, Any]) -> None:
    for key in ("equation", "twin.equation"):
        if given := _looked_up(raw, key):
            _override(raw, key, with_text_section(given))


def _one_line(error: ValidationError, raw: Any) -> str:
    problems = error.errors()
    first = max(
        (each for each in problems if each["loc"][:1] == problems[0]["loc"][:1]),
        key=lambda each: len(each["loc"]),
    )
    path = []
    # The location also names union branches, which the user never wrote.
    location: tuple[Any, ...] = first["loc"]
    for part in location:
        if (isinstance(raw, dict) and part in raw) or (isinstance(raw, list) and isinstance(part, int)):
            path.append(str(part))
            raw = raw[part]
    if first["type"] == "missing":
        return f"{'.'.join([*path, str(first['loc'][-1])])} is missing; add it"
    key = ".".join(path)
    if first["type"] == "value_error":
        return f"{key}: " * bool(key) + first["msg"].removeprefix("Value error, ")
    expected = "should be a section of keys" if first["type"] == "model_type" else first["msg"].removeprefix("Input ")
    return f"{key} is {first['input']!r:.60}; {'it ' * expected.startswith('should')}{expected}"


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None, command: str = "run") -> Config:
    raw = as_released(read_config(source))
    _name_texts(raw)
    for key, value in (overrides or {}).items():
        _override(raw, key, value)
        _name_texts(raw)
    for given, other in (*_ALTERNATIVES, *(pair[::-1] for pair in _ALTERNATIVES)):
        if (overrides or {}).get(given) is not None and other not in (overrides or {}):
            _override(raw, other, None)
    anchor_paths(raw, Path.cwd())
    dated = _dates_to_seconds(raw)
    try:
        config = Config.model_validate(raw := with_flow_defaults(with_implied_keys(raw)))
    except ValidationError as error:
        raise InputError(_one_line(error, raw)) from None
    for section, reason in unused_sections(config, command).items():
        for key in overrides or {}:
            if f"{key}.".startswith(f"{section}.") and not (dated and key == "read.time_origin"):
                warnings.warn(f"{key} has no effect, because {reason}", stacklevel=3)
    return config


def save_config(config: Config, path: Path) -> None:
    """A key that is still to be chosen stays left out."""
    content = without(config.model_dump(), [key for key in left_out(config) if key not in config.chosen])
    relate_paths(content, path.parent)
    write_text(path, dump_yaml(content))


def lost_input(config: Config, stored: Path, command: str = "run") -> str | None:
    """What to tell the user if a file that the `stored` experiment reads is not where that says."""
    unused = tuple(f"{section}." for section in (*unused_sections(config, command), *["data"] * bool(config.twin)))
    for key, path in missing_paths(config.model_dump()):
        if not f"{key}.".startswith(unused):
            return (
                f"{key} leads to {path}, which does not exist. The paths in {stored} are relative to its folder; "
                "move that together with its inputs, or correct the path there"
            )
    return None


def load_stored(path: Path, overrides: Mapping[str, Any] | None, command: str = "run") -> Config:
    config = load_config(path, overrides, command)
    if problem := lost_input(config, path, command):
        raise InputError(problem)
    return config

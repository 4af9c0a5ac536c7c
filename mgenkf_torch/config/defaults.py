"""What a file gets for the keys that it leaves out, as far as that follows from its other keys."""

import functools
from collections.abc import Iterable
from typing import Any

from mgenkf_torch.config.external_schema import EXTERNAL
from mgenkf_torch.config.schema import FLOWS, Config
from mgenkf_torch.planning.choices import COSTLY_GRADIENT, COSTLY_ITERATED

_COSTLY_DEFAULTS: dict[str, Any] = {
    "inner": {"iterated": COSTLY_ITERATED, "gradient": COSTLY_GRADIENT},
    "correction": {"legendre": None},
    "output": {"snapshots": None},
}
_FLOW_DEFAULTS = _COSTLY_DEFAULTS | {
    "output": {"diagnostics_every": 1, "snapshots": None},
    "train": {"cycles": 24, "horizon": 4, "through_solver": False},
}
_KINDS, _PLACES = {"function", "program", "openfoam"}, {"workers", "slurm", "executor"}
_CHOOSABLE = (
    *("members", "grid.shorten", "inner.method", "correction.legendre"),
    *(
        "outer.analysis",
        "outer.localisation",
        "outer.inflation",
        "outer.adaptation",
        "outer.estimation",
        "outer.reforecast",
    ),
)
# The keys of `outer` that every stored config or sweep states.
_ALWAYS_STORED = {"rotate", "lower", "upper", "gross_error", "start", "every", "sampled_covariance", "bias"}


def _filled(section: Any, defaults: Any) -> Any:
    if not isinstance(section, dict) or not isinstance(defaults, dict):
        return section
    return defaults | {key: _filled(value, defaults.get(key)) for key, value in section.items()}


def with_flow_defaults(raw: dict[str, Any]) -> dict[str, Any]:
    equation = raw.get("equation")
    return _filled(raw, _FLOW_DEFAULTS) if isinstance(equation, dict) and equation.get("name") in FLOWS else raw


def with_implied_keys(raw: dict[str, Any]) -> dict[str, Any]:
    """A model of one's own needs no equation or grid, and a steady twin no times.

    A coarse section that names no model is the fine one with other settings.
    """
    raw, own = dict(raw), {level for level in ("fine", "coarse") if raw.get(level)}
    fine, coarse = raw.get("fine"), raw.get("coarse")
    if isinstance(fine, dict) and isinstance(coarse, dict) and coarse and not coarse.keys() & _KINDS:
        placed = _PLACES if coarse.keys() & _PLACES else ()
        raw["coarse"] = {key: value for key, value in fine.items() if key not in placed} | coarse
        if all(isinstance(each.get("set"), dict) for each in (fine, coarse)):
            raw["coarse"]["set"] = fine["set"] | coarse["set"]
    if any(
        isinstance(each, dict) and not each.get("function")
        for each in (raw.get("coarse"), None if "equation" in raw else fine)
    ):
        raw = _filled(raw, _COSTLY_DEFAULTS)
    if own and "equation" not in raw:
        raw = dict[str, Any](equation={"name": EXTERNAL}, grid={"domain": [0, 1]}) | raw
        raw.setdefault("filter", "mgenkf" if len(own) == 2 else "enkf" if "coarse" in own else "fine-enkf")
    if isinstance(raw.get("calibrate"), dict) and raw["calibrate"].get("steady") and isinstance(raw.get("twin"), dict):
        raw["twin"] = {"interval": 1.0} | raw["twin"]
        if raw.get("end_time") is None and "start_time" not in raw:
            raw["end_time"] = raw["twin"]["interval"]
    return raw


def left_out(config: Config) -> list[str]:
    """The keys that a variation of this config may have to choose anew."""
    return [key for key in _CHOOSABLE if key in config.chosen or _left_out(config, key)]


def _left_out(config: Config, key: str) -> bool:
    section, _, name = key.rpartition(".")
    return name not in (getattr(config, section) if section else config).model_fields_set


def without(section: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    for key in keys:
        *path, last = key.split(".")
        del functools.reduce(dict.__getitem__, path, section)[last]
    return section


def is_auto(config: Config) -> bool:
    """Whether the file stands for `auto=True`. The paper's loops keep the paper's settings."""
    keys = left_out(config)
    papers = "inner.method" not in keys and config.inner.method in ("none", "enkf") and not config.is_flow
    return bool(keys) and not papers


def inner_method(config: Config) -> str:
    """`auto` while it is still to be chosen."""
    chosen = "inner.method" not in config.chosen and _left_out(config, "inner.method") and is_auto(config)
    return "auto" if chosen and config.filter == "mgenkf" and config.correction.file is None else config.inner.method


def as_released(raw: dict[str, Any]) -> dict[str, Any]:
    """A config that an earlier release stored keeps its meaning."""
    outer = raw.get("outer")
    if not isinstance(outer, dict) or not outer.keys() >= _ALWAYS_STORED or "update" in outer:
        return raw
    raw = raw | {"outer": (outer := outer | {"update": "state"})}
    if "stages" in outer:
        return raw
    if "lag" not in outer:
        return raw | {"outer": {"adaptation": None} | outer}
    if not outer.get("adaptation") or raw.get("filter") != "mgenkf" or outer["model_error"]["fade"] is not None:
        return raw
    # It was the bias that switched fading on.
    method = raw["inner"].get("method")
    plain = method == "enkf" or (method == "none" and raw["correction"]["file"] is None)
    ignores = outer["bias"] == "ignore" or (outer["bias"] == "auto" and plain and raw["equation"]["name"] not in FLOWS)
    return raw | {"outer": outer | {"adaptation": outer["adaptation"] | {"fade": not ignores}}}

"""What a file gets for the keys that it leaves out, as far as that follows from its other keys."""

from dataclasses import asdict
from typing import Any

from mgenkf_torch.config.external_schema import EXTERNAL
from mgenkf_torch.config.schema import FLOWS, AdaptationConfig, Config, InflationConfig, OuterConfig
from mgenkf_torch.filters import choices

# The general defaults are sized for one dimension.
_FLOW_DEFAULTS: dict[str, Any] = {
    "outer": {"estimation": "joint"},
    "inner": {
        "iterated": choices.FLOW_ITERATED,
        "gradient": choices.FLOW_GRADIENT,
    },
    "correction": {"legendre": None},
    "output": {"diagnostics_every": 1, "snapshots": None},
    "train": {"cycles": 24, "horizon": 4, "through_solver": False},
}
# Every forecast of such an ensemble is dear, and a stencil's terms cannot correct it.
_PROGRAM_DEFAULTS: dict[str, Any] = {
    "outer": {"estimation": "joint"},
    "correction": {"legendre": None},
    "output": {"snapshots": None},
}
_PROGRAM_MEMBERS = 32
_KINDS, _PLACES = {"function", "program", "openfoam"}, {"workers", "slurm", "executor"}
_CHOOSABLE = (
    *("members", "grid.shorten", "inner.method", "correction.legendre"),
    *("outer.analysis", "outer.localisation", "outer.inflation", "outer.adaptation"),
)
# Such a file was written by a run, and repeats it.
_STORED_BY_VERSION_1 = set(OuterConfig.model_fields) - {"adaptation", "localisation_method", "model_error", "lag"}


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
        raw = _filled(raw, _PROGRAM_DEFAULTS)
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


def with_choices(config: Config) -> Config:
    """The paper's loops keep the paper's settings, and whoever gives an inflation tunes the outer loop."""
    inner, outer = config.inner, config.outer
    papers = not _left_out(config, "inner.method") and inner.method in ("none", "enkf")
    if (papers and not config.is_flow) or outer.model_fields_set == _STORED_BY_VERSION_1:
        return config
    by_hand = not _left_out(config, "outer.inflation")
    values: dict[str, Any] = {"outer.adaptation": AdaptationConfig(**asdict(choices.adaptation(by_hand)))}
    if config.is_flow:
        values["outer.analysis"] = "denkf"
        values["members"] = choices.member_count(len(config.grid.domain), is_flow=True)
    elif config.runs_programs and (config.coarse or config.filter == "fine-enkf"):
        values["members"] = _PROGRAM_MEMBERS
    if config.filter == "mgenkf" and config.correction.file is None:
        values["inner.method"] = "gradient" if config.correction.neural else "auto"
        if not config.is_flow and (_left_out(config, "inner.method") or inner.method == "auto"):
            values["correction.legendre"] = config.correction.legendre
    if not by_hand:
        values["outer.inflation"] = InflationConfig()
        values["outer.analysis"] = "stochastic" if outer.sampled_covariance else "etkf" if outer.rotate else "denkf"
    if not by_hand or outer.analysis == "letkf":
        values["outer.localisation"] = "auto"
    return config.with_chosen({key: value for key, value in values.items() if _left_out(config, key)})


def as_begun(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored config states every key of its release. One that it lacks is newer, and stays off."""
    outer = stored.get("outer")
    return stored | {"outer": {"adaptation": None} | outer} if isinstance(outer, dict) else stored

"""A file may hold settings for several methods; this says which ones a run will not read."""

from mgenkf_torch.config.defaults import inner_method, is_auto, left_out
from mgenkf_torch.config.physics_schema import FileConfig
from mgenkf_torch.config.schema import Config, OuterConfig, OutputConfig
from mgenkf_torch.config.section import Section

_CORRECTIONS = ("correction.legendre", "correction.terms", "correction.neural")


def _has_series(section: object) -> bool:
    if isinstance(section, Section):
        return isinstance(section, FileConfig) or any(_has_series(value) for _, value in section)
    parts = section.values() if isinstance(section, dict) else section if isinstance(section, list) else ()
    return any(map(_has_series, parts))


def unused_sections(config: Config, command: str) -> dict[str, str]:
    """Dotted keys, each with the reason."""
    if command == "calibrate":
        filters = [f"outer.{key}" for key in OuterConfig.model_fields if key != "start"]
        outputs = [f"output.{key}" for key in OutputConfig.model_fields if key not in ("tensorboard", "figures")]
        return dict.fromkeys((*filters, *outputs, "inner", "train", *_CORRECTIONS), "a calibration does not use it")
    if command == "train":
        keys = ("inner", "outer", "members", "end_time", "truth", "output", "calibrate")
        return dict.fromkeys(keys, "training does not use it")
    method = inner_method(config).replace("auto", "gradient" if config.correction.neural else "iterated")
    chosen = left_out(config) if is_auto(config) else []
    because = f"inner.method is {method}"
    unused = {f"inner.{other}": because for other in ("enkf", "iterated", "gradient") if other != method}
    unused["train"] = "only `mgenkf train` uses it"
    unused["calibrate"] = "only `mgenkf calibrate` uses it"
    if method == "none":
        unused |= dict.fromkeys(("inner.start", "inner.sensors", *_CORRECTIONS), because)
    if config.correction.file is not None:
        unused |= dict.fromkeys(_CORRECTIONS, "correction.file defines the correction")
    if config.outer.estimation == "joint":
        unused["outer.reforecast"] = "outer.estimation is joint"
    if config.equation.name == "text":
        unused["grid.shorten"] = "an equation in text always shortens its steps where it must"
    if config.grid.cfl is None:
        unused["grid.speed"] = "grid.cfl is null"
    if config.outer.localisation is None and "outer.localisation" not in chosen:
        unused["outer.localisation_method"] = "outer.localisation is null"
    if not config.is_flow:
        unused["correction.terms"] = "the equation is not a flow"
    if not config.outer.inflation.additive:
        unused["outer.inflation.additive_length"] = "outer.inflation.additive is 0"
    if not config.initial.std and not (config.twin and config.twin.initial_std):
        unused["initial.length"] = "initial.std is 0"
    if config.twin and not config.initial.file and not _has_series([config.boundaries, config.equation]):
        unused |= dict.fromkeys(("data", "read"), "this twin experiment reads no file")
    if config.filter != "mgenkf":
        unused |= dict.fromkeys(("outer.bias", "outer.model_error", "grid.restriction"), f"filter is {config.filter}")
    return unused

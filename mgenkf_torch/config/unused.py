"""A file may hold settings for several methods; this says which ones a run will not read."""

from mgenkf_torch.config.schema import Config


def unused_sections(config: Config, training: bool) -> dict[str, str]:
    """Dotted keys, each with the reason."""
    if training:
        return dict.fromkeys(
            ("inner", "outer", "members", "end_time", "truth", "output", "dtype"), "training does not use it"
        )
    method = config.inner.method
    because = f"inner.method is {method}"
    unused = {f"inner.{other}": because for other in ("enkf", "iterated", "gradient") if other != method}
    unused["train"] = "only `mgenkf train` uses it"
    if method == "none":
        unused |= dict.fromkeys(("inner.start", "inner.sensors", "correction.legendre", "correction.neural"), because)
    if config.correction.file is not None:
        unused |= dict.fromkeys(("correction.legendre", "correction.neural"), "correction.file defines the correction")
    if config.outer.estimation == "joint":
        unused["outer.reforecast"] = "outer.estimation is joint"
    ends = (config.boundaries.left, config.boundaries.right) if config.boundaries else ()
    if config.twin and not config.initial.file and not any(end.type == "series" for end in ends):
        unused |= dict.fromkeys(("data", "read"), "this twin experiment reads no file")
    if config.filter != "mgenkf":
        unused["outer.bias"] = f"filter is {config.filter}"
    return unused

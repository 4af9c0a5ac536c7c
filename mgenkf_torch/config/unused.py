"""A file may hold settings for several methods; this says which ones a run will not read."""

from mgenkf_torch.config.schema import Config


def unused_sections(config: Config) -> dict[str, str]:
    """Dotted keys, each with the reason."""
    method = config.inner.method
    because = f"inner.method is {method}"
    unused = {f"inner.{other}": because for other in ("enkf",) if other != method}
    if method == "none":
        unused |= dict.fromkeys(("inner.start", "inner.sensors", "correction"), because)
    return unused

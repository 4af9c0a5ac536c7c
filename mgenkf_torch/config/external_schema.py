"""The keys that name a model of the user's own, in place of an equation."""

from mgenkf_torch.config.section import Section

EXTERNAL = "external"
"""The equation's name where there is none."""


class OwnModelConfig(Section):
    function: str

"""The released place of `ImplicitModel`."""

from mgenkf_torch.models.implicit import ImplicitModel

__all__ = ["ImplicitModel"]

"""The released place of these names."""

from mgenkf_torch.models.stencil import StencilModel

__all__ = ["StencilModel"]

"""The settings of localisation, and the choice among its methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mgenkf_torch.analysis.local_domains import LocalDomains
from mgenkf_torch.analysis.patches import Patches
from mgenkf_torch.analysis.taper import gaspari_cohn
from mgenkf_torch.analysis.update import Localiser
from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require, require_choice, require_each, require_positive
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.space import Space

__all__ = ["LocalDomains", "Localisation", "gaspari_cohn"]


@dataclass(frozen=True)
class Localisation:
    """A Gaspari-Cohn taper that reaches zero at twice `half_width`, and wraps where the grid is periodic.

    `half_width` is one number, or one per axis.
    `method` is `nodes` (an analysis for each node), `patches` (analyses a half-width apart, blended in between,
    which is far cheaper in two and three dimensions) or `auto`: `nodes` on a `Grid`, and `patches` elsewhere.
    """

    half_width: Any
    method: str = "auto"

    def __post_init__(self) -> None:
        require_each(require_positive, "half_width", self.half_width)
        require_choice("the localisation's method", self.method, ("auto", "nodes", "patches"))

    def half_widths(self, space: Space) -> np.ndarray:
        count = np.size(self.half_width)
        require(count in (1, space.dimensions), f"half_width has {count} entries; give one, or one per axis")
        return np.broadcast_to(as_array(self.half_width), space.dimensions)

    def localiser(self, space: Space, positions: np.ndarray) -> Localiser:
        by_node = self.method == "nodes" or (self.method == "auto" and isinstance(space, Grid))
        require(not (by_node and space.constrained), "this grid's variables share no nodes; localise by patches")
        return (LocalDomains if by_node else Patches)(space, positions, self.half_widths(space))

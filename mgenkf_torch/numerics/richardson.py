"""A grid's own error, by Richardson's extrapolation from a coarser one."""

from dataclasses import dataclass

from mgenkf_torch.numerics.space import Space


def grid_ratio(fine: Space, coarse: Space) -> float:
    return (fine.evolved / coarse.evolved) ** (1 / fine.dimensions)


@dataclass(frozen=True, kw_only=True)
class Richardson:
    safety: float = 1.25
    """Roache's factor, as the coarser run is seldom quite in the asymptotic range."""


def richardson_share(fine: Space, coarse: Space) -> float:
    """The fine grid's error over its difference from the coarse one, for a scheme of second order."""
    return Richardson().safety / (max(2.0, grid_ratio(fine, coarse)) ** 2 - 1)

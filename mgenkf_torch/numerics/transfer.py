"""Moving flat fields between nested grids."""

import numpy as np

from mgenkf_torch.errors import require
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.interpolation import interpolation


class Transfer:
    """`restrict` (Π_C) keeps the shared nodes; `prolong` (Π_F) interpolates by cubics."""

    def __init__(self, fine: Grid, coarse: Grid) -> None:
        require(
            (fine.periodic, fine.variables) == (coarse.periodic, coarse.variables)
            and np.allclose(fine.domain, coarse.domain, rtol=1e-12, atol=1e-12 * fine.lengths.max()),
            f"{fine} and {coarse} do not nest; give them the same domain, periodicity and variables",
        )
        require(
            all(many % few == 0 for many, few in zip(fine.cells, coarse.cells, strict=True)),
            f"grids of {list(fine.cells)} and {list(coarse.cells)} cells do not nest; "
            "make the fine count a multiple of the coarse one",
        )
        self.restrict = interpolation(fine, coarse.coordinates, coarse.entry_variables)
        self.prolong = interpolation(coarse, fine.coordinates, fine.entry_variables)

"""Random fields on a state space."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import constant
from mgenkf_torch.errors import require_each, require_non_negative, require_positive
from mgenkf_torch.numerics.interpolation import SeparableMap, SparseMap, Stencils, lattice_stencils
from mgenkf_torch.numerics.space import LinearMap, Space
from mgenkf_torch.randomness import Stream

# Bumps per correlation length, and how many on either side reach a position.
_ROUGH, _PRECISE = (1.0, 3), (1.5, 5)


def _bumps(
    positions: np.ndarray, start: float, span: float, wraps: bool, length: float, density: float, reach: int
) -> tuple[int, Stencils]:
    """Gaussian bumps, weighted for unit variance: their count, and those near each position."""
    gaps = math.ceil(density * span / length)
    places = (positions - start) * (gaps / span)
    nearby = np.floor(places).astype(np.int64)[:, None] + np.arange(1 - reach, 1 + reach)
    weights = np.exp(-np.square((places[:, None] - nearby) * span / gaps / length))
    nearby = nearby % gaps if wraps else nearby + reach
    # Round a short period a bump is met more than once.
    variance = np.einsum("pa,pb,pab->p", weights, weights, nearby[:, :, None] == nearby[:, None])
    return gaps if wraps else gaps + 2 * reach + 1, (nearby, weights / np.sqrt(variance)[:, None])


class FieldNoise:
    """Draws of standard deviation `std`, one or one per variable, with the correlation exp(-r²/2 `length`²), or none.

    On a flow that is their size once the draw has been made divergence-free. The correlation holds to about 0.01,
    which serves for noise. A prior must be `precise`, as readings leave only the small part that this would spoil.
    """

    def __init__(
        self, space: Space, length: float | None = None, std: Any = 1.0, name: str = "std", precise: bool = False
    ) -> None:
        require_each(require_non_negative, name, std)
        stds = np.nan_to_num(space.one_per_variable(name, std))
        self.active, free = bool(stds.any()), space.perturbable()
        gain = math.sqrt(space.dimensions / (space.dimensions - 1)) if space.constrained else 1.0
        uniform = free.all() and np.ptp(stds) == 0
        self._weights = constant(stds[:1] * gain if uniform else free * gain * np.repeat(stds, space.sizes))
        self._space, self._counts = space, [space.size]
        self._maps: list[LinearMap] = []
        self._spacing = _PRECISE if precise else _ROUGH
        if length is not None:
            require_positive("the correlation length", length)
            # Finer bumps than the entries would only cost draws.
            length = max(length, space.cell_size / 2)
            parts = [self._smoothing(each.axes, each.places, length) for each in space.layout if not each.derived]
            self._counts, self._maps = [count for count, _ in parts], [smooth for _, smooth in parts]

    def _smoothing(
        self, axes: tuple[np.ndarray, ...], places: np.ndarray | None, length: float
    ) -> tuple[int, LinearMap]:
        space = self._space
        axes = axes or tuple(np.linspace(a, b, 4 + int(2 * (b - a) / length)) for a, b in space.domain)
        along = zip(axes, space.domain[:, 0], space.lengths, space.periodic, strict=True)
        counts, stencils = zip(*(_bumps(*each, length, *self._spacing) for each in along), strict=True)
        smooth = SeparableMap(counts, stencils)
        if places is None:
            return math.prod(counts), smooth
        sample = SparseMap(*lattice_stencils(axes, space.periodic, places), math.prod(map(len, axes)))
        return math.prod(counts), lambda draws: sample(smooth(draws))

    @property
    def draws(self) -> int:
        """How many independent numbers make one field."""
        return sum(self._counts)

    def __call__(self, stream: Stream, rows: int) -> Tensor:
        return self.shaped(stream.normal(rows, self.draws))

    def shaped(self, field: Tensor) -> Tensor:
        if self._maps:
            parts = [smooth(part) for smooth, part in zip(self._maps, field.split(self._counts, -1), strict=True)]
            field = torch.cat([*parts, field.new_zeros(*field.shape[:-1], self._space.size - self._space.evolved)], -1)
        return field * self._weights.like(field)

"""The analysis of θ: numbers and laws see every sensor, and a field only those near each place."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.update import Localiser, solve
from mgenkf_torch.priors.parameters import ParameterSpace


class ParameterUpdater:
    """For readings at `positions`. A field that varies along only some axes has no distance to them."""

    def __init__(self, space: ParameterSpace, localisation: Localisation | None, positions: np.ndarray) -> None:
        self.localisation, self.positions = localisation, positions
        placeless = space.count + sum(law.width for law in space.laws.values())
        self._parts: list[tuple[slice, Localiser | None]] = [(slice(placeless), None)] * bool(placeless)
        for name, own in space.spaces.items() if localisation else ():
            assert localisation is not None
            method = replace(localisation, method="patches" if own.dimensions > 1 else "auto")
            placed = own.dimensions == positions.shape[1]
            self._parts.append((space.blocks[name], method.localiser(own, positions) if placed else None))
        self.localised = any(localiser for _, localiser in self._parts)

    def __call__(
        self, theta: Tensor, analysis: Analysis, departures: Departures, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if not self.localised:
            return solve(analysis, departures, extra)(theta)
        parts = [solve(analysis, departures, extra, each)(theta[..., own].contiguous()) for own, each in self._parts]
        analysed, shifts = zip(*parts, strict=True)
        return torch.cat(analysed, -1), None if extra is None else torch.cat(shifts, -1)

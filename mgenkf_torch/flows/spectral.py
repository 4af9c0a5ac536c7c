"""Periodic flow by Fourier modes: a truth that shares no numerics with the finite differences."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import PerDevice
from mgenkf_torch.errors import require
from mgenkf_torch.flows.columns import signal_table
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.navier_stokes import FlowModel
from mgenkf_torch.flows.sides import AXES, BodyForce, Signal
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.model import Parameters, split_interval

_LARGEST_ADVECTION_NUMBER = 2.8
STEP_BESIDE_DIFFERENCES = 0.75
"""Its longest stable step, over that of `NavierStokes` on the same grid."""


class _Operators(NamedTuple):
    to_faces: Tensor
    """The phase shift from the cells' centres, `(component, *modes)`."""
    projector: Tensor
    """`(component, component, *modes)`, and zero on the modes that would alias."""
    from_products: Tensor
    """`(product, component, *modes)`."""
    forces: Tensor
    squared: Tensor


class SpectralFlow(FlowModel):
    """Pseudo-spectral, dealiased by the two-thirds rule, with fourth-order integrating-factor steps.

    The `StaggeredGrid` must be periodic and empty. Arguments as for `NavierStokes`.
    """

    def __init__(
        self,
        grid: StaggeredGrid,
        dt: float | None = None,
        *,
        viscosity: Signal,
        drag: Signal = 0.0,
        forces: Sequence[BodyForce] = (),
        shorten: bool = False,
    ) -> None:
        super().__init__(grid, dt, {"viscosity": viscosity, "drag": drag}, forces, shorten)
        require(
            all(grid.periodic) and not grid.bodies and grid.evolved == grid.size,
            "the spectral model has no boundaries, obstacles or pressure sensors; drop them, or use navier-stokes",
        )
        require(
            not any(isinstance(each, Prescribed) for each in (viscosity, drag)),
            "the spectral model's viscosity and drag cannot vary in time; give numbers or parameters",
        )
        self._kept_along_last = -(-grid.cells[-1] // 3)
        # The pressure absorbs the trace, so the last square is taken off the others and left out.
        self._products = list(itertools.combinations_with_replacement(range(grid.dimensions), 2))[:-1]
        self._operators = PerDevice(self._built)

    def _built(self, dtype: torch.dtype, device: torch.device) -> _Operators:
        grid = self.grid
        counts = [np.fft.fftfreq(n, 1 / n) for n in grid.cells[:-1]] + [np.arange(float(self._kept_along_last))]
        kept = functools.reduce(np.multiply.outer, [3 * np.abs(c) < n for c, n in zip(counts, grid.cells, strict=True)])
        wave = np.stack(np.meshgrid(*map(np.multiply, counts, 2 * np.pi / grid.lengths), indexing="ij"))
        squared = np.square(wave).sum(0)
        identity = np.eye(grid.dimensions).reshape(grid.dimensions, grid.dimensions, *[1] * grid.dimensions)
        projector = (identity - wave[:, None] * wave / np.where(squared > 0, squared, 1)) * kept
        to_faces = np.stack([np.exp(-0.5j * along * step) for along, step in zip(wave, grid.spacing, strict=True)])
        from_products = [
            -1j * (projector[:, a] * wave[b] + (a != b) * projector[:, b] * wave[a]) for a, b in self._products
        ]
        forces = np.zeros((len(self.forces), *wave.shape), complex)
        for modes, force, profile in zip(forces, self.forces, self._profiles, strict=True):
            axis, values = AXES.index(force.along), np.ones(grid.cells) if profile is None else profile
            modes[:] = (
                projector[:, axis]
                * np.fft.rfftn(values.reshape(grid.cells))[..., : self._kept_along_last]
                / to_faces[axis]
            )

        def placed(values: np.ndarray, kind: torch.dtype) -> Tensor:
            return torch.tensor(np.moveaxis(values, -1, -grid.dimensions), dtype=kind, device=device).contiguous()

        parts = [placed(part, dtype.to_complex()) for part in (to_faces, projector, np.stack(from_products), forces)]
        return _Operators._make([*parts, placed(squared, dtype)])

    def _modes(self, field: Tensor) -> Tensor:
        """The last axis is cut to the modes that are kept, and moved to the front: the rest is then contiguous."""
        dimensions = self.grid.dimensions
        kept = torch.fft.rfft(field)[..., : self._kept_along_last].movedim(-1, -dimensions).contiguous()
        return torch.fft.fftn(kept, dim=list(range(1 - dimensions, 0)))

    def _field(self, modes: Tensor) -> Tensor:
        dimensions = self.grid.dimensions
        kept = torch.fft.ifftn(modes, dim=list(range(1 - dimensions, 0))).movedim(-dimensions, -1)
        return torch.fft.irfft(kept, self.grid.cells[-1])

    def _rate(self, modes: Tensor, forcing: Tensor, operators: _Operators) -> Tensor:
        velocity = self._field(modes).unbind(1)
        last = velocity[-1].square()
        for (a, b), weights in zip(self._products, operators.from_products, strict=True):
            product = velocity[a] * velocity[b] - last if a == b else velocity[a] * velocity[b]
            forcing = torch.addcmul(forcing, weights, self._modes(product).unsqueeze(1))
        return forcing

    def _stepped(self, parameters: Parameters, state: Tensor, start: Any, duration: float, longest: float) -> Tensor:
        steps, dt = split_interval(duration, longest, start)
        grid, operators = self.grid, self._operators.like(state)
        signals = [self.coefficients["viscosity"], self.coefficients.get("drag", 0.0), *self._amplitudes]
        table = signal_table(signals, parameters, start, np.arange(2 * steps + 1) * (dt / 2), state)
        viscosity, drag = table[:, 0, :2].T.reshape(2, -1, 1, *[1] * grid.dimensions)
        decay = torch.exp((viscosity * operators.squared + drag) * (-dt / 2)).to(operators.to_faces)
        amplitudes = table[..., 2:].to(decay)
        forcing = functools.lru_cache(2)(lambda half: torch.tensordot(amplitudes[:, half], operators.forces, 1))

        def rate(modes: Tensor, half: int) -> Tensor:
            return self._rate(modes, forcing(min(half, table.shape[1] - 1)), operators)

        modes = self._modes(state.reshape(-1, grid.dimensions, *grid.cells)) / operators.to_faces
        modes = (operators.projector * modes.unsqueeze(1)).sum(2)
        for step in range(steps):
            first, halfway = decay * rate(modes, 2 * step), decay * modes
            second = rate(halfway.add(first, alpha=dt / 2), 2 * step + 1)
            third = rate(halfway.add(second, alpha=dt / 2), 2 * step + 1)
            fourth = rate(decay * halfway.add(third, alpha=dt), 2 * step + 2)
            modes = (decay * halfway.add(first.add(second + third, alpha=2), alpha=dt / 6)).add(fourth, alpha=dt / 6)
        return self._field(modes * operators.to_faces).reshape(state.shape)

    def _check_step(self, state: Tensor, viscosity: float) -> None:
        fastest = 2 * np.pi / 3 * self._crossing_rate(state)
        self._require_step_below(_LARGEST_ADVECTION_NUMBER / (fastest or 1e-300), "at the first state's speed")

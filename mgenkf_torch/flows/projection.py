"""The projection on divergence-free fields that respect walls and solids, in torch."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from mgenkf_torch.devices import PerDevice, constant, ieee_float32, indices_on_device
from mgenkf_torch.errors import require
from mgenkf_torch.flows.faces import Faces
from mgenkf_torch.numerics.grid import UniformSpace

_NUMBERS_AT_ONCE = 1 << 22
MOST_RIM_FACES = 10_000


def laplacian_eigenvalues(cells: int, spacing: float, wraps: bool) -> np.ndarray:
    """Of minus the second difference, for Fourier modes, or for cosines between walls."""
    return (2 / spacing * np.sin(np.pi * np.arange(cells) / (cells if wraps else 2 * cells))) ** 2


def sum_of_slopes(changes: Sequence[Tensor], spacing: Sequence[float]) -> Tensor:
    """The `changes` along each axis are used up."""
    total = changes[0].div_(spacing[0])
    for change, step in zip(changes[1:], spacing[1:], strict=True):
        total.add_(change, alpha=1 / step)
    return total


class Projection:
    """Acts on flat velocities `(..., entry)`.

    Fourier and cosine transforms solve for the pressure in the empty box. Solids add one dense solve for
    the forces that hold their rim at rest (a capacitance matrix), so the result is exact with them too.
    """

    def __init__(self, grid: UniformSpace, faces: Faces) -> None:
        require(
            len(faces.rim) <= MOST_RIM_FACES,
            f"the obstacles' surfaces have {len(faces.rim):,} faces and the direct pressure solve takes "
            f"{MOST_RIM_FACES:,}; coarsen the grid, or use fewer or smaller obstacles",
        )
        self._grid, self._faces = grid, faces
        self._shapes = [variable.shape for variable in grid.layout[: grid.dimensions]]
        self._periodic_axes = [axis - grid.dimensions for axis, wraps in enumerate(grid.periodic) if wraps]
        self._cosines = {
            axis - grid.dimensions: constant(scipy.fft.dct(np.eye(cells), norm="ortho", axis=0))
            for axis, cells in enumerate(grid.cells)
            if not grid.periodic[axis]
        }
        self._inverse = PerDevice(self._inverse_eigenvalues)
        self._closed, self._rim = indices_on_device(faces.closed), indices_on_device(faces.rim)
        self._open = indices_on_device(np.concatenate([faces.inflow.entries, faces.outflow.entries]))
        self._outward = constant(np.concatenate([faces.inflow.outward, faces.outflow.outward]))
        self._outlet = indices_on_device(faces.outflow.entries)
        self._outlet_shares = constant(np.sign(faces.outflow.outward) / np.abs(faces.outflow.outward).sum())
        self._capacitance = PerDevice(lambda dtype, device: self.capacitance.to(device, dtype))

    def _inverse_eigenvalues(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        grid = self._grid
        along = list(map(laplacian_eigenvalues, grid.cells, grid.spacing, grid.periodic))
        for axis in self._periodic_axes[-1:]:
            along[axis] = along[axis][: grid.cells[axis] // 2 + 1]
        total = functools.reduce(np.add.outer, along)
        total.flat[0] = np.inf
        return torch.tensor(-1 / total, dtype=dtype, device=device)

    def divergence(self, velocity: Tensor) -> Tensor:
        """`(..., *cells)`."""
        grid, changes = self._grid, []
        parts = velocity.split_with_sizes([math.prod(shape) for shape in self._shapes], -1)
        for axis, (part, shape) in enumerate(zip(parts, self._shapes, strict=True), -grid.dimensions):
            part = part.unflatten(-1, shape)
            changes.append(part.roll(-1, axis) - part if grid.periodic[axis] else part.diff(dim=axis))
        return sum_of_slopes(changes, grid.spacing)

    def gradient(self, potential: Tensor) -> Tensor:
        """Zero on the box's sides."""
        grid, parts = self._grid, []
        for axis in range(-grid.dimensions, 0):
            if grid.periodic[axis]:
                change = potential - potential.roll(1, axis)
            else:
                change = torch.nn.functional.pad(potential.diff(dim=axis), [0, 0] * (-axis - 1) + [1, 1])
            parts.append(change.div_(grid.spacing[axis]).flatten(-grid.dimensions))
        return torch.cat(parts, -1)

    def _solved(self, source: Tensor) -> Tensor:
        for axis, cosines in self._cosines.items():
            source = (source.movedim(axis, -1) @ cosines.like(source).T).movedim(-1, axis)
        if axes := self._periodic_axes:
            modes = torch.fft.rfftn(source, dim=axes) * self._inverse.like(source)
            source = torch.fft.irfftn(modes, [source.shape[axis] for axis in axes], dim=axes)
        else:
            source = source * self._inverse.like(source)
        for axis, cosines in self._cosines.items():
            source = (source.movedim(axis, -1) @ cosines.like(source)).movedim(-1, axis)
        return source

    @functools.cached_property
    def capacitance(self) -> Tensor:
        """From the potential's gradient on the rim to the velocities there that the projection takes to zero."""
        grid, rim = self._grid, self._faces.rim
        low, high = map(torch.from_numpy, self._faces.cells_beside(rim))
        inverse_spacing = torch.from_numpy(1 / np.array(grid.spacing)[self._faces.components(rim)])
        response, cells = torch.eye(len(rim), dtype=torch.float64), math.prod(grid.cells)
        for rows in torch.arange(len(rim)).split(max(1, _NUMBERS_AT_ONCE // cells)) if len(rim) else ():
            source, own = response.new_zeros(len(rows), cells), torch.arange(len(rows))
            source[own, low[rows]], source[own, high[rows]] = inverse_spacing[rows], -inverse_spacing[rows]
            potential = self._solved(source.unflatten(-1, grid.cells)).flatten(1)
            response[rows] -= (potential[:, high] - potential[:, low]) * inverse_spacing
        # The pressure inside a solid is arbitrary, which makes the response singular.
        return torch.linalg.pinv(response, rtol=1e-9, hermitian=True)

    def _bounded(self, velocity: Tensor) -> Tensor:
        """Zero in walls and solids, and with as much leaving as entering."""
        if len(self._faces.closed):
            velocity = velocity.index_fill(-1, self._closed.like(velocity), 0)
        if len(self._faces.outflow.entries):
            surplus = (velocity[..., self._open.like(velocity)] @ self._outward.like(velocity)).unsqueeze(-1)
            velocity = velocity.index_add(-1, self._outlet.like(velocity), -surplus * self._outlet_shares.like(surplus))
        return velocity

    @ieee_float32()
    def with_potential(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """The projected velocity, and the potential whose gradient was taken from it."""
        velocity = self._bounded(velocity)
        potential = self._solved(self.divergence(velocity))
        if not len(self._faces.rim):
            return velocity - self.gradient(potential), potential
        rim = self._rim.like(velocity)
        held = self.gradient(potential)[..., rim] @ self._capacitance.like(velocity)
        potential = self._solved(self.divergence(velocity.index_copy(-1, rim, held)))
        return (velocity - self.gradient(potential)).index_fill(-1, self._closed.like(velocity), 0), potential

    def __call__(self, velocity: Tensor) -> Tensor:
        return self.with_potential(velocity)[0]

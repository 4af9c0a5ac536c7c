"""Which cell of a stored grid or mesh lies under each pixel of a picture."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial import cKDTree

BLANK = -1
_NEIGHBOURS, _DIRECTIONS = 48, 64


@dataclass(frozen=True)
class Cut:
    """The plane at `place` along the axis `normal`. By default, the whole of a plane domain."""

    normal: int = 2
    place: float | None = None

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


def space_axes(field: xr.DataArray) -> tuple[str, ...]:
    return tuple(axis for axis in map(str, field.dims) if axis.endswith(("_coarse", "_fine")))


def cells_of(dataset: xr.Dataset, field: xr.DataArray) -> "Lattice | Scattered":
    axes = space_axes(field)
    kind, _, level = axes[0].partition("_")
    return Scattered(dataset, level) if kind == "cell" else Lattice([dataset[axis].values for axis in axes])


def edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


class Lattice:
    def __init__(self, axes: list[np.ndarray]) -> None:
        self._axes = axes
        self.bounds = np.array([edges(axis)[[0, -1]] for axis in axes[:3]])
        self.counts = np.array([len(axis) for axis in axes[:3]])

    @property
    def line(self) -> np.ndarray:
        return self._axes[0]

    def under(self, cut: Cut, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Flat indices, `(up, across)`. A fourth axis is cut in its middle."""
        places: dict[int, Any] = {cut.axes[0]: across, cut.axes[1]: up[:, None], cut.normal: cut.place}
        indices = [
            np.searchsorted(edges(axis)[1:-1], places[number]) if number < 3 else len(axis) // 2
            for number, axis in enumerate(self._axes)
        ]
        return np.ravel_multi_index(np.broadcast_arrays(*indices), [len(axis) for axis in self._axes])


class Scattered:
    def __init__(self, dataset: xr.Dataset, level: str) -> None:
        self._centres, self._corners = dataset[f"position_{level}"].values[:, :3], None
        self._vertices = self._centres
        if f"corners_{level}" in dataset:
            self._vertices = dataset[f"vertices_{level}"].values[:, :3]
            self._corners = dataset[f"corners_{level}"].values
        self.bounds = np.stack([self._vertices.min(0), self._vertices.max(0)], -1).astype(float)
        self.counts = np.full(len(self.bounds), len(self._centres) ** (1 / len(self.bounds)))
        if self._corners is None:
            lengths = np.ptp(self.bounds, axis=1)
            self.bounds += np.outer(np.where(lengths > 0, lengths, lengths.max()) / self.counts / 2, [-1, 1])

    @property
    def line(self) -> np.ndarray:
        return self._centres[:, 0]

    def under(self, cut: Cut, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        """The cells' numbers, `(up, across)`, or `BLANK`."""
        if self._corners is None:
            return self._nearest(cut, across, up)
        numbers, polygons = self._polygons(cut, self._corners)
        pixels = (polygons - [across[0], up[0]]) / [across[1] - across[0], up[1] - up[0]]
        image = Image.new("I", (len(across), len(up)), BLANK)
        pen = ImageDraw.Draw(image)
        for number, polygon in zip(numbers.tolist(), pixels.round(), strict=True):
            pen.polygon(polygon.ravel().tolist(), fill=number)
        return np.asarray(image)

    def _polygons(self, cut: Cut, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if cut.place is None:
            points = self._vertices[corners]
            order = np.arctan2(*(points - self._centres[:, None]).T).T.argsort(1)
            return np.arange(len(points)), np.take_along_axis(points, order[..., None], 1)
        place = np.clip(cut.place, self._centres[:, cut.normal].min(), self._centres[:, cut.normal].max())
        above = (self._vertices[:, cut.normal] > place)[corners]
        numbers = np.flatnonzero(above.any(1) & ~above.all(1))
        points, heights = self._vertices[corners[numbers]][..., cut.axes], self._vertices[corners[numbers], cut.normal]
        # The section of a convex cell is the hull of where the lines between its corners cross the plane.
        one, other = np.array(list(itertools.combinations(range(corners.shape[1]), 2))).T
        crosses = above[numbers][:, one] != above[numbers][:, other]
        shares = (place - heights[:, one]) / np.where(crosses, heights[:, other] - heights[:, one], 1)
        crossings = points[:, one] + shares[..., None] * (points[:, other] - points[:, one])
        angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
        furthest = [np.where(crosses, crossings @ [np.cos(each), np.sin(each)], -np.inf).argmax(1) for each in angles]
        return numbers, np.take_along_axis(crossings, np.stack(furthest, 1)[..., None], 1)

    def _reach(self, tree: cKDTree, numbers: np.ndarray) -> np.ndarray:
        """Half the diagonal of these cells, from the nearest neighbour in each of its directions."""
        distances, nearby = tree.query(self._centres[numbers], range(2, min(_NEIGHBOURS, tree.n) + 1))
        offsets, rows = self._centres[nearby] - self._centres[numbers, None], np.arange(len(numbers))
        squares = np.zeros(len(numbers))
        for _ in range(tree.m):
            lengths = np.linalg.norm(offsets, axis=-1)
            turned = lengths > 0.7 * distances
            first = np.where(turned.any(1), turned.argmax(1), -1)
            squares += distances[rows, first] ** 2
            direction = offsets[rows, first] / np.maximum(lengths[rows, first], 1e-300)[:, None]
            offsets = offsets - (offsets @ direction[..., None]) * direction[:, None]
        return np.sqrt(squares) / 2

    def _nearest(self, cut: Cut, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Without the cells' shapes, a gap between centres is left blank if it is much wider than the cells by it."""
        points = np.stack(np.meshgrid(across, up), -1)
        points = points if cut.place is None else np.insert(points, cut.normal, cut.place, -1)
        # Sliding to the midpoint keeps queries far outside the mesh quick.
        tree = cKDTree(self._centres, balanced_tree=False, compact_nodes=False)
        distances, numbers = tree.query(points)
        seen, reach = np.unique(numbers), np.zeros(tree.n)
        reach[seen] = self._reach(tree, seen)
        around = tree.query(self._centres[seen], min(3**tree.m, tree.n))[1]
        reach[seen] = reach[around].max(1)
        gaps = ndimage.binary_propagation(distances > 2.5 * reach[numbers], mask=distances > 1.05 * reach[numbers])
        return np.where(gaps, BLANK, numbers)

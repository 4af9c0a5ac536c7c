"""The geometry of an OpenFOAM mesh, from its `polyMesh` folder."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mgenkf_torch.external.foam.dictionary import FoamFile, FoamFileError

# In cells, by whether the mesh is a plane. Beyond that the factors take too much memory, and iterations stand in.
_MOST_FACTORED = {True: 500_000, False: 20_000}
_DIVERGENCE_LEFT = 1e-4


@dataclass(frozen=True)
class Faces:
    """The inner faces: the cells on either side, the area vector, and the owner's weight in an interpolation."""

    owner: np.ndarray
    neighbour: np.ndarray
    areas: np.ndarray
    weights: np.ndarray
    conductances: np.ndarray

    def save(self, path: Path) -> None:
        np.savez(path, **vars(self))

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def load(path: Path) -> "Faces":
        with np.load(path) as arrays:
            return Faces(**arrays)

    @functools.cached_property
    def _projection(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy import sparse
        from scipy.sparse import linalg

        count, places = len(self.owner), np.r_[self.owner, self.neighbour]
        divergence = sparse.csr_array((np.repeat([1.0, -1.0], count), (places, np.tile(np.arange(count), 2))))
        gradient = (divergence * self.conductances).T.tocsr()
        laplacian = divergence @ gradient
        diagonal = np.maximum(laplacian.diagonal(), 1e-300)
        # The level of the potential is free, and this fixes it.
        laplacian = laplacian + sparse.diags_array(1e-12 * diagonal)
        if len(diagonal) <= _MOST_FACTORED[count <= 2 * len(diagonal)]:
            solve = linalg.splu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
            return lambda flux: flux - gradient @ solve(divergence @ flux)
        options = {"rtol": _DIVERGENCE_LEFT, "M": sparse.diags_array(1 / diagonal)}
        return lambda flux: flux - gradient @ linalg.cg(laplacian, divergence @ flux, **options)[0]

    def solenoidal_flux(self, velocity: np.ndarray) -> np.ndarray:
        """The flux nearest to that of `velocity` which fills or drains no cell, and crosses no boundary."""
        shares = self.weights[:, None]
        on_faces = shares * velocity[self.owner] + (1 - shares) * velocity[self.neighbour]
        return self._projection((on_faces * self.areas).sum(1))


@dataclass(frozen=True)
class PolyMesh:
    centres: np.ndarray
    volumes: np.ndarray
    boxes: np.ndarray
    """Around each cell, `(cell, axis, 2)`."""
    faces: Faces
    patch_cells: dict[str, np.ndarray]
    moving_axes: list[int]
    """Those along which the solver has a velocity: all that no empty patch faces."""
    points: np.ndarray
    corners: np.ndarray
    """Each cell's points, `(cell, corner)`. One with fewer than the most repeats its last."""


def _corners(file: FoamFile) -> tuple[np.ndarray, np.ndarray]:
    """Where each face's corners begin, with the end of the last; and the corners."""
    if file.word("FoamFile", "class") == "faceCompactList":
        return file.next_list("label")[:, 0], file.next_list("label")[:, 0]
    numbers = file.numbers(file.place, len(file.content), np.int64)
    listed, place, heads = numbers.tolist(), 1, []
    while place < len(listed) and listed[place] >= 3:
        heads.append(place)
        place += 1 + listed[place]
    if place != len(listed) or len(heads) != listed[0]:
        raise file.fault("the list of faces is cut short or malformed")
    return np.r_[0, numbers[heads].cumsum()], np.delete(numbers, [0, *heads])


def _patch_names(file: FoamFile) -> list[str]:
    while (token := file.next_token()) and token.text != b"(":
        pass
    file.read_entries(file.root, b")")
    return [name for name in file.root.entries or () if name != "FoamFile"]


def _sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(groups, column) for column in values.T], -1)


def _face_geometry(corners: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and area vectors, from triangles about the corners' mean."""
    counts = np.diff(starts)
    face, following = np.repeat(np.arange(len(counts)), counts), np.arange(1, len(corners) + 1)
    following[starts[1:] - 1] = starts[:-1]
    middle, after = (_sums(corners, face) / counts[:, None])[face], corners[following]
    triangles = np.cross(after - corners, middle - corners) / 2
    sizes = np.linalg.norm(triangles, axis=1, keepdims=True) + 1e-300
    return _sums(sizes * (corners + after + middle) / 3, face) / _sums(sizes, face), _sums(triangles, face)


def _cell_corners(cells: np.ndarray, sides: np.ndarray, starts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    from scipy import sparse

    on_faces = sparse.csr_array((np.ones(len(labels), bool), labels, starts))
    on_cells = sparse.csr_array((np.ones(len(cells), bool), (cells, sides))) @ on_faces
    first, after = on_cells.indptr[:-1, None], on_cells.indptr[1:, None]
    return on_cells.indices[np.minimum(first + np.arange((after - first).max()), after - 1)]


def read_mesh(folder: Path) -> PolyMesh:
    def opened(name: str) -> FoamFile:
        return FoamFile.read(folder / name, body=False)

    points, (starts, labels) = opened("points").next_list("vector"), _corners(opened("faces"))
    owner, neighbour = (opened(name).next_list("label")[:, 0] for name in ("owner", "neighbour"))
    if len(owner) != len(starts) - 1 or len(neighbour) > len(owner) or labels.max(initial=0) >= len(points):
        raise FoamFileError(f"the files of {folder} do not belong to one mesh")
    corners, inner = points[labels], len(neighbour)
    middles, areas = _face_geometry(corners, starts)
    # Each cell is made of pyramids on its faces.
    cells, sides = np.r_[owner, neighbour], np.r_[np.arange(len(owner)), np.arange(inner)]
    apex = (_sums(middles[sides], cells) / np.bincount(cells)[:, None])[cells]
    pyramids = (np.r_[areas, -areas[:inner]] * (middles[sides] - apex)).sum(1, keepdims=True) / 3
    volumes = _sums(pyramids, cells)
    centres = _sums(pyramids * (0.75 * middles[sides] + 0.25 * apex), cells) / volumes
    boxes = np.stack([centres, centres], -1)
    for end, extreme in enumerate((np.minimum, np.maximum)):
        extreme.at(boxes[..., end], cells, extreme.reduceat(corners, starts[:-1])[sides])
    own, other = (
        np.abs((areas[:inner] * (middles[:inner] - centres[each])).sum(1)) for each in (owner[:inner], neighbour)
    )
    conductances = (areas[:inner] ** 2).sum(1) / (own + other)
    boundary, patch_cells, empty = opened("boundary"), {}, np.zeros(3)
    for name in _patch_names(boundary):
        first, count = (int(boundary.word(name, key) or 0) for key in ("startFace", "nFaces"))
        patch_cells[name] = owner[first : first + count]
        empty += np.abs(areas[first : first + count]).sum(0) * (boundary.word(name, "type") == "empty")
    moving = np.flatnonzero(empty <= 1e-6 * empty.max() + 1e-12 * np.abs(areas).sum()).tolist()
    faces = Faces(owner[:inner], neighbour, areas[:inner], other / (own + other), conductances)
    cell_corners = _cell_corners(cells, sides, starts, labels)
    return PolyMesh(centres, volumes[:, 0], boxes, faces, patch_cells, moving, points, cell_corners)


def coarsen_blocks(file: FoamFile, factor: float) -> None:
    """Divides the cell counts of a `blockMeshDict`. Counts that were equal stay so, and the blocks still match."""
    entry = file.find("blocks")
    words = entry.words if entry else []
    text = " ".join(words)
    pattern = r"(\bhex \( [^()]* \) (?:[^\s()]+ )?\( )(\d+ \d+ \d+)( \))"
    if entry is None or not 0 < len(re.findall(pattern, text)) == words.count("hex"):
        raise FoamFileError(f"{file.name} does not give the cell counts of its blocks in numbers")

    def divided(found: re.Match[str]) -> str:
        return found[1] + " ".join(str(max(1, int(int(each) / factor + 0.5))) for each in found[2].split()) + found[3]

    file.set(["blocks"], re.sub(pattern, divided, text).encode())

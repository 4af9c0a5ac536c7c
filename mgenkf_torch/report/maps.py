"""Fields in a plane as filled cells: truth and estimate on one colour scale, beside their difference."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.cells import BLANK, Cut, Lattice, Scattered, cells_of, space_axes
from mgenkf_torch.report.panels import MapGrid, literal
from mgenkf_torch.report.sensor_marks import SensorMarks

_BLANK_COLOUR, _PIXELS = "0.8", 1000
# In inches. A taller figure would be too small on a printed page.
_TALLEST_FIGURE = 14
# Height over width. A domain beyond these is stretched.
_FLATTEST, _TALLEST = 1 / 12, 4.0


class Compared(NamedTuple):
    """One quantity. `variable` is what the sensors that read it call it."""

    title: str
    estimate: xr.DataArray
    truth: xr.DataArray | None = None
    std: xr.DataArray | None = None
    variable: str | None = None


class Plane:
    """A cut through the domain of `cells`, in which fields of any level become images of the same size."""

    def __init__(self, dataset: xr.Dataset, cells: Lattice | Scattered, cut: Cut) -> None:
        self._dataset, self.cut, self._under = dataset, cut, dict[tuple[str, ...], np.ndarray]()
        self.bounds = cells.bounds[cut.axes]
        width, height = np.ptp(self.bounds, axis=1)
        self.aspect = float(np.clip(height / width, _FLATTEST, _TALLEST))
        self.stretched = not np.isclose(self.aspect, height / width)
        counts = _PIXELS * np.array([1, self.aspect]) / max(1, 2.5 * self.aspect)
        self._pixels = [
            np.linspace(low, high, 2 * round(count) + 1)[1::2]
            for (low, high), count in zip(self.bounds, counts, strict=True)
        ]
        # The axes of a case's plane mesh keep the names that they have in the case.
        plane = next((each.attrs["plane"] for each in dataset.values() if "plane" in each.attrs), [np.nan] * 3)
        self.labels = np.array(list("xyz"))[np.isnan(plane)][cut.axes]

    def image(self, field: xr.DataArray) -> np.ndarray:
        """NaN outside the cells and in solids."""
        axes = space_axes(field)
        if axes not in self._under:
            self._under[axes] = cells_of(self._dataset, field).under(self.cut, *self._pixels)
        values = np.where(self._under[axes] == BLANK, np.nan, field.transpose(*axes).values.ravel()[self._under[axes]])
        if field.name != "solid" and "solid" in self._dataset and len(axes) > 1:
            values[self.image(self._dataset["solid"]) > 0] = np.nan
        return values.astype(np.float64)

    def draw(self, axes: Any, image: np.ndarray, **style: Any) -> Any:
        placed = {"origin": "lower", "extent": self.bounds.ravel(), "interpolation": "nearest", "aspect": "auto"}
        axes.set_facecolor(_BLANK_COLOUR)
        return axes.imshow(image, **placed, **style)


def _range(*images: np.ndarray) -> tuple[float, float]:
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _panels(plane: Plane, row: Compared) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """By title, each image with its colour scale."""
    images = {name: plane.image(field) for name in ("truth", "estimate") if (field := getattr(row, name)) is not None}
    lowest, highest = _range(*images.values())
    margin = 0 if highest > lowest else 1e-3 * abs(highest) or 1
    shared: dict[str, Any] = {"vmin": lowest - margin, "vmax": highest + margin}
    found = {name: (image, shared) for name, image in images.items()}
    if row.truth is not None:
        difference = images["estimate"] - images["truth"]
        limit = _range(np.abs(difference))[1] or 1.0
        found["estimate − truth"] = difference, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if row.std is not None:
        std = plane.image(row.std)
        found["its std"] = std, {"cmap": "Purples", "vmin": 0, "vmax": _range(std)[1] or 1.0}
    return found


def _figures_in(
    plane: Plane, rows: Sequence[Compared], marks: SensorMarks, shown: np.ndarray, title: str
) -> Iterator[Figure]:
    count = max(1 + 2 * (row.truth is not None) + (row.std is not None) for row in rows)
    columns = 1 if plane.aspect < 0.25 else 2 if count == 4 else count
    grid = MapGrid(columns, plane.aspect, first_has_bar=columns != 3)
    pages = math.ceil(len(rows) / max(1, _TALLEST_FIGURE // (grid.row_height * count / columns)))
    for numbers in np.array_split(np.arange(len(rows)), pages):
        figure, axes = grid.figure(len(numbers) * count)
        for panel in axes[::columns]:
            panel.set_ylabel(plane.labels[1])
        for panel in axes[-columns:]:
            panel.set_xlabel(plane.labels[0])
        for first, row in zip(range(0, len(axes), count), (rows[each] for each in numbers), strict=True):
            own = _panels(plane, row)
            for panel, (name, (image, style)) in zip(axes[first:], own.items(), strict=False):
                drawn = plane.draw(panel, image, **style)
                panel.set_title(f"{literal(row.title)}: {name}", fontsize=10, y=1)
                if name == "estimate":
                    marks.name(panel, shown, plane.cut, row.variable, grid.inches)
                else:
                    marks.mark(panel, shown, plane.cut)
                if name != "truth" or columns == 1:
                    grid.colour_bar(drawn)
            for unused in axes[first + len(own) : first + count]:
                unused.remove()
        figure.texts[0].set_text(title + marks.note(shown, plane.cut) + "; not to scale" * plane.stretched)
        yield figure


def map_figures(dataset: xr.Dataset, rows: Sequence[Compared], name: str, title: str) -> dict[str, Figure]:
    """Called `name`, `name_2` and so on: three dimensions take a few planes, and many rows a few figures in each."""
    cells = cells_of(dataset, rows[0].estimate)
    marks = SensorMarks(dataset, len(cells.bounds))
    figures = [
        figure
        for cut, shown in marks.cuts(cells)
        for figure in _figures_in(Plane(dataset, cells, cut), rows, marks, shown, title)
    ]
    return {name + f"_{number}" * (number > 1): figure for number, figure in enumerate(figures, 1)}

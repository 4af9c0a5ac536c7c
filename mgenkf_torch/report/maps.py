"""Fields in a plane as filled cells: truth and estimate on one colour scale, beside their difference."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mgenkf_torch.report.cells import BLANK, Cut, Lattice, Scattered, cells_of, space_axes
from mgenkf_torch.report.panels import literal
from mgenkf_torch.report.sensor_marks import SensorMarks

BLANK_COLOUR = "0.8"
_PIXELS, _WIDTH = 900, 11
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
        counts = (_PIXELS * np.array([1, self.aspect]) / max(1, self.aspect) ** 0.5 / max(1, 3 * self.aspect) ** 0.5).round()
        self._pixels = [np.linspace(*ends, 2 * int(count) + 1)[1::2] for ends, count in zip(self.bounds, counts, strict=True)]
        # The axes of a case's plane mesh keep the names that they have in the case.
        plane = next((each.attrs["plane"] for each in dataset.values() if "plane" in each.attrs), [np.nan] * 3)
        self._labels = np.array(list("xyz"))[np.isnan(plane)][cut.axes]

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
        drawn = axes.imshow(image, **placed, **style)
        axes.set(box_aspect=self.aspect, facecolor=BLANK_COLOUR, xlabel=self._labels[0], ylabel=self._labels[1])
        return drawn


def _range(*images: np.ndarray) -> tuple[float, float]:
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _scales(plane: Plane, row: Compared) -> list[tuple[dict[str, np.ndarray], dict[str, Any]]]:
    """The images by title, grouped by the colour scale that they share."""
    images = {name: plane.image(field) for name in ("truth", "estimate") if (field := getattr(row, name)) is not None}
    lowest, highest = _range(*images.values())
    margin = 0 if highest > lowest else 1e-3 * abs(highest) or 1
    scales = [(images, {"vmin": lowest - margin, "vmax": highest + margin})]
    if row.truth is not None:
        difference = images["estimate"] - images["truth"]
        limit = _range(np.abs(difference))[1] or 1.0
        scales.append(({"estimate − truth": difference}, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}))
    if row.std is not None:
        std = plane.image(row.std)
        scales.append(({"its std": std}, {"cmap": "Purples", "vmin": 0, "vmax": _range(std)[1] or 1.0}))
    return scales


class Maps:
    """Quantities that share a domain, and the planes in which to show them."""

    def __init__(self, dataset: xr.Dataset, rows: Sequence[Compared]) -> None:
        cells = cells_of(dataset, rows[0].estimate)
        self._rows, self._marks = rows, SensorMarks(dataset, len(cells.bounds))
        self._planes = [(Plane(dataset, cells, cut), shown) for cut, shown in self._marks.cuts(cells)]

    def figures(self, name: str, title: str) -> dict[str, Figure]:
        """One for each plane, called `name`, `name_2` and so on."""
        return {
            name + f"_{number}" * (number > 1): self._figure(plane, shown, title)
            for number, (plane, shown) in enumerate(self._planes, 1)
        }

    def _figure(self, plane: Plane, shown: np.ndarray, title: str) -> Figure:
        scales = [_scales(plane, row) for row in self._rows]
        count = max(sum(len(images) for images, _ in each) for each in scales)
        columns = 1 if plane.aspect < 0.25 else 2 if count == 4 else count
        rows = -(-count // columns)
        width = min(_WIDTH / columns - 1.15, 3.6 / plane.aspect)
        size = max(columns * (width + 1.15), 8), len(scales) * rows * (width * plane.aspect + 0.62) + 0.6
        figure = Figure(figsize=size, layout="constrained", dpi=110)
        grid = figure.subplots(len(scales) * rows, columns, squeeze=False)
        for row, own, block in zip(self._rows, scales, grid.reshape(len(scales), -1), strict=True):
            free = iter(block)
            for images, style in own:
                self._draw(plane, shown, row, dict(zip(images, free, strict=False)), images, style, width)
            for unused in free:
                unused.remove()
        for panel in grid[:-1].flat:
            panel.set_xlabel("")
        for panel in grid[:, 1:].flat:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        note = self._marks.note(shown, plane.cut) + "; not to scale" * plane.stretched
        figure.suptitle(title + note, fontsize=11, wrap=True)
        return figure

    def _draw(
        self,
        plane: Plane,
        shown: np.ndarray,
        row: Compared,
        panels: Mapping[str, Any],
        images: Mapping[str, np.ndarray],
        style: dict[str, Any],
        width: float,
    ) -> None:
        for name, panel in panels.items():
            drawn = plane.draw(panel, images[name], **style)
            panel.set_title(f"{literal(row.title)}: {name}", fontsize=10)
            panel.tick_params(labelsize=8)
            panel.locator_params(nbins=5)
            if name == "estimate":
                self._marks.name(panel, shown, plane.cut, row.variable, width * np.array([1, plane.aspect]))
            else:
                self._marks.mark(panel, shown, plane.cut)
            if name != "truth":
                bar = panel.figure.colorbar(drawn, cax=panel.inset_axes([1 + 0.08 / width, 0, 0.12 / width, 1]))
                bar.ax.tick_params(labelsize=8)
                bar.formatter.set_useOffset(False)
                bar.formatter.set_powerlimits((-3, 7))
                bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")

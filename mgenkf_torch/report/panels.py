"""What the figures share."""

from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

GREEK = {"alpha": "α", "gamma": "γ", "beta": "β", "kappa": "κ"}


def literal(name: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def dated(dataset: xr.Dataset) -> xr.Dataset:
    """With date-times on its time axes, in the origin's own zone, if the readings had them."""
    if "time_origin" not in dataset.attrs:
        return dataset
    origin = np.datetime64(datetime.fromisoformat(dataset.attrs["time_origin"]).replace(tzinfo=None), "us")
    axes = [name for name in dataset.dims if str(name).endswith("time")]
    return dataset.assign_coords(
        {name: origin + (1e6 * dataset[name].values).astype("timedelta64[us]") for name in axes}
    )


def when(time: Any) -> str:
    value = np.asarray(time)
    return str(value.astype("datetime64[s]")).replace("T", " ") if value.dtype.kind == "M" else f"t = {value:.10g}"


def panels(rows: int, columns: int = 1, width: float = 8, height: float = 2.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained", dpi=110)
    return figure, figure.subplots(rows, columns, squeeze=False)


class MapGrid:
    """Panels whose height is `aspect` times their width, each with room for a colour bar. Sizes are in inches.

    They are placed here, as matplotlib's own layout would take longer than the drawing.
    """

    _LEFT, _RIGHT, _ABOVE, _BELOW, _TITLE = 0.8, 1.05, 0.36, 0.3, 0.35

    def __init__(self, columns: int, aspect: float, first_has_bar: bool = True) -> None:
        self._gaps = np.array([self._RIGHT if first_has_bar else 0.3, *[self._RIGHT] * (columns - 1)])
        self.inches = min((11 - self._LEFT - self._gaps.sum()) / columns, 3.6 / aspect) * np.array([1, aspect])
        self.row_height = self.inches[1] + self._ABOVE + self._BELOW

    def figure(self, count: int) -> tuple[Figure, list[Any]]:
        (width, height), columns = self.inches, len(self._gaps)
        lefts = self._LEFT + np.r_[0, np.cumsum(width + self._gaps)]
        size = np.array([max(lefts[-1], 9), self._TITLE + -(-count // columns) * self.row_height + 0.2])
        figure = Figure(figsize=tuple(size), dpi=110)
        for row, column in (divmod(each, columns) for each in range(count)):
            left = (size[0] - lefts[-1]) / 2 + lefts[column]
            bottom = size[1] - self._TITLE - (row + 1) * self.row_height + self._BELOW
            axes = figure.add_axes(tuple(np.array([left, bottom, width, height]) / np.tile(size, 2)))
            axes.tick_params(labelsize=8, labelleft=column == 0)
            axes.locator_params(nbins=5)
        figure.suptitle("", y=1 - 0.1 / size[1], fontsize=11)
        return figure, figure.axes

    def colour_bar(self, drawn: Any) -> None:
        place = drawn.axes.inset_axes([1 + 0.08 / self.inches[0], 0, 0.12 / self.inches[0], 1])
        bar = drawn.axes.figure.colorbar(drawn, cax=place)
        bar.formatter.set_useOffset(False)
        bar.formatter.set_powerlimits((-3, 7))
        place.tick_params(labelsize=8)
        place.yaxis.get_offset_text().set(fontsize=8, ha="left")

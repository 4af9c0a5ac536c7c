"""Pictures of a flow: vorticity, its animation, energy spectra, and the correction's terms."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.space import lattice_points
from mgenkf_torch.report.cells import cells_of, edges
from mgenkf_torch.report.panels import GREEK, MapGrid, literal, panels, when
from mgenkf_torch.report.sensor_marks import SensorMarks

STATES = {"true_state": "truth", "fine_state": "fine run", "ensemble_mean": "ensemble mean"}
_MOST_FRAMES, _DIFFERENCE = 60, "estimate − truth"
_POINTS_PER_COARSE_CELL = {2: 4, 3: 1}


def _plane(field: xr.DataArray, height: float | None) -> xr.DataArray:
    return field.sel({axis: height for axis in field.dims if str(axis).startswith("z_")}, method="nearest", drop=True)


def vorticity(plane: xr.DataArray) -> xr.DataArray:
    """Its z component."""
    x, y = plane.dims[-2:]
    return plane.sel(variable="v", drop=True).differentiate(x) - plane.sel(variable="u", drop=True).differentiate(y)


def on_lattices(dataset: xr.Dataset) -> xr.Dataset:
    """With the states of a fine mesh on a lattice over the coarse grid, as the pictures of a flow need them."""
    if "cell_fine" not in dataset.dims:
        return dataset
    centres = dataset["position_fine"].values
    ratio = _POINTS_PER_COARSE_CELL[centres.shape[1]]
    axes = {}
    for axis in "xyz"[: centres.shape[1]]:
        coarse = dataset[f"{axis}_coarse"].values
        low, high = edges(coarse)[[0, -1]]
        axes[f"{axis}_fine"] = np.linspace(low, high, 2 * ratio * len(coarse) + 1)[1::2]
    nearby, weights = Mesh(centres).tame_stencils(lattice_points(list(axes.values())))
    states, shape = {}, [len(each) for each in axes.values()]
    for name in (name for name in ("true_state", "fine_state") if name in dataset):
        values = np.stack([(each[:, nearby] * weights).sum(-1) for each in dataset[name].values])
        states[name] = ["time", "variable", *axes], values.reshape(*values.shape[:2], *shape)
    return dataset.drop_dims("cell_fine").assign_coords(axes).assign(states).assign_attrs(fine_cells=len(centres))


class VorticityPicture:
    """Truth and estimate on one colour scale, their difference, and the members' spread.

    Without a truth, the fine run stands beside the ensemble's mean.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._times, cells = (
            dataset["time"].values,
            cells_of(dataset, dataset.get("fine_state", dataset["ensemble_mean"])),
        )
        self._marks = SensorMarks(dataset, len(cells.bounds))
        self._cut, self._shown = self._marks.cuts(cells, normals=(2,))[0]
        names = [name for name in STATES if name in dataset][:2]
        self._fields = {STATES[name]: vorticity(_plane(dataset[name], self._cut.place)) for name in names}
        if "true_state" in dataset:
            self._fields[_DIFFERENCE] = self._fields[STATES[names[1]]] - self._fields["truth"]
        self._fields["ensemble spread"] = spread = _plane(dataset["vorticity_spread"], self._cut.place)
        self._extent = cells.bounds[:2].ravel().tolist()
        aspect = (self._extent[3] - self._extent[2]) / (self._extent[1] - self._extent[0])
        count = len(self._fields)
        columns = 1 if aspect < 0.3 else 2 if count == 4 or aspect < 0.7 else count
        grid = MapGrid(columns, aspect)
        self.figure, axes = grid.figure(count)
        self._images = []
        for panel, (label, field) in zip(axes, self._fields.items(), strict=False):
            scaled_by = field if field is spread or label == _DIFFERENCE else next(iter(self._fields.values()))
            limit = float(np.nanpercentile(np.abs(scaled_by[len(self._times) // 2 :]), 99.3)) or 1.0
            scale = ("Purples", 0, limit) if field is spread else ("RdBu_r", -limit, limit)
            self._images.append(self._draw(panel, dataset, label, field, *scale))
            grid.colour_bar(self._images[-1])
            if label == STATES[names["true_state" in dataset]]:
                self._marks.name(panel, self._shown, self._cut, None, grid.inches)
            else:
                self._marks.mark(panel, self._shown, self._cut)
        self._title = self.figure.texts[0]
        self._note = self._marks.note(self._shown, self._cut)
        self.show(-1)

    def _draw(
        self, axes: Any, dataset: xr.Dataset, label: str, field: xr.DataArray, colours: str, *limits: float
    ) -> Any:
        placed = {"origin": "lower", "extent": self._extent}
        image = axes.imshow(field[-1].T, cmap=colours, vmin=limits[0], vmax=limits[1], **placed)
        if "solid" in dataset:
            solid = _plane(dataset["solid"], self._cut.place).values.T
            axes.imshow(np.ma.masked_equal(solid, 0), cmap="gray", vmin=0, vmax=3, interpolation="nearest", **placed)
        size = " × ".join(map(str, field.shape[1:]))
        if label == "fine run" and "fine_cells" in dataset.attrs:
            size = f"{dataset.attrs['fine_cells']:,} cells"
        axes.set_title(label if label in ("truth", _DIFFERENCE) else f"{label}, {size}", fontsize=10)
        return image

    def show(self, snapshot: int) -> None:
        for image, field in zip(self._images, self._fields.values(), strict=True):
            image.set_data(field.values[snapshot].T)
        self._title.set_text(f"Vorticity at {when(self._times[snapshot])}{self._note}")

    def save_animation(self, path: Path) -> None:
        """Only what changes is drawn again for each frame."""
        canvas, frames = FigureCanvasAgg(self.figure), []
        self.figure.set_dpi(80)
        panes = [image.axes for image in self._images]
        moving = [self._title, *(each for axes in panes for each in (*axes.images, *axes.lines, *axes.texts))]
        self._title.set_alpha(0)
        canvas.draw()
        self._title.set_alpha(1)
        still = canvas.copy_from_bbox(self.figure.bbox)
        for snapshot in np.arange(len(self._times))[:: -(-len(self._times) // _MOST_FRAMES)]:
            self.show(int(snapshot))
            canvas.restore_region(still)
            for artist in moving:
                self.figure.draw_artist(artist)
            frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        palette = frames[-1].quantize(128)
        first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
        first.save(path, save_all=True, append_images=others, duration=120, loop=0)


def energy_spectrum(state: xr.DataArray, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers and energy per unit wavenumber, averaged over time: in shells if `periodic`, else along x."""
    names = [name for name in state["variable"].values if name != "p"]
    velocity, axes = state.sel(variable=names).values, state.dims[2:] if periodic else state.dims[2:3]
    if not periodic:
        window = np.hanning(velocity.shape[2]).reshape(-1, *[1] * (velocity.ndim - 3))
        velocity = (velocity - velocity.mean(2, keepdims=True)) * window / np.sqrt(np.mean(window**2))
    along = tuple(range(1, 1 + len(axes)))
    power = sum((np.abs(np.fft.fftn(each, axes=along, norm="forward")) ** 2).sum(0) for each in velocity)
    power = np.reshape(power / (2 * len(velocity)), (*velocity.shape[2 : 2 + len(axes)], -1)).mean(-1)
    waves = [2 * np.pi * np.fft.fftfreq(state.sizes[axis], float(state[axis][1] - state[axis][0])) for axis in axes]
    width, highest = max(each[1] for each in waves), min(each.max() for each in waves)
    shells = np.sqrt(sum(each**2 for each in np.meshgrid(*waves, indexing="ij", sparse=True))) / width
    energy = np.bincount(shells.round().astype(np.int64).ravel(), power.ravel())[1 : int(highest / width + 0.5) + 1]
    return width * np.arange(1, len(energy) + 1), energy / width


def spectrum_figure(dataset: xr.Dataset) -> Figure:
    figure, ((axes,),) = panels(1, width=6.5, height=4.2)
    late = dataset.isel(time=slice(dataset.sizes["time"] // 2, None))
    periodic = bool(np.all(dataset.attrs["periodic"]))
    states = {label: late[name] for name, label in STATES.items() if name in late}
    if "true_state" in late:
        label = "fine run" if "fine run" in states else "ensemble mean"
        states[f"error of the {label}"] = states[label] - states["truth"]
    for label, state in states.items():
        wavenumbers, energy = energy_spectrum(state, periodic)
        style = {"truth": "k-", "fine run": "C1-", "ensemble mean": "C0-"}.get(label, "C3--")
        if (energy > 0).any():
            axes.loglog(wavenumbers, energy, style, label=label, linewidth=2.4 if label == "truth" else 1.3)
    axes.set(xlabel="wavenumber" + " along x" * (not periodic), ylabel="energy per unit wavenumber")
    axes.set_title("Energy spectra, second half of the run")
    if axes.lines:
        axes.legend()
    return figure


def terms_figure(dataset: xr.Dataset) -> Figure:
    figure, ((axes,),) = panels(1)
    for name in dataset["coefficient"].values.tolist():
        axes.plot(
            dataset["cycle_time"], dataset["psi_mean"].sel(coefficient=name), label=GREEK.get(name, literal(name))
        )
    axes.set(xlabel="time", ylabel="the correction's terms")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def forces_figure(dataset: xr.Dataset) -> Figure:
    names = dataset["force"].values.tolist()[:6]
    figure, axes = panels(len(names))
    for panel, name in zip(axes[:, 0], names, strict=True):
        for level, style in (("true", "k-"), ("fine", "C1-"), ("coarse", "C0-")):
            if f"force_{level}" in dataset:
                label = STATES.get(f"{level}_state", "ensemble mean")
                panel.plot(dataset["cycle_time"], dataset[f"force_{level}"].sel(force=name), style, lw=1, label=label)
        panel.set(xlabel="time", ylabel=name)
    axes[0, 0].legend()
    return figure

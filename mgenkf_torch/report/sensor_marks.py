"""A result's sensors, marked and named on its figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.report.cells import Cut, Lattice, Scattered
from mgenkf_torch.report.panels import literal

_FEW, _MOST_DOTS, _LONGEST_NAME, _MOST_CUTS, _FONT = 40, 1000, 24, 3, 7
_SIDES = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])


class SensorMarks:
    """Those with a place in a domain of so many `dimensions`. Earlier releases stored neither names nor variables."""

    def __init__(self, dataset: xr.Dataset, dimensions: int) -> None:
        places, names, variables, held = [np.zeros((0, dimensions))], list[str](), list[str](), list[bool]()
        for stem, axis in (("held", "held_sensor"), ("sensor", "sensor")):
            if f"{stem}_position" in dataset and dataset.sizes["dimension"] >= dimensions:
                count = dataset.sizes[axis]
                places.append(dataset[f"{stem}_position"].values[:, :dimensions])
                names += map(str, dataset.get(f"{stem}_name", dataset[axis]).values)
                variables += map(str, np.asarray(dataset.get(f"{stem}_variable", [""] * count)))
                held += [stem == "held"] * count
        known = np.isfinite(np.concatenate(places)).all(1)
        self.places, self._held = np.concatenate(places)[known], np.array(held, bool)[known]
        self._names, self._variables = np.array(names, str)[known], np.array(variables, str)[known]

    def cuts(self, cells: Lattice | Scattered, normals: tuple[int, ...] = (2, 1, 0)) -> list[tuple[Cut, np.ndarray]]:
        """A few wide planes that between them hold many sensors, each with those within half a cell of it."""
        if len(cells.bounds) < 3:
            return [(Cut(), np.ones(len(self.places), bool))]
        lengths, left, found = np.ptp(cells.bounds, axis=1), np.ones(len(self.places), bool), list[tuple[Cut, Any]]()
        slack = lengths / cells.counts / 2
        while left.any() and len(found) < _MOST_CUTS:
            offers = []
            for normal in normals:
                places = np.sort(self.places[left, normal])
                counts = places.searchsorted(places + slack[normal]) - places.searchsorted(places - slack[normal])
                best = places[counts == counts.max()]
                place = float(best[np.abs(best - cells.bounds[normal].mean()).argmin()])
                # A plane across those already chosen shows more that is new.
                alike = sum(each.normal == normal for each, _ in found)
                offers.append((counts.max() / lengths[normal] / (1 + 2 * alike), Cut(normal, place)))
            cut = max(offers, key=lambda offer: offer[0])[1]
            near = np.abs(self.places[:, cut.normal] - np.array(cut.place)) <= slack[cut.normal]
            found.append((cut, near))
            left &= ~near
        return found or [(Cut(2, float(cells.bounds[2].mean())), left)]

    def _labels(self, chosen: np.ndarray, points: np.ndarray, variable: str | None) -> Iterator[tuple[int, str]]:
        """One for each place, from the sensors there that read the variable, or else from all. One number will do."""
        _, firsts, groups = np.unique(points, axis=0, return_index=True, return_inverse=True)
        for first in np.sort(firsts)[:: -(-len(firsts) // _MOST_DOTS)]:
            here = chosen[groups.ravel() == groups.ravel()[first]]
            names = self._names[here[self._variables[here] == variable]].tolist() or self._names[here].tolist()
            stems = {name.rpartition(".")[0] for name in names}
            text = stems.pop() if len(names) > 1 and len(stems) == 1 and "" not in stems else ", ".join(names)
            text = names[0] if "".join(names).isdecimal() else text
            yield int(first), text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"

    def mark(self, axes: Any, shown: np.ndarray, cut: Cut | None, **style: Any) -> np.ndarray:
        """In the plane `cut`, or along the foot of a graph. Returns their points."""
        points = self.places[shown][:, cut.axes] if cut else np.insert(self.places[shown], 1, 0.03, 1)
        style |= {"transform": axes.transData if cut else axes.get_xaxis_transform(), "scalex": not cut}
        count = len(np.unique(points, axis=0))
        if cut and count > _MOST_DOTS:
            (left, bottom), (right, top) = points.min(0), points.max(0)
            axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "k--", lw=0.8)
            return points
        style |= {"markersize": 3 if count > _FEW else 5, "markeredgewidth": 0.6, "scaley": False}
        kinds = (False, "o", "black", "white", "sensors"), (True, "D", "white", "black", "held-out sensors")
        for held, shape, face, edge, label in kinds:
            if len(own := points[self._held[shown] == held]):
                axes.plot(*own.T, shape, markerfacecolor=face, markeredgecolor=edge, label=label, **style)
        return points

    def name(self, axes: Any, shown: np.ndarray, cut: Cut | None, variable: str | None, inches: Any) -> None:
        """Marks them too. A name is left out if it would cover another on a panel of about so many `inches`."""
        points = self.mark(axes, shown, cut)
        if not len(points):
            return
        limits = np.array([axes.get_xlim(), axes.get_ylim() if cut else (0, 1)])
        shares = (points - limits[:, 0]) / np.ptp(limits, axis=1)
        # Among many, names keep further apart, and so spread over the whole panel.
        apart, taken = 0.06 * (len(np.unique(points, axis=0)) > _FEW), np.zeros((0, 4))
        for row, text in self._labels(np.flatnonzero(shown), points, variable):
            half = np.array([0.65 * len(text) + 0.8, 1.6]) * _FONT / 144 / inches
            middles = shares[row] + _SIDES * half
            clear = (np.abs(middles[:, None] - taken[:, :2]) > half + taken[:, 2:] + apart).any(2).all(1)
            inside = (np.abs(middles - 0.5) + half < 0.505).all(1)
            for sides in _SIDES[clear & inside][:1]:
                taken = np.vstack([taken, np.r_[shares[row] + sides * half, half]])
                axes.annotate(
                    literal(text),
                    points[row],
                    3.5 * sides,
                    "data" if cut else axes.get_xaxis_transform(),
                    "offset points",
                    ha="left" if sides[0] > 0 else "right",
                    va="bottom" if sides[1] > 0 else "top",
                    fontsize=_FONT,
                    bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6},
                    in_layout=False,
                )

    def note(self, shown: np.ndarray, cut: Cut) -> str:
        """For a title: where the plane lies, and what the marks are."""
        count = int(shown.sum())
        where = "" if cut.place is None else f", in the plane {'xyz'[cut.normal]} = {cut.place:.4g}"
        if len(np.unique(self.places[shown][:, cut.axes], axis=0)) > _MOST_DOTS:
            return f"{where}; the sensors fill the dashed box"
        dots = "dots are sensors" if shown.all() else f"dots are the sensors in it, {count} of {len(shown)}"
        return where + f"; {dots}" * bool(count) + ", diamonds are held out" * bool(self._held[shown].any())

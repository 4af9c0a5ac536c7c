"""A side whose velocity was measured, such as the edge of a PIV window."""

import numpy as np

from mgenkf_torch.errors import require, require_kind
from mgenkf_torch.observations.measured import Observations

# Positions are often written to five digits. In spacings of the vectors:
_SLACK = 0.02


def _bridged(places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Gaps in each row are closed by straight lines, and its ends by the nearest value. An empty row stays so."""
    rows, known = rows.copy(), ~np.isnan(rows)
    for row in np.flatnonzero(known.any(1) & ~known.all(1)):
        rows[row] = np.interp(places, places[known[row]], rows[row, known[row]])
    return rows


class MeasuredEdge:
    """A side of a 2D flow that takes u and v from `frames`, whose sensors lie in rows and columns.

    The velocity is interpolated linearly in space and time, also across invalid vectors. A single frame is steady.
    If the flow has no `Outflow`, all measured sides are shifted alike so that as much leaves as enters.
    """

    def __init__(self, frames: Observations) -> None:
        require_kind("frames", frames, Observations, "read_observations(folder, ...)")
        self._points, self._components = frames.sensors.positions, frames.sensors.variables.astype(str)
        require(
            self._points.shape[1] == 2 and all(self._reading(component).any() for component in (0, 1)),
            "a measured side needs readings of u and v at positions x and y; give PIV frames, and for stereo "
            "frames set axes to [x, y]",
        )
        self.times, self._values = frames.times, frames.values

    def _reading(self, component: int) -> np.ndarray:
        return np.isin(self._components, (str(component), "uv"[component]))

    def along(self, name: str, axis: int, level: float, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors' places on the side at `level` across `axis`, and there `(component, time, place)`."""
        levels, places = (np.unique(self._points[:, each]) for each in (axis, 1 - axis))
        for known, wanted in ((levels, [level]), (places, span)):
            slack = _SLACK * np.ptp(known) / len(known)
            require(
                known[0] - slack <= min(wanted) and max(wanted) <= known[-1] + slack,
                f"the {name} side lies outside the frames, whose valid vectors span "
                f"{np.c_[self._points.min(0), self._points.max(0)].round(12).tolist()}; "
                "shrink the domain, and give it in the frames' unit (metres for PIV files)",
            )
        first, last = np.searchsorted(places, span[0], "right") - 1, np.searchsorted(places, span[1])
        places = places[max(first, 0) : last + 1]
        shares = 1 - np.abs(np.arange(len(levels)) - np.interp(level, levels, np.arange(len(levels))))
        rows = np.flatnonzero(shares > _SLACK)
        lines = [[self._line(name, axis, levels[row], places, component) for component in (0, 1)] for row in rows]
        return places, np.average(lines, 0, shares[rows])

    def _line(self, name: str, axis: int, level: float, places: np.ndarray, component: int) -> np.ndarray:
        along = self._points[:, 1 - axis]
        own = self._reading(component) & (self._points[:, axis] == level) & np.isin(along, places)
        line = np.full((len(self.times), len(places)), np.nan)
        line[:, np.searchsorted(places, along[own])] = self._values[:, own]
        require(
            np.isnan(line).mean() <= 0.5,
            f"{np.isnan(line).mean():.0%} of the vectors along the {name} side are invalid or absent; "
            "move the side into the measured flow, whose vectors must lie in rows and columns, or make it a wall",
        )
        return _bridged(self.times, _bridged(places, line).T).T

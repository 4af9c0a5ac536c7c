"""Says so when a filter no longer follows its observations."""

import numpy as np
from scipy.ndimage import rank_filter

WINDOW = 12
_FEWEST, _TOO_LARGE = 5, 4.0


def divergence_warning(times: np.ndarray, ratios: np.ndarray, finished: bool = True) -> str | None:
    """`ratios` are squared innovations over what was expected of them, about 1 in a sound filter.

    The filter is lost while most of the last few are too large. Being lost from the very start is a spin-up, and
    counts only if the run is `finished` without having found the readings.
    """
    window = min(WINDOW, len(ratios))
    if window < (_FEWEST if finished else WINDOW):
        return None
    levels = rank_filter(ratios, (window - 1) // 2, window)[window // 2 : len(ratios) - (window - 1) // 2]
    lost = levels > _TOO_LARGE
    # A spin-up that is ending hovers about the threshold, so it has ended only well below it.
    sound = np.flatnonzero(levels < _TOO_LARGE / 2)
    if len(sound):
        lost[: sound[0]] = False
    if not lost.any() or not (len(sound) or (finished and lost[-1])):
        return None
    first, last = np.flatnonzero(lost)[[0, -1]]
    began = first + int(np.argmax(ratios[first:] > _TOO_LARGE))
    until = "" if lost[-1] else f" to {times[last + window // 2]:.10g}, when it recovered,"
    return (
        f"the filter has diverged: from t = {times[began]:.10g}{until} its innovations are "
        f"{np.median(levels[lost]) ** 0.5:.1f} times what its spread and the observation error explain. "
        "Add inflation, localisation, members or an inner loop, or raise the std"
    )


def judged_series(table: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The times and ratios of the cycles that had an analysis."""
    ratios = table.get("innovation_ratio", np.zeros(len(table["time"])))
    return table["time"][ratios > 0], ratios[ratios > 0]

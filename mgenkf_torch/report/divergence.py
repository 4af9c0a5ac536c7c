"""Says so when a filter no longer follows its observations."""

import numpy as np

_WINDOW = 12
_TOO_LARGE = 4.0


def divergence_warning(times: np.ndarray, chi_square: np.ndarray) -> str | None:
    """Judges by the last few innovations, whose chi-square per sensor is about 1 in a sound filter."""
    if len(chi_square) < _WINDOW or (level := float(np.median(chi_square[-_WINDOW:]))) <= _TOO_LARGE:
        return None
    return (
        f"the filter has diverged: at t = {times[-1]:g} its innovations are {level**0.5:.1f} times what its spread and "
        "the observation error explain. Add inflation, localisation, members or an inner loop, or raise the std"
    )

"""Chooses a field's localisation by trying it on draws from the prior whose values are known."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from mgenkf_torch.analysis.deterministic import ETKF
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.calibration.smoothers import departures_of

TEST_DRAWS = 12
_RATIO = 1.6


def best_half_width(
    updater_with: Callable[[Localisation | None], ParameterUpdater],
    prior: tuple[Tensor, Tensor],
    tests: tuple[Tensor, Tensor],
    weights: Tensor,
    length: float,
    narrowest: float,
) -> float | None:
    """`prior` and `tests` hold members and their readings, the tests' with noise. `length` is the domain's."""
    (members, predicted), (wanted, readings) = prior, tests
    departures, innovations = departures_of(predicted, predicted.mean(0)), readings - predicted.mean(0)

    def error(half_width: float | None) -> float:
        updater = updater_with(None if half_width is None else Localisation(half_width))
        _, increments = updater(members, ETKF(), departures, innovations)
        assert increments is not None
        return float(((members.mean(0) + increments - wanted) * weights).square().sum())

    errors: dict[float | None, float] = {None: error(None)}
    for half_width in length / _RATIO ** np.arange(np.log(length / narrowest) / np.log(_RATIO)):
        errors[float(half_width)] = last = error(float(half_width))
        if last > 1.05 * min(errors.values()):
            break
    return min(errors, key=errors.__getitem__)

"""Chooses a calibration's localisation by trial."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from mgenkf_torch.analysis.deterministic import ETKF
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.parameter_update import ParameterUpdater
from mgenkf_torch.calibration.smoothers import departures_of


def best_half_width(
    updater_with: Callable[[Localisation | None], ParameterUpdater],
    prior: tuple[Tensor, Tensor],
    tests: tuple[Tensor, Tensor],
    weights: Tensor,
    length: float,
    narrowest: float,
) -> float | None:
    """Tries each localisation on draws from the prior whose values are known.

    `prior` and `tests` hold members and their readings, the tests' with noise. `length` is the domain's.
    """
    (members, predicted), (wanted, readings) = prior, tests
    departures, innovations = departures_of(predicted, predicted.mean(0)), readings - predicted.mean(0)

    def error(half_width: float | None) -> float:
        updater = updater_with(None if half_width is None else Localisation(half_width))
        _, increments = updater(members, ETKF(), departures, innovations)
        assert increments is not None
        return float(((members.mean(0) + increments - wanted) * weights).square().sum())

    halvings = np.arange(np.log2(length / narrowest))
    return min([None, *(length / 2**halvings).tolist()], key=error)

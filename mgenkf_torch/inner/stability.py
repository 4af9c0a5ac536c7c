"""The check that a net's weights must pass before members use them."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.inner.replay import Replay
from mgenkf_torch.inner.tuning import TUNING
from mgenkf_torch.randomness import generator


def stays_bounded(correction: Correction, psi: Tensor, replay: Replay, intervals: int) -> np.ndarray:
    """Whether each free run, going round the replay's times, stays within one range of the fine run's values."""
    model, space = correction.corrected(psi if len(psi) > 1 else psi[0]), replay.space
    # The fine run is smooth, and would leave an unstable short wave unexcited.
    noise = replay.initial.new_tensor(generator(0, "free run").standard_normal(space.size) * space.perturbable())
    state, extremes = space.admissible(replay.initial[:, 0] + TUNING.roughness * replay.scales * noise), []
    parameters = replay.parameters.unbind(1)
    for interval in range(intervals):
        row = interval % len(replay)
        state = replay.advance(model, state, np.full(len(psi), row), parameters[row])
        if interval % 16 == 15 or interval == intervals - 1:
            extremes.append(state)
    (least, most), (lowest, highest) = (
        space.per_variable(fields, lambda part: torch.stack(part.flatten(1).aminmax(dim=1)))
        for fields in (torch.cat(extremes, 1), replay.forecast)
    )
    room = space.extents(lowest, highest)
    # A variable that has been at rest throughout gives no measure.
    within = ((least >= lowest - room) & (most <= highest + room)) | ((room == 0) & (most - least).isfinite())
    return within[:, : sum(not each.derived for each in space.layout)].all(1).numpy(force=True)

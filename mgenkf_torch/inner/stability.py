"""The check that a net's weights must pass before members use them."""

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.inner.replay import Replay
from mgenkf_torch.randomness import generator

FREE_RUN_REPLAYS = 3
_ROUGHNESS = 0.01


def stays_bounded(correction: Correction, psi: Tensor, replay: Replay, intervals: int) -> bool:
    """Whether a free run, going round the replay's times, stays within one range of the fine run's values."""
    model, space = correction.corrected(psi), replay.space
    # The fine run is smooth, and would leave an unstable short wave unexcited.
    noise = replay.initial.new_tensor(generator(0, "free run").standard_normal(space.size) * space.perturbable())
    state, extremes = space.admissible(replay.initial[:1] + _ROUGHNESS * replay.scales * noise), []
    for interval in range(intervals):
        row = interval % len(replay)
        state = replay.advance(model, state, np.array([row]), replay.parameters[row : row + 1])
        if interval % 16 == 15 or interval == intervals - 1:
            extremes.append(state)
    (least, most), (lowest, highest) = (
        space.per_variable(fields, lambda part: torch.stack(part.aminmax()))
        for fields in (torch.cat(extremes), replay.forecast)
    )
    room = space.extents(lowest, highest)
    # A variable that has been at rest throughout gives no measure.
    within = ((least >= lowest - room) & (most <= highest + room)) | ((room == 0) & (most - least).isfinite())
    return bool(within[: sum(not each.derived for each in space.layout)].all())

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
    model, variables = correction.corrected(psi), correction.model.grid.variables
    # The fine run is smooth, and would leave an unstable short wave unexcited.
    noise = replay.initial.new_tensor(generator(0, "free run").standard_normal(replay.initial.shape[-1]))
    state, extremes = replay.initial[:1] + _ROUGHNESS * replay.scales * noise, []
    for interval in range(intervals):
        row = interval % len(replay)
        state = replay.advance(model, state, np.array([row]), replay.parameters[row : row + 1])
        if interval % 16 == 15 or interval == intervals - 1:
            extremes.append(state.reshape(variables, -1))
    values = torch.cat(extremes, -1)
    lowest, highest = (
        replay.forecast.reshape(len(replay), variables, -1).transpose(0, 1).flatten(1).aminmax(dim=1, keepdim=True)
    )
    room = torch.where(highest > lowest, highest - lowest, (highest - lowest).max())
    return bool(((values >= lowest - room) & (values <= highest + room)).all())

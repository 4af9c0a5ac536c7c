"""Scores a run on sensors that it never saw, since measured data has no truth."""

from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.observations.measured import Observations


def held_out_variables(held: Observations, times: np.ndarray) -> dict[str, Any]:
    """What the sensors read at the cycles' times, NaN where they read nothing."""
    return {"held_reading": (["cycle_time", "held_sensor"], held.values[np.searchsorted(held.times, times)])}


def held_out_scores(dataset: xr.Dataset, average_from: float) -> dict[str, Any]:
    """For each sensor, the number of readings scored and the RMS error of each grid's prediction."""
    scored = dataset["cycle_time"].values >= average_from
    scores: dict[str, Any] = {}
    for column, name in enumerate(dataset["held_sensor"].values.tolist()):
        readings = dataset["held_reading"].values[:, column]
        rows = scored & ~np.isnan(readings)
        scores[name] = {"readings": int(rows.sum())}
        for level in ("coarse", "fine"):
            if rows.any() and f"held_{level}" in dataset:
                errors = dataset[f"held_{level}"].values[rows, column] - readings[rows]
                scores[name][level] = float(np.sqrt(np.mean(errors**2)))
    return scores

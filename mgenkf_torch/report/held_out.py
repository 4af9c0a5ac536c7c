"""Scores a run on sensors that it never saw, since measured data has no truth."""

from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.observations.measured import Observations


def held_out_variables(held: Observations, times: np.ndarray) -> dict[str, Any]:
    """What the sensors read at the cycles' times, NaN where they read nothing."""
    rows = np.searchsorted(held.times, times)
    columns = {"held_reading": held.values, "held_std": held.std}
    return {name: (["cycle_time", "held_sensor"], values[rows]) for name, values in columns.items()}


def held_out_scores(dataset: xr.Dataset, average_from: float) -> dict[str, Any]:
    """For each sensor, the readings scored, the RMS error of each grid's prediction, and the finer one's χ²."""
    scored = dataset["cycle_time"].values >= average_from
    scores: dict[str, Any] = {}
    # Rows from an earlier release have no spread, and get no χ².
    stds = dataset["held_std"] * dataset.get("std_factor", 1)
    variances = (stds**2 + dataset.get("held_spread", np.nan) ** 2).values
    for column, name in enumerate(dataset["held_sensor"].values.tolist()):
        readings = dataset["held_reading"].values[:, column]
        rows = scored & ~np.isnan(readings + dataset["held_coarse"].values[:, column])
        scores[name] = {"readings": int(rows.sum())}
        for level in ("coarse", "fine"):
            if rows.any() and f"held_{level}" in dataset:
                errors = dataset[f"held_{level}"].values[rows, column] - readings[rows]
                scores[name][level] = float(np.sqrt(np.mean(errors**2)))
                if np.isfinite(chi_square := np.mean(errors**2 / variances[rows, column])):
                    scores[name]["chi_square"] = float(chi_square)
    return scores

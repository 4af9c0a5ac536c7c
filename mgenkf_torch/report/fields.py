"""Estimated fields in a result: their variables and scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.numerics.space import Space
from mgenkf_torch.priors.fields import KnownField
from mgenkf_torch.priors.parameters import ParameterSpace

BAND = 0.9


@torch.no_grad()
def field_variables(
    space: ParameterSpace, theta: Tensor, grid: Space, truth: Mapping[str, KnownField], samples: bool = False
) -> dict[str, Any]:
    """On the sites of the ensemble's `grid`. The band holds the middle 90% of the members."""
    axes = [f"{name}_coarse" for name in grid.output_axes if name != "variable"]
    batch, variables = ["experiment"] * (theta.ndim - 2), dict[str, Any]()
    for name, block in space.fields.items():
        members = block.on(grid, theta[..., space.blocks[name]]).numpy(force=True)
        lower, upper = np.quantile(members, [(1 - BAND) / 2, (1 + BAND) / 2], axis=-2, method="median_unbiased")
        parts = {"mean": members.mean(-2), "std": members.std(-2, ddof=1), "lower": lower, "upper": upper}
        if name in truth:
            parts["truth"] = np.broadcast_to(truth[name](grid).squeeze(-2).numpy(), lower.shape)
        for part, values in (parts | ({"samples": members} if samples else {})).items():
            own = [*batch, *["member"] * (part == "samples"), *axes]
            variables[f"field_{part}_{name}"] = own, values.reshape(*values.shape[:-1], *grid.sites.shape)
    return variables


def field_names(dataset: xr.Dataset) -> list[str]:
    return [name.removeprefix("field_mean_") for name in map(str, dataset.data_vars) if name.startswith("field_mean_")]


def field_scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For `summary.json`: means over the places."""
    scores: dict[str, Any] = {}
    for name in field_names(dataset):
        mean, std, lower, upper = (dataset[f"field_{part}_{name}"].values for part in ("mean", "std", "lower", "upper"))
        scores[name] = {"mean": float(mean.mean()), "std": float(np.sqrt(np.mean(std**2)))}
        if f"field_truth_{name}" in dataset:
            truth = dataset[f"field_truth_{name}"].values
            scores[name]["rmse"] = float(np.sqrt(np.mean((mean - truth) ** 2)))
            scores[name]["coverage"] = float(np.mean((lower <= truth) & (truth <= upper)))
    return {"fields": scores} if scores else {}

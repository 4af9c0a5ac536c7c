"""Estimated laws in a result: their variables, scores and warnings."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import chdtrc
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.laws.formula import short_formula
from mgenkf_torch.laws.learned import STORED_AXES, LearnedLaw, law_names, posterior_state
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.report.fields import BAND
from mgenkf_torch.report.law_visits import Visits, nodes_of
from mgenkf_torch.report.warnings import UNSEEN_SHARE, UNSEEN_TEXT

_MOST_OUTSIDE, _CHANCE = 0.02, 1e-3


@torch.no_grad()
def law_variables(
    space: ParameterSpace, theta: Tensor, visits: Mapping[str, Visits], truth: Mapping[str, Callable[..., Any]]
) -> dict[str, Any]:
    """Of one experiment's members. A law with no `visits` counts as visited throughout."""
    variables: dict[str, Any] = {}
    for name, law in space.laws.items():
        scores, nodes = theta[:, space.blocks[name]], nodes_of(law)
        state, axes = posterior_state(law, scores), [f"law_{name}_{each}" for each in law.inputs]
        learned, points = LearnedLaw(state), torch.tensor(np.stack(np.meshgrid(*nodes, indexing="ij"))).flatten(1)
        ends = [(1 - BAND) / 2, (1 + BAND) / 2]
        parts = dict(zip(("lower", "upper"), learned.as_prior().quantiles(points, ends), strict=True))
        parts |= dict(zip(("prior_lower", "prior_upper"), law.quantiles(points, ends), strict=True))
        parts |= {"estimate": learned(*points)} | ({"truth": truth[name](*points.clone())} if name in truth else {})
        for part, values in parts.items():
            flat = np.broadcast_to(as_array(values), points.shape[1:])
            variables[f"law_{part}_{name}"] = axes, flat.reshape(list(map(len, nodes)))
        if seen := visits.get(name):
            attributes = {"outside": seen.outside, "reach": seen.reach.ravel()}
            variables[f"law_visits_{name}"] = axes, seen.counts, attributes
        variables |= {axis: (axis, own) for axis, own in zip(axes, nodes, strict=True)}
        for part, own in STORED_AXES.items():
            variables[f"law_{part}_{name}"] = [f"law_{each}_{name}" for each in own], state.pop(part).numpy()
        surprise = float(scores.mean(0).square().sum())
        variables[f"law_weights_{name}"] += ({"law": json.dumps(state), "prior_chi_square": surprise},)
    return variables


def input_names(dataset: xr.Dataset, name: str) -> list[str]:
    return [str(axis).removeprefix(f"law_{name}_") for axis in dataset[f"law_estimate_{name}"].dims]


def visited(dataset: xr.Dataset, name: str) -> np.ndarray:
    """The nodes that were met, and those between them."""
    counts = dataset.get(f"law_visits_{name}")
    if counts is None or not counts.any():
        return np.ones(dataset[f"law_estimate_{name}"].shape, bool)
    met = counts.values > 0
    for axis in range(met.ndim):
        met = (met.cumsum(axis) > 0) & np.flip(np.flip(met, axis).cumsum(axis) > 0, axis)
    return met


def _where_visited(dataset: xr.Dataset, name: str, *parts: str) -> list[np.ndarray]:
    return [dataset[f"law_{part}_{name}"].values[visited(dataset, name)] for part in parts]


def law_scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For `summary.json`: means over what was visited."""
    scores: dict[str, Any] = {}
    for name in law_names(dataset):
        estimate, lower, upper = _where_visited(dataset, name, "estimate", "lower", "upper")
        inputs, nodes = input_names(dataset, name), [dataset[axis] for axis in dataset[f"law_estimate_{name}"].dims]
        scores[name] = own = {"inputs": inputs, "mean": float(estimate.mean())}
        own["half_band"] = float(np.mean(upper - lower) / 2)
        if (counts := dataset.get(f"law_visits_{name}")) is not None and (counts.any() or counts.outside):
            own["visited"] = dict(zip(inputs, np.reshape(counts.reach, (-1, 2)).tolist(), strict=True))
        points = np.stack(np.meshgrid(*nodes, indexing="ij"))[:, visited(dataset, name)]
        if np.isfinite(upper - lower).all() and (formula := short_formula(inputs, points, estimate, lower, upper)):
            own["formula"] = formula
        if f"law_truth_{name}" in dataset:
            (truth,), slack = _where_visited(dataset, name, "truth"), 1e-9 * abs(estimate).max()
            own["rmse"] = error = float(np.sqrt(np.mean((estimate - truth) ** 2)))
            own |= {"relative_error": error / float(np.sqrt(np.mean(truth**2)))} if truth.any() else {}
            own["coverage"] = float(np.mean((lower - slack <= truth) & (truth <= upper + slack)))
    return {"laws": scores} if scores else {}


def law_warnings(dataset: xr.Dataset) -> list[str]:
    found = []
    for name in law_names(dataset):
        counts = dataset.get(f"law_visits_{name}")
        if counts is not None and counts.outside > _MOST_OUTSIDE * (counts.outside + counts.sum()):
            reach = zip(input_names(dataset, name), np.reshape(counts.reach, (-1, 2)), strict=True)
            found.append(
                f"the law {name} is constant beyond its range, where the model calls it "
                f"{counts.outside / float(counts.outside + counts.sum()):.0%} of the time. Widen it to take in "
                + ", ".join(f"{each} from {low:.3g} to {high:.3g}" for each, (low, high) in reach)
            )
        lower, upper, least, most = _where_visited(dataset, name, "lower", "upper", "prior_lower", "prior_upper")
        if chdtrc(dataset.sizes[f"law_score_{name}"], dataset[f"law_weights_{name}"].prior_chi_square) < _CHANCE:
            found.append(
                f"the law {name} is far from its prior. Raise its std or shorten its length if that makes sense"
            )
        elif (upper - lower >= UNSEEN_SHARE * (most - least)).all():
            found.append(UNSEEN_TEXT.format(f"the law {name}"))
    return found

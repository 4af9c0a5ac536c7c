"""Where and when the model does not fit the readings: a map, its figures in the summary, and a warning."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.calibration.misfit import Remainder
from mgenkf_torch.calibration.record import Record
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.observations.source import Source
from mgenkf_torch.randomness import Stream
from mgenkf_torch.report.warnings import listed
from mgenkf_torch.stages.misfit import MOST_PERIODS, LastingMisfit

_SHARE = 2 / 3
"""Of the misfit, that the region holds along each of its axes."""
_MOST_SENSORS = 5
# In the readings' stds. Where nothing is widened for a misfit, a smaller one is not worth a warning.
_NOTABLE = 0.5


def _variables(spans: np.ndarray, sums: np.ndarray, size: float, scatter: float = 0.0) -> dict[str, Any]:
    """`sums` are the count, the residuals and their parts in the misfit, each `(period, sensor)`."""
    (count, residuals, parts), axes = sums, ["misfit_time", "sensor"]
    # The longer means of a misfit that swings may outweigh the one that shows it.
    parts = parts if parts.sum() > 0 else parts.clip(min=0)
    return {
        "misfit_time": ("misfit_time", spans[:, 1]),
        "misfit_from": ("misfit_time", spans[:, 0]),
        "misfit": (axes, residuals / np.where(count > 0, count, np.nan), {"lasting": size, "scatter": scatter}),
        "misfit_share": (axes, parts / (parts.sum() or 1)),
    }


def misfit_of_calibration(record: Record, remainder: Remainder) -> dict[str, Any]:
    if not (remainder.lasting or remainder.scatter):
        return {}
    starts = np.arange(0, len(record.times), -(-len(record.times) // MOST_PERIODS))
    spans = record.times[np.stack([starts, np.r_[starts[1:], len(record.times)] - 1], 1)]
    sums = np.add.reduceat(np.stack([record.present, remainder.residuals, remainder.parts]), starts, 1)
    return _variables(spans, sums, (remainder.lasting / len(record.values)) ** 0.5, remainder.scatter**0.5)


def _stage_of(estimator: EnKF) -> LastingMisfit | None:
    return next((each for each in estimator.stages.values() if isinstance(each, LastingMisfit)), None)


def misfit_of_filter(estimator: EnKF, source: Source, experiment: int) -> dict[str, Any]:
    """For the sensors as they were given. The filter may have read fewer, and in another order."""
    if not ((stage := _stage_of(estimator)) and (lasting := float(stage.lasting.reshape(-1)[experiment])) > 0):
        return {}

    def own(values: Any) -> np.ndarray:
        values = torch.as_tensor(values).expand(*estimator.batch, 1, -1)
        return values.reshape(-1, values.shape[-1])[experiment].numpy(force=True)

    periods, count = stage.memory["periods"], own(stage.memory["sums"]["count"]).item()
    sums = np.zeros((3, len(periods), len(source.sensors)))
    sums[..., source.columns_as_read] = np.stack([[own(each) for each in period[2:]] for period in periods], 1)
    return _variables(np.array([period[:2] for period in periods]), sums, (lasting / count) ** 0.5)


def reported_theta(estimator: EnKF) -> Tensor:
    """The filter's members of θ, widened for the misfit."""
    (space, theta), stage = estimator.unknowns, _stage_of(estimator)
    if not (stage and space.width and stage.lasting.any()):
        return theta
    stream = Stream(estimator.seed, "prior", theta.dtype, theta.device, centred=True)
    return stage.widened(theta, space.draw(stream, estimator.members))


def _shortest_span(shares: np.ndarray) -> list[int]:
    """The first and last of the fewest in a row that hold the share. Noise in the `shares` cancels in their sums."""
    edges = np.unique(np.linspace(0, len(shares), MOST_PERIODS + 1).round().astype(int))
    totals = np.r_[0, shares.cumsum()][edges]
    firsts, ends = np.nonzero(np.triu(totals - totals[:, None] >= min(_SHARE * totals[-1], totals[-1]), 1))
    best = np.lexsort([totals[firsts] - totals[ends], ends - firsts])[0]
    return [edges[firsts[best]], edges[ends[best]] - 1]


def sensor_names(dataset: xr.Dataset) -> np.ndarray:
    return dataset.get("sensor_name", dataset["sensor"]).values.astype(str)


def sensor_places(dataset: xr.Dataset) -> np.ndarray:
    """`(sensor, dimension)`, with no dimension unless all have a place."""
    places = dataset["sensor_position"].values if "sensor_position" in dataset else np.full(1, np.nan)
    return places if np.isfinite(places).all() else np.zeros((dataset.sizes["sensor"], 0))


def misfit_scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For `summary.json`, if there is a misfit. The sensors come with the worst first."""
    if "misfit" not in dataset:
        return {}
    by_time, by_sensor = (dataset["misfit_share"].values.sum(axis) for axis in (1, 0))
    order, names, region = np.argsort(-by_sensor, kind="stable"), sensor_names(dataset), dict[str, list[Any]]()
    worst = order[: 1 + np.argmax(by_sensor[order].cumsum() >= _SHARE * by_sensor.sum())]
    for axis, places in zip("xyz", sensor_places(dataset).T, strict=False):
        along = np.argsort(places, kind="stable")
        region[axis] = places[along[_shortest_span(by_sensor[along])]].tolist()
    if not region and len(worst) > _MOST_SENSORS:
        region["sensor"] = names[_shortest_span(by_sensor)].tolist()
    if len(by_time) > 1:
        first, last = _shortest_span(by_time)
        region["t"] = [float(dataset["misfit_from"][first]), float(dataset["misfit_time"][last])]
    scores: dict[str, Any] = {name: float(size) for name, size in dataset["misfit"].attrs.items()}
    scores |= {"sensors": names[worst[:_MOST_SENSORS]].tolist(), "region": region}
    if "sensor_variable" in dataset and len(set(read := dataset["sensor_variable"].values)) > 1:
        scores["variable"] = str(max(sorted(set(read)), key=lambda each: by_sensor[read == each].sum()))
    return {"misfit": scores}


def _between(name: str, ends: list[Any]) -> str:
    """Numbers get the digits that tell them apart."""
    if not isinstance(ends[0], str):
        digits = 3 + int(np.log10(np.abs(ends).max() / np.ptp(ends)).clip(0)) if np.ptp(ends) else 6
        ends = [f"{each:.{digits}g}" for each in ends]
    return f"{name} = " + " to ".join(dict.fromkeys(ends))


def cannot_fit_warnings(summary: Mapping[str, Any]) -> list[str]:
    misfit = summary.get("misfit")
    widened = any(summary.get(kind) for kind in ("parameters", "fields", "laws")) or "method" in summary
    if not misfit or not ((widened and misfit["lasting"]) or max(misfit["lasting"], misfit["scatter"]) > _NOTABLE):
        return []
    if misfit["lasting"]:
        what = f"a misfit of at least {misfit['lasting']:.2g} times their std lasts from one reading to the next"
    else:
        what = f"they scatter about it by at least {np.hypot(1, misfit['scatter']):.2g} times their std"
    where = f"sensor{'s' * (len(misfit['sensors']) > 1)} {listed(misfit['sensors'])}"
    where = f"in {misfit['variable']}, and at {where}" if "variable" in misfit else f"at {where}"
    region = ", ".join(_between(*each) for each in misfit["region"].items())
    return [
        f"the model cannot fit the readings: {what}. That is largest {where}. "
        + f"Most of it lies at {region}. " * bool(region)
        + "The error bars are widened for it. " * widened
        + "Look there for what the model or its grid lacks, and check the readings, their std and the priors"
    ]

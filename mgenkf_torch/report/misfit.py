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
from mgenkf_torch.randomness import Stream
from mgenkf_torch.report.warnings import listed
from mgenkf_torch.stages.misfit import MOST_PERIODS, LastingMisfit

_SHARE = 2 / 3
"""Of the misfit, that the named sensors and the named times each hold."""
# In the readings' stds. Where nothing is widened for a misfit, a smaller one is not worth a warning.
_NOTABLE = 0.5


def _variables(spans: np.ndarray, sums: np.ndarray, size: float, scatter: float = 0.0) -> dict[str, Any]:
    """`sums` are the count, the residuals and their parts in the misfit, each `(period, sensor)`."""
    (count, residuals, parts), axes = sums, ["misfit_time", "sensor"]
    return {
        "misfit_time": ("misfit_time", spans[:, 1]),
        "misfit_from": ("misfit_time", spans[:, 0]),
        "misfit": (axes, residuals / np.where(count > 0, count, np.nan), {"lasting": size, "scatter": scatter}),
        "misfit_share": (axes, parts / max(parts.sum(), np.finfo(float).tiny)),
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


def misfit_of_filter(estimator: EnKF, experiment: int) -> dict[str, Any]:
    if not ((stage := _stage_of(estimator)) and (lasting := float(stage.lasting.reshape(-1)[experiment])) > 0):
        return {}

    def own(values: Any) -> np.ndarray:
        values = torch.as_tensor(values).expand(*estimator.batch, 1, -1)
        return values.reshape(-1, values.shape[-1])[experiment].numpy(force=True)

    periods, count = stage.memory["periods"], own(stage.memory["sums"]["count"]).item()
    sums = np.stack([[own(each) for each in period[2:]] for period in periods], 1, dtype=float)
    return _variables(np.array([period[:2] for period in periods]), sums, (lasting / count) ** 0.5)


def reported_theta(estimator: EnKF) -> Tensor:
    """The filter's members of θ, widened for the misfit."""
    (space, theta), stage = estimator.unknowns, _stage_of(estimator)
    if not (stage and space.width and stage.lasting.any()):
        return theta
    stream = Stream(estimator.seed, "prior", theta.dtype, theta.device, centred=True)
    return stage.widened(theta, space.draw(stream, estimator.members))


def _shortest_span(shares: np.ndarray) -> tuple[int, int]:
    """The first and last of the fewest rows that hold the share."""
    totals = np.r_[0, shares.cumsum()]
    firsts, ends = np.nonzero(np.triu(totals - totals[:, None] >= _SHARE * totals[-1], 1))
    best = np.argmin(ends - firsts)
    return firsts[best], ends[best] - 1


def sensor_names(dataset: xr.Dataset) -> np.ndarray:
    return dataset.get("sensor_name", dataset["sensor"]).values.astype(str)


def misfit_scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For `summary.json`, if there is a misfit. The sensors come with the worst first."""
    if "misfit" not in dataset:
        return {}
    by_time, by_sensor = (dataset["misfit_share"].values.sum(axis).clip(min=0) for axis in (1, 0))
    order, (first, last) = np.argsort(-by_sensor, kind="stable"), _shortest_span(by_time)
    worst = order[: 1 + np.searchsorted(by_sensor[order].cumsum(), _SHARE * by_sensor.sum())]
    scores: dict[str, Any] = {name: float(size) for name, size in dataset["misfit"].attrs.items()}
    scores["sensors"] = sensor_names(dataset)[worst].tolist()
    if "sensor_position" in dataset and np.isfinite(places := dataset["sensor_position"].values[worst]).all():
        scores["region"] = np.stack([places.min(0), places.max(0)], 1).tolist()
    if "sensor_variable" in dataset and len(set(read := dataset["sensor_variable"].values)) > 1:
        scores["variables"] = list(dict.fromkeys(map(str, read[worst])))
    if len(by_time) > 1:
        scores["times"] = [float(dataset["misfit_from"][first]), float(dataset["misfit_time"][last])]
    return {"misfit": scores}


def _between(name: str, ends: list[float]) -> str:
    """With the digits that tell the ends apart."""
    digits = 3 + int(np.log10(np.abs(ends).max() / np.ptp(ends)).clip(0)) if np.ptp(ends) else 6
    return f"{name} = " + " to ".join(dict.fromkeys(f"{each:.{digits}g}" for each in ends))


def cannot_fit_warnings(summary: Mapping[str, Any]) -> list[str]:
    misfit = summary.get("misfit")
    widened = any(summary.get(kind) for kind in ("parameters", "fields", "laws")) or "method" in summary
    if not misfit or not ((widened and misfit["lasting"]) or max(misfit["lasting"], misfit["scatter"]) > _NOTABLE):
        return []
    if misfit["lasting"]:
        what = f"a misfit of at least {misfit['lasting']:.2g} times their std lasts from one reading to the next"
    else:
        what = f"they scatter about it by at least {np.hypot(1, misfit['scatter']):.2g} times their std"
    details = [listed(misfit["variables"])] if "variables" in misfit else []
    details += [_between(axis, ends) for axis, ends in zip("xyz", misfit.get("region", ()), strict=False)]
    where = f"sensor{'s' * (len(misfit['sensors']) > 1)} {listed(misfit['sensors'])}"
    where += f" ({', '.join(details)})" * bool(details)
    when = f", and at {_between('t', misfit['times'])}" if "times" in misfit else ""
    return [
        f"the model cannot fit the readings: {what}. Most of that lies at {where}{when}. "
        + "The error bars are widened for it. " * widened
        + "Look there for what the model or its grid lacks, and check the readings, their std and the priors"
    ]

"""A prediction as a dataset and a summary: its bands, its scores, and what is wrong with it."""

import collections
import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.numerics.bounds import StateBounds
from mgenkf_torch.numerics.laws import known_law
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.prediction import scores
from mgenkf_torch.prediction.assembly import Prediction
from mgenkf_torch.report.dataset import dataset_of, field_axes, geometry, sensor_variables
from mgenkf_torch.report.fields import BAND
from mgenkf_torch.report.law_visits import Visits
from mgenkf_torch.report.laws import visited
from mgenkf_torch.report.skill import sensor_groups
from mgenkf_torch.report.state_figures import each_variable
from mgenkf_torch.report.warnings import listed

RIVALS = {"prior": "the prior", "persistence": "persistence"}
_ENDS = {"lower": (1 - BAND) / 2, "upper": (1 + BAND) / 2}
# A prediction's errors are correlated, so its coverage scatters far more than a count of readings would say.
_POOR_COVERAGE, _FEWEST_READINGS = 0.7, 10
_MARGIN, _MOST_UNVISITED = 1.05, 0.02

Rows = dict[str, list[np.ndarray]]


def _host(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(np.float64)


def _statistics(members: np.ndarray) -> dict[str, np.ndarray]:
    ends = np.quantile(members, list(_ENDS.values()), axis=0, method="median_unbiased")
    return {"mean": members.mean(0), "std": members.std(0, ddof=1)} | dict(zip(_ENDS, ends, strict=True))


def _add_readings(rows: Rows, stem: str, members: np.ndarray, std: np.ndarray | None, values: np.ndarray) -> None:
    figures = _statistics(members)
    if std is not None:
        figures |= {f"reading_{end}": scores.quantile(members, std, share) for end, share in _ENDS.items()}
        figures["crps"] = scores.crps(members, std, values) if np.isfinite(values).any() else values
    for name, each in figures.items():
        rows[f"{stem}_{name}"].append(each)


def _run(prediction: Prediction, std: np.ndarray) -> tuple[Rows, Rows, dict[str, int], list[str]]:
    """The figures of the readings and of the states, the counts of failures, and any problem with the prior."""
    readings, states, prior = (collections.defaultdict[str, list[np.ndarray]](list) for _ in range(3))
    values, biases, grid = np.where(prediction.scored, prediction.values, np.nan), [], prediction.grid
    for row, moment in enumerate(prediction.posterior):
        errors = std[row] if prediction.has_errors else None
        if prediction.has_sensors:
            _add_readings(readings, "predicted", _host(moment.readings), errors, values[row])
        biases.append(moment.bias)
        if grid and moment.states and row in prediction.snapshots:
            members = grid.for_output(StateBounds(grid, None)(moment.states()))
            for name, each in _statistics(members.numpy(force=True)).items():
                states[name].append(each)
    failed = {"failed_members": prediction.count - len(moment.readings)}
    failed["failed_fine_runs"] = prediction.fine_runs - moment.fine_runs
    if not (prediction.prior and prediction.scored.any()):
        return readings, states, failed, []
    try:
        with warnings.catch_warnings(action="ignore"):
            # The prior is only a yardstick, and gets the grids' bias from the posterior's fine runs.
            for row, (moment, bias) in enumerate(zip(prediction.prior(), biases, strict=True)):
                _add_readings(prior, "prior", _host(moment.readings + bias), std[row], values[row])
    except DivergenceError as error:
        return readings, states, failed, [f"the prior has no scores, as {str(error).partition(';')[0]}"]
    return readings | prior, states, failed, []


def _state_variables(prediction: Prediction, grid: Space, states: Rows) -> tuple[dict[str, Any], dict[str, Any]]:
    """With their coordinates. They have the names that a calibration's have."""
    level = "fine" if prediction.fine_runs else "coarse"
    names = {"mean": "fine_state", "std": "fine_spread"} if prediction.fine_runs else {}
    names = {"mean": "ensemble_mean", "std": "ensemble_spread", "lower": "state_lower", "upper": "state_upper"} | names
    fields, axes = {names[name]: np.stack(each) for name, each in states.items()}, field_axes(grid, level)
    if truth := {row: _host(grid.for_output(each)) for row, each in prediction.true_states.items()}:
        unknown = np.full_like(fields["state_lower"][0], np.nan)
        fields["true_state"] = np.stack([truth.get(row, unknown) for row in prediction.snapshots])
    variables = {name: (["time", *axes], each.reshape(-1, *map(len, axes.values()))) for name, each in fields.items()}
    return variables | geometry(grid, level), axes | {"time": prediction.record.times[prediction.snapshots]}


def _reading_variables(prediction: Prediction, readings: Rows, std: np.ndarray) -> dict[str, Any]:
    parts, grid, axes = prediction.record.parts, prediction.grid, ["cycle_time", "sensor"]
    columns = {name: np.stack(each) for name, each in readings.items()}
    columns |= {"reading_std": std} if prediction.has_errors else {}
    if np.isfinite(prediction.values).any():
        columns |= {"reading": prediction.values, "scored": prediction.scored.astype(np.int8)}
    variables: dict[str, Any] = {name: (axes, each) for name, each in columns.items()}
    if prediction.scored.any() and (known := prediction.known_rows):
        rows = np.array(known)[(np.searchsorted(known, np.arange(len(prediction.values))) - 1).clip(min=0)]
        kept = prediction.values[rows]
        variables["persistence"] = axes, np.where(np.isnan(kept), columns["predicted_mean"][rows], kept)
    groups = [sensor_groups(each.sensors, grid) for each in parts]
    variables["sensor_quantity"] = "sensor", np.concatenate([np.array(names)[of.argmax(1)] for names, of in groups])
    variables["sensor"] = "sensor", np.array([name for each in parts for name in each.names])
    if grid:
        own = sensor_variables(prediction.record.observations, grid)
        for name in ("variable", "position"):
            stems = [stem for stem in ("sensor", "held") if f"{stem}_{name}" in own]
            joined = np.concatenate([own[f"{stem}_{name}"][1] for stem in stems])
            variables[f"sensor_{name}"] = own[f"sensor_{name}"][0], joined
    return variables


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For each quantity that is read."""

    def of(stem: str, counted: np.ndarray) -> dict[str, float]:
        names = "reading", *(f"{stem}_{each}" for each in ("mean", "crps", "reading_lower", "reading_upper"))
        values, mean, crps, lower, upper = (dataset[name].values[counted] for name in names)
        covered = float(np.mean((lower <= values) & (values <= upper)))
        return {"rmse": _rms(mean - values), "crps": float(crps.mean()), "coverage": covered}

    found: dict[str, Any] = {}
    for name in dict.fromkeys(dataset["sensor_quantity"].values.tolist()) if "scored" in dataset else ():
        if (counted := (dataset["scored"].values > 0) & (dataset["sensor_quantity"].values == name)).any():
            found[name] = {"readings": int(counted.sum())} | of("predicted", counted)
            found[name] |= {"prior": of("prior", counted)} if "prior_mean" in dataset else {}
            if "persistence" in dataset:
                errors = (dataset["persistence"].values - dataset["reading"].values)[counted]
                found[name]["persistence"] = {"rmse": _rms(errors), "crps": float(np.abs(errors).mean())}
    return found


def _state_scores(dataset: xr.Dataset) -> dict[str, Any]:
    """For each variable its last spread, and over all snapshots its error against a twin's truth."""
    found: dict[str, Any] = {}
    for name, _, part in each_variable(dataset) if "time" in dataset.dims else ():
        mean, std = ("fine_state", "fine_spread") if "fine_state" in part else ("ensemble_mean", "ensemble_spread")
        found[name] = {"spread": _rms(part[std].values[-1])}
        if "true_state" in part:
            known = np.isfinite(part["true_state"].values)
            truth, mean, lower, upper = (
                part[each].values[known] for each in ("true_state", mean, "state_lower", "state_upper")
            )
            slack = 1e-6 * np.abs(truth).max()
            covered = float(np.mean((lower - slack <= truth) & (truth <= upper + slack)))
            found[name] |= {"rmse": _rms(mean - truth), "coverage": covered}
    return found


def _losses(found: dict[str, Any]) -> list[str]:
    """Where the prediction's CRPS is clearly higher than a rival's."""
    beaten = {
        label: [name for name, own in found.items() if rival in own and own["crps"] > _MARGIN * own[rival]["crps"]]
        for rival, label in RIVALS.items()
    }
    return [f"the prediction of {listed(names)} is worse than {label}" for label, names in beaten.items() if names]


def verdict(found: dict[str, Any]) -> tuple[str, str, str]:
    """A headline, a sentence, and whether that is `better` or `worse`."""
    if not found:
        return "No verdict.", "There are no readings to score it on, beyond those that the result was fitted to.", ""
    if losses := _losses(found):
        return "Worse than doing nothing.", f"By the CRPS, {', and '.join(losses)}.", "worse"
    shares = {
        label: [own["crps"] / own[rival]["crps"] for own in found.values() if own.get(rival, {}).get("crps")]
        for rival, label in RIVALS.items()
    }
    if not (shares := {label: own for label, own in shares.items() if own}):
        return "No verdict.", "There is neither a prior nor persistence to compare it with.", ""
    spans = {label: dict.fromkeys(f"{each:.2g}" for each in (min(own), max(own))) for label, own in shares.items()}
    ratios = (f"{' to '.join(span)} times that of {label}" for label, span in spans.items())
    text = f"Its CRPS is {', and '.join(ratios)}."
    better = all(_MARGIN * min(own) < 1 for own in shares.values())
    return ("Better than doing nothing.", text, "better") if better else ("No different from doing nothing.", text, "")


def _unvisited(prediction: Prediction, fit: xr.Dataset) -> list[str]:
    """The laws that the prediction calls where the result's readings did not."""
    if not (prediction.laws and prediction.run_with):
        return []
    watched = {name: Visits(each.prior, each.scores.mean(0)) for name, each in prediction.laws.items()}
    try:
        with warnings.catch_warnings(action="ignore"):
            prediction.run_with({name: known_law(name, each, torch.zeros(1, 0)) for name, each in watched.items()})
    except DivergenceError:
        return []
    found = []
    for name, visits in watched.items():
        inputs = zip(prediction.laws[name].prior.inputs, visits.reach, strict=True)
        reach = ", ".join(f"{each} from {low:.3g} to {high:.3g}" for each, (low, high) in inputs)
        calls, new = visits.counts.sum() + visits.outside, visits.counts[~visited(fit, name)].sum()
        if visits.outside > _MOST_UNVISITED * calls:
            found.append(
                f"the law {name} is constant beyond its range, where the prediction calls it "
                f"{visits.outside / calls:.0%} of the time. Estimate it over a range that takes in {reach}"
            )
        elif new > _MOST_UNVISITED * calls:
            found.append(
                f"the prediction calls the law {name} at {reach}, and {new / calls:.0%} of the time beyond what the "
                "readings had visited. There it rests on the law's prior"
            )
    return found


def _problems(summary: dict[str, Any]) -> list[str]:
    found = _losses(summary["scores"])
    for name, own in summary["scores"].items():
        if own["coverage"] < _POOR_COVERAGE and own["readings"] >= _FEWEST_READINGS:
            found.append(
                f"the 90% bands hold only {own['coverage']:.0%} of the readings of {name}. They leave out the "
                "model's own error: check the model, the first state and the readings' std"
            )
    for kind in ("members", "fine_runs"):
        if failed := summary[f"failed_{kind}"]:
            found.append(
                f"{failed} of {summary[kind]} {kind.replace('_', ' ')} failed, and are left out from then on, so the "
                "bands may lack their extremes. Lower the time step"
            )
    return found


def prediction_result(prediction: Prediction, fit: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Runs it. `fit` is the dataset of the result that it comes from."""
    record, grid = prediction.record, prediction.grid
    std = np.hstack([each.std[record.rows] for each in record.parts])
    readings, states, failed, problems = _run(prediction, std)
    variables, coordinates = _state_variables(prediction, grid, states) if grid else ({}, {})
    variables |= _reading_variables(prediction, readings, std) if prediction.has_sensors else {}
    attributes: dict[str, Any] = {"format_version": FORMAT_VERSION, "kind": "prediction"}
    origin = record.observations.time_origin or fit.attrs.get("time_origin")
    attributes |= {"time_origin": origin} if origin else {}
    attributes |= {"periodic": np.array(grid.periodic, np.int8)} if grid and grid.constrained else {}
    dataset = dataset_of(variables, coordinates | {"cycle_time": record.times}, attributes)
    summary = {"format_version": FORMAT_VERSION, "scores": _scores(dataset), "state": _state_scores(dataset)}
    summary |= {"end_time": float(record.times[-1]), "members": prediction.count, "fine_runs": prediction.fine_runs}
    summary |= failed
    if problems := _problems(summary) + problems + _unvisited(prediction, fit):
        summary["warning"] = "; and ".join(problems)
    return summary, dataset


def score_tables(summary: Any) -> list[tuple[list[str], list[list[Any]]]]:
    """Headers and rows to show, of the readings and of the state."""

    def cells(own: dict[str, float]) -> list[Any]:
        return [own.get("rmse", ""), own.get("crps", ""), f"{own['coverage']:.0%}" if "coverage" in own else ""]

    readings: list[list[Any]] = []
    for name, own in summary["scores"].items():
        readings.append([f"{name}, {own['readings']:,} readings", "this prediction", *cells(own)])
        readings += [["", label, *cells(own[rival])] for rival, label in RIVALS.items() if rival in own]
    state = [[name, own["spread"], *cells(own)[::2]] for name, own in summary["state"].items()]
    tables = [
        (["Held-out readings", "by", "RMS error", "CRPS", "in the 90% band"], readings),
        (["State", "typical std at the end", "RMS error", "truth in the 90% band"], state),
    ]
    return [each for each in tables if each[1]]

"""A finished calibration as a dataset and a summary, with what is wrong with it."""

import math
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mgenkf_torch.calibration.assembly import Problem
from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.calibration.posterior import Moments, Posterior
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.numerics.richardson import richardson_share
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.priors.sampling import modes_holding
from mgenkf_torch.randomness import Stream
from mgenkf_torch.report.calibration_skill import REMEDY, calibration_skill
from mgenkf_torch.report.calibration_states import state_variables
from mgenkf_torch.report.dataset import dataset_of, field_axes, geometry, sensor_variables
from mgenkf_torch.report.fields import field_scores, field_variables
from mgenkf_torch.report.law_visits import visits_of_calibration
from mgenkf_torch.report.laws import law_scores, law_variables, law_warnings
from mgenkf_torch.report.misfit_map import cannot_fit_warnings, misfit_of_calibration, misfit_scores
from mgenkf_torch.report.skill import harm_warning
from mgenkf_torch.report.summary import held_out_scores, spread_by_variable
from mgenkf_torch.report.warnings import FAR_TAIL, UNSEEN_SHARE, UNSEEN_TEXT, listed, misfit_warnings

_WRONG_SLOPES, _ENOUGH_VARIANCE = 0.5, 0.97
# In posterior stds.
_UNVERIFIED = 3.0
_SAMPLES = 1000


def _host(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _samples(calibration: Calibration, members: Tensor) -> Tensor:
    """Many normal scores of the numbers with exactly the members' mean and covariance, for quantiles and figures."""
    numbers, count = calibration.space.numbers(members), max(_SAMPLES, len(members) + 1)
    root = torch.linalg.qr(numbers - numbers.mean(0)).R / (len(numbers) - 1) ** 0.5
    draws = Stream(calibration.settings.seed, "samples", root.dtype, root.device, centred=True).normal(count, len(root))
    return numbers.mean(0) + (count - 1) ** 0.5 * torch.linalg.qr(draws).Q @ root


def _fit_variables(calibration: Calibration, readings: Moments) -> dict[str, Any]:
    record, fits = calibration.record, calibration.fits
    columns = {"mean": readings.mean, "std": readings.std, "centre": fits["centre"]}
    columns |= {"prior_mean": fits["prior"].mean(0), "prior_std": fits["prior"].std(0)}
    own, held = slice(record.assimilated), slice(record.assimilated, None)
    axes = ["cycle_time", "sensor"]
    variables = {f"fit_{name}": (axes, _host(values[:, own])) for name, values in columns.items()}
    for prefix, part in zip(("", "held_"), record.parts, strict=False):
        axes = ["cycle_time", f"{prefix}sensor"]
        variables[f"{prefix}reading"] = axes, part.values[record.rows]
        variables["held_std" if prefix else "reading_std"] = axes, part.std[record.rows]
    if len(record.parts) > 1:
        shown = {"coarse": readings.mean, "spread": readings.std} | (
            {"fine": readings.mean} if calibration.fine else {}
        )
        variables |= {f"held_{name}": (axes, _host(values[:, held])) for name, values in shown.items()}
    if record.observations.sensors.located:
        variables["sensor_position"] = ["sensor", "dimension"], record.observations.sensors.positions
    return variables


def _grid_errors(calibration: Calibration, predictions: Posterior) -> list[float] | None:
    """How far the fine grid's own error may move each number, from how far the coarse one's would."""
    coarse, fine, space = calibration.ensemble.grid, calibration.fine_grid, calibration.space
    if coarse is None or fine is None or fine is coarse or not (space.count and calibration.bias.places):
        return None
    shift = space.numbers(predictions.coarse_grid_error()) * richardson_share(fine, coarse)
    return space.in_values(shift[None], calibration.members).abs()[0].tolist()


def _slope_error(calibration: Calibration) -> float:
    """The share of the readings' response to the numbers that the fine runs corrected, in the worst direction."""
    ran, whiten = calibration.fits["theta"], calibration.record.whiten
    values, bias = calibration.space.values(ran), whiten(calibration.bias(ran))
    directions = torch.linalg.svd(values - values.mean(0), full_matrices=False).U.T
    slopes = directions @ (whiten(calibration.fits["uncorrected"]) + bias)
    # Directions that the readings hardly see are held by the prior, whatever their slopes.
    information = slopes @ slopes.T + len(ran) / 4 * torch.eye(len(slopes)).to(slopes)
    relative = torch.linalg.solve_triangular(torch.linalg.cholesky(information), directions @ bias, upper=False)
    return float(torch.linalg.matrix_norm(relative, 2))


def _verified(calibration: Calibration, posterior: Tensor) -> bool:
    """Whether some fine run was made near the estimate: of each number, or else of the fields as a whole."""
    bias = calibration.bias if calibration.fits["states"] is None else calibration.bias.with_states()
    if not bias.places:
        return False
    space, ran = calibration.space, torch.stack(bias.places)
    if space.count:
        ran, posterior = space.values(ran), space.values(posterior)
    distances = ((ran - posterior.mean(0)) / posterior.std(0)).nan_to_num().abs()
    return bool((distances.amax(-1) if space.count else rms(distances)).min() <= _UNVERIFIED)


def _unfinished(calibration: Calibration, posterior: Tensor) -> str | None:
    """With the budget that ran out, if one did."""
    assert calibration.smoother is not None
    if calibration.smoother.converged:
        if not calibration.fine or _verified(calibration, posterior):
            return None
        return "no fine run was made near the estimate, so it may keep the coarse grid's bias. Raise fine_runs"
    if calibration.half_width:
        return (
            "a fine run at the estimate would move it by more than its error bars, so it keeps some of the coarse "
            "grid's bias. Raise fine_runs, or use a better coarse model"
        )
    advice = "narrow the priors, or use more members" + " or esmda" * (calibration.method != "esmda")
    spent = ["iterations"] * (len(calibration.rows) > calibration.most_iterations)
    spent += ["fine_runs"] * bool(
        calibration.fine and calibration.counts["fine_runs"] >= calibration.settings.fine_runs
    )
    advice = f"raise {' and '.join(spent)}, {advice}" if spent else advice
    return f"the iterations did not settle. {advice.capitalize()}"


def _problems(problem: Problem, dataset: xr.Dataset, posterior: Tensor) -> list[str]:
    """The `posterior` is not widened for a misfit, which has a warning of its own."""
    calibration = problem.calibration
    found, space = [], calibration.space
    if not calibration.half_width and modes_holding(space.factors, _ENOUGH_VARIANCE) >= len(calibration.prior):
        found.append(
            f"{len(calibration.prior)} members do not span the prior, so the error bars are too narrow. "
            "Use more, or for a field give the readings positions and let it be localised"
        )
    if problem.unresolved:
        found.append(
            f"the prior of {listed(problem.unresolved)} varies within one cell of its unknowns, so the error bars "
            "leave out what the fine grid sees between them. Refine the coarse grid, or give a longer correlation "
            "length, or a parameter's field more cells"
        )
    few_runs = 1 < len(calibration.bias.places) <= space.count and not space.blocks
    if few_runs and (error := _slope_error(calibration)) > _WRONG_SLOPES:
        found.append(
            f"the coarse model's response to the parameters is {error:.0%} off, and the fine runs were too few to "
            f"mend that, so the error bars are widened, and only rough. Raise fine_runs to {space.count + 6}"
        )
    prior, after = space.numbers(calibration.prior), space.numbers(posterior)
    if space.count:
        far = (after.mean(0) - prior.mean(0)).abs() > FAR_TAIL * prior.std(0)
        unseen = (after.std(0) > UNSEEN_SHARE * prior.std(0)) & ~far
        texts = "{} lies at the edge of its prior. Widen the prior if that makes sense", UNSEEN_TEXT
        for text, flags in zip(texts, (far, unseen), strict=True):
            if names := [name for name, flag in zip(space.names, flags & (prior.std(0) > 0), strict=True) if flag]:
                found.append(text.format(listed(names)))
    if lost := len(calibration.prior) - len(calibration.fits["theta"]):
        found.append(f"{lost} of the last members failed, so the posterior reaches values that the model cannot run")
    return found + law_warnings(dataset)


def _dataset(problem: Problem, posterior: Tensor, states: dict[str, Any], readings: Moments) -> xr.Dataset:
    calibration, source = problem.calibration, problem.source
    space, record, grid = calibration.space, calibration.record, calibration.ensemble.grid
    coordinates: dict[str, Any] = {
        "parameter": np.array(space.names, dtype=str),
        "iteration": np.arange(len(calibration.rows)),
        "cycle_time": record.times,
        **{name: part.names for name, part in zip(("sensor", "held_sensor"), record.parts, strict=False)},
    }
    variables = states | _fit_variables(calibration, readings)
    for name in calibration.rows[0]:
        values = np.array([row[name] for row in calibration.rows])
        variables[name] = ["iteration", "parameter"][: values.ndim], values
    variables["parameter_samples"] = ["member", "parameter"], _host(space.values(posterior))
    prior = _samples(calibration, calibration.prior)
    variables["parameter_prior_samples"] = ["prior_member", "parameter"], _host(space.values(prior))
    if set(space.names) & set(source.true_parameters):
        variables["parameter_truth"] = (
            "parameter",
            [float(source.true_parameters.get(name, math.nan)) for name in space.names],
        )
    variables |= law_variables(space, posterior, visits_of_calibration(calibration), source.true_laws)
    attributes: dict[str, Any] = {"format_version": FORMAT_VERSION, "method": calibration.method}
    if grid is not None:
        coordinates |= field_axes(grid, "coarse")
        located, modelled = "sensor_position" in variables, isinstance(calibration.ensemble, Simulation)
        variables |= sensor_variables(record.observations, grid) if located and modelled else {}
        variables |= geometry(grid, "coarse") | field_variables(
            space, posterior, grid, source.true_fields, samples=True
        )
        attributes |= {"periodic": np.array(grid.periodic, np.int8)} if grid.constrained else {}
    if states:
        fine = calibration.fine_grid
        coordinates |= {"time": record.times[-1:]} | (field_axes(fine, "fine") if fine else {})
    attributes |= {"time_origin": source.time_origin} if source.time_origin else {}
    return dataset_of(variables, coordinates, attributes)


def _experiment_scores(problem: Problem, dataset: xr.Dataset) -> dict[str, Any]:
    """Which of several experiments the model fits worst. Correlations between sensors are left out."""
    misses = ((dataset["fit_centre"] - dataset["reading"]) / dataset["reading_std"]).values
    parts = zip(
        problem.experiments, np.split(misses, np.cumsum([*problem.experiments.values()], dtype=int), 1), strict=False
    )
    scores = {name: {"chi_square": float(np.nanmean(own**2))} for name, own in parts}
    return {"experiments": scores} if scores else {}


@torch.no_grad()
def calibration_result(problem: Problem, seconds: float) -> tuple[dict[str, Any], xr.Dataset]:
    calibration, record = problem.calibration, problem.calibration.record
    predictions, space = Posterior(calibration), calibration.space
    posterior = predictions.members if space.blocks else _samples(calibration, predictions.members)
    readings, (states, scores, estimate) = predictions.readings(), state_variables(problem, predictions)
    dataset, parameters = _dataset(problem, posterior, states, readings), dict[str, Any]()
    dataset = dataset.assign(misfit_of_calibration(record, predictions.remainder))
    # A misfit widens the error bars, but must not move the mean of a skewed unknown away from the fit.
    narrow, fitted = predictions.unstretched().members, posterior
    if narrow is not predictions.members:
        fitted = narrow if space.blocks else _samples(calibration, narrow)
        fields = field_variables(space, fitted, grid, {}) if (grid := calibration.ensemble.grid) else {}
        dataset = dataset.assign({name: each for name, each in fields.items() if name.startswith("field_mean_")})
    widened = predictions.unspanned or "misfit" in dataset
    grid_errors = _grid_errors(calibration, predictions)
    for column, name in enumerate(space.names):
        values = dataset["parameter_samples"].values[:, column]
        mean = float(_host(space.values(fitted))[:, column].mean())
        std = float(np.sqrt(np.square(values - mean).sum() / (len(values) - 1)))
        own = min(std, float(space.values(calibration.members)[:, column].std())) if widened else std
        parameters[name] = {"mean": mean, "std": std, "members_std": own, "added_std": math.sqrt(std**2 - own**2)}
        parameters[name] |= {"grid_error": grid_errors[column]} if grid_errors else {}
        if name in problem.source.true_parameters:
            truth = float(problem.source.true_parameters[name])
            parameters[name] |= {"truth": truth, "error": abs(mean - truth)}
    chi_square = float((record.whiten(calibration.fits["centre"]) - record.values).square().mean())
    timing = calibration.stopwatch.seconds | {"truth": problem.truth_seconds}
    summary = {"format_version": FORMAT_VERSION, "parameters": parameters} | scores | field_scores(dataset)
    summary |= law_scores(dataset) | _experiment_scores(problem, dataset) | misfit_scores(dataset)
    summary |= {"held_out": held_out_scores(dataset, -math.inf)} if "held_reading" in dataset else {}
    summary |= {
        "chi_square": chi_square,
        "cycles": len(record.times),
        "end_time": float(record.times[-1]),
        "averaged_from": float(record.times[0]),
        "averaged_cycles": len(record.times),
        "seconds": seconds + problem.truth_seconds,
        "timing": timing | {"other": seconds + problem.truth_seconds - sum(timing.values()), "filter": seconds},
        "rejected_readings": 0,
        "ensemble_restarts": 0,
        "method": calibration.method,
        "members": len(calibration.prior),
        "localisation": calibration.half_width and np.asarray(calibration.half_width).tolist(),
        "iterations": len(calibration.rows) - 1,
        **calibration.counts,
    }
    if calibration.fine is None and problem.on_fine_grid:
        summary["fine_runs"] = summary["ensemble_runs"]
    if "variable" in dataset.dims and states:
        summary["spread_by_variable"] = spread_by_variable(dataset.get("fine_spread", dataset["ensemble_spread"]))
    summary["skill"] = skill = calibration_skill(problem, readings.mean, estimate)
    problems = list(filter(None, [harm_warning(skill, REMEDY), unfinished := _unfinished(calibration, narrow)]))
    advice = ", or use more members, as these do not span the prior" * (not calibration.spans_prior)
    advice += ". But first let the calibration finish, as that alone may be the cause" * bool(unfinished)
    problems += [each + advice for each in cannot_fit_warnings(summary)]
    if problems := problems + _problems(problem, dataset, narrow) + misfit_warnings(summary):
        summary["warning"] = "; and ".join(problems)
    return summary, dataset

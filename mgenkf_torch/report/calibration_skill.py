"""Scores a calibration against the model left alone, which is its run at the priors' centre."""

from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.calibration.assembly import Problem
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.numerics.transfer import resampling
from mgenkf_torch.report import skill

REMEDY = (
    "The unknowns may be making up for something that the model lacks: check its equation and boundaries and the "
    "readings' std, or narrow the priors"
)
# In units of a float's precision. Below it, neither error is the smaller.
_ROUNDING = 100

Scored = tuple[list[skill.Score], Tensor]


def _against_truth(problem: Problem, runner: Simulation, estimate: Tensor) -> Scored:
    assert problem.source.truth_grid is not None and problem.true_state is not None
    fits, grid = problem.calibration.fits, runner.grid
    truth, alone = resampling(problem.source.truth_grid, grid)(problem.true_state)[0], fits["alone_state"]
    alone = alone if fits["alone_level"] == "fine" else runner.from_ensemble(alone[None])[0]
    least = skill.mean_squares(truth * _ROUNDING * torch.finfo(truth.dtype).eps, grid)
    ours, theirs = (skill.mean_squares(each - truth, grid).maximum(least) for each in (estimate, alone))
    scores = [skill.Score(skill.TRUTH, skill.variable_names(grid)[each]) for each in skill.scored_variables(grid)]
    return scores, skill.truth_sums(ours, [theirs, ours * torch.nan])


def _against_readings(problem: Problem, runner: Simulation | None, predicted: Tensor) -> Scored:
    record, scores, sums = problem.calibration.record, [], []
    counts = [len(each) for each in record.sensors]
    columns = (each.split(counts, -1) for each in (predicted, problem.calibration.fits["alone"]))
    for basis, part, ours, theirs in zip((skill.FITTED, skill.HELD_OUT), record.parts, *columns, strict=False):
        names, groups = skill.sensor_groups(part.sensors, runner.grid if runner else None)
        values, std = (ours.new_tensor(each[record.rows]) for each in (part.values, part.std))
        scores += [skill.Score(basis, name) for name in names]
        sums.append(skill.reading_sums(values, std, ours, [theirs, ours * torch.nan], ours.new_tensor(groups)).sum(0))
    return scores, torch.cat(sums)


def calibration_skill(problem: Problem, predicted: Tensor, last_state: Tensor | None) -> dict[str, Any]:
    """From the posterior's means. A whole record has no earlier reading to keep, so persistence is left out."""
    calibration = problem.calibration
    finest = calibration.fine or calibration.ensemble
    runner = finest if isinstance(finest, Simulation) else None
    if runner and last_state is not None and problem.true_state is not None:
        (scores, sums), when = _against_truth(problem, runner, last_state), " at the last reading"
    else:
        (scores, sums), when = _against_readings(problem, runner, predicted), ""
    level = calibration.fits["alone_level"] if calibration.fine or not problem.on_fine_grid else "fine"
    return skill.judged(scores, sums.numpy(force=True).astype(float), level, when)

"""A calibration's first and last state with their spread. On either grid's axes they are the fine model's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.calibration.assembly import Problem
from mgenkf_torch.calibration.levels import Simulation
from mgenkf_torch.calibration.posterior import FineMembers, Moments, Posterior
from mgenkf_torch.numerics.interpolation import SparseMap
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.richardson import richardson_share
from mgenkf_torch.numerics.space import LinearMap, Space, lattice_points
from mgenkf_torch.numerics.tensors import rms
from mgenkf_torch.numerics.transfer import resampling, variable_by_variable
from mgenkf_torch.priors.parameters import INITIAL_STATE
from mgenkf_torch.report.dataset import field_axes, geometry
from mgenkf_torch.report.scores import ensemble_scores

_NAMES = {"coarse": ("ensemble_mean", "ensemble_spread"), "fine": ("fine_state", "fine_spread")}


class _Axes:
    """Shows states of the `finest` grid on the output axes of one `grid`."""

    def __init__(self, level: str, grid: Space, finest: Space, own_restriction: LinearMap | None) -> None:
        self.level, self._grid, self._axes = level, grid, field_axes(grid, level)
        self._shown = grid.layout[: len(self._axes.get("variable", [0]))]
        self.view: LinearMap
        if grid is finest:
            self.view = grid.for_output
        elif own_restriction:
            self.view = lambda state: grid.for_output(own_restriction(state))
        else:
            self.view = self._sampler(finest)

    def _sampler(self, finest: Space) -> LinearMap:
        """A detour over the coarse grid's own entries would bring its error back."""
        first, count = self._grid.layout[0], len(self._shown)
        axes = [axis for name, axis in self._axes.items() if name != "variable"]
        points = lattice_points(axes) if first.axes else first.points
        if isinstance(finest, Mesh):
            return variable_by_variable(finest, [SparseMap(*finest.tame_stencils(points), len(finest.centres))] * count)
        return finest.sampler(np.tile(points, (count, 1)), np.arange(count).repeat(len(points)))

    def evolved(self, values: Tensor) -> Tensor:
        return values[..., : values.shape[-1] // len(self._shown) * sum(not each.derived for each in self._shown)]

    def moments(self, members: FineMembers) -> Moments:
        """Interpolation may overshoot a variable's bounds."""
        mean, std = members.moments(self.view)
        parts = zip(mean.chunk(len(self._shown)), self._shown, strict=True)
        return Moments(torch.cat([part.clamp(each.lower, each.upper) for part, each in parts]), std)

    def variable(self, values: Tensor, *leading: str) -> tuple[list[str], np.ndarray]:
        shape = *[1] * len(leading), *map(len, self._axes.values())
        return [*leading, *self._axes], values.numpy(force=True).reshape(shape)


def state_variables(problem: Problem, posterior: Posterior) -> tuple[dict[str, Any], dict[str, Any], Tensor | None]:
    """The variables, their scores, and the last state's mean on the finest grid."""
    calibration = problem.calibration
    runner = calibration.fine or calibration.ensemble
    if not isinstance(runner, Simulation):
        return {}, {}, None
    grids = {"coarse": calibration.ensemble.grid, "fine": calibration.fine_grid}
    levels = [_Axes(level, grid, runner.grid, problem.own_restriction) for level, grid in grids.items() if grid]
    last, coarse, finest = posterior.last_states(runner), levels[0], levels[-1]
    variables = {name: each for level, grid in grids.items() if grid for name, each in geometry(grid, level).items()}
    moments = {axes: axes.moments(last) for axes in levels}
    for axes in levels:
        for name, values in zip(_NAMES[axes.level], moments[axes], strict=True):
            variables[name] = axes.variable(values, "time")
        if INITIAL_STATE in calibration.space.blocks:
            for name, values in zip(_NAMES[axes.level], axes.moments(posterior.first_states(runner)), strict=True):
                variables[f"initial_{name}"] = axes.variable(values)
    if last.coarse_grid_error is not None and (own := calibration.ensemble.grid) and own.size < runner.grid.size:
        error = finest.view(last.coarse_grid_error).abs() * richardson_share(runner.grid, own)
        variables["fine_grid_error"] = finest.variable(error, "time")
    estimate, spread = last.moments(torch.clone).mean, float(rms(finest.evolved(moments[finest].std)))
    members_spread = spread
    if (narrow := posterior.unstretched()) is not posterior:
        members_spread = min(spread, float(rms(finest.evolved(finest.moments(narrow.last_states(runner)).std))))
    scores: dict[str, Any] = {"spread": spread, "members_spread": members_spread}
    scores["added_spread"] = (spread**2 - members_spread**2) ** 0.5
    if problem.true_state is None or problem.source.truth_grid is None:
        return variables, scores, estimate
    truth, evolved = resampling(problem.source.truth_grid, runner.grid)(problem.true_state)[0], runner.grid.evolved
    variables["true_state"] = finest.variable(finest.view(truth), "time")
    scores["rmse"] = {"coarse": float(rms(coarse.evolved(moments[coarse].mean - coarse.view(truth))))}
    scores["rmse"][finest.level] = float(rms((estimate - truth)[:evolved]))
    if any(grid and grid.constrained for grid in grids.values()) and (size := float(rms(truth[:evolved]))):
        scores["relative_rmse"] = {level: error / size for level, error in scores["rmse"].items()}
    members, target = coarse.evolved(torch.cat(list(last.seen(coarse.view)))), coarse.evolved(coarse.view(truth))
    scores["crps"] = float(ensemble_scores(members, target, None)["crps"])
    return variables, scores, estimate

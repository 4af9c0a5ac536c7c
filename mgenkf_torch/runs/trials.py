"""The short runs by which `mgenkf check` finds what would make an experiment futile."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.errors import DivergenceError, InputError, require
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.models.programs import ProgramModel
from mgenkf_torch.numerics.space import VELOCITIES, Space
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.report.console import print_table

_TINY = 1e-10
# As shares of a variable's scale.
_MOST_BY_RESTART, _MOST_BY_UPDATE = 0.05, 0.01
# By whether the model is costly.
_MOST_INTERVALS = {True: 2, False: 100}


def is_velocity(name: str) -> bool:
    """Of the fluid, or of one of its phases."""
    return name in VELOCITIES or name.startswith("U.")


def sizes_of(grid: Space, change: Tensor) -> np.ndarray:
    """The RMS of each variable."""
    return np.array([float(part.square().mean().sqrt()) for part in grid.split(change)])


def scales_of(grid: Space, first: Tensor, last: Tensor) -> np.ndarray:
    """How much each variable varies in space, or has changed. Velocities share one, as some may hardly move."""

    def scale(before: Tensor, after: Tensor) -> float:
        # Less than that of its level is next to nothing, as for the pressure in a slow gas.
        least = 1e-4 * after.abs().max()
        return max(*map(float, (after.std(correction=0), (after - before).square().mean().sqrt(), least)), 1e-300)

    scales = np.array(list(map(scale, grid.split(first), grid.split(last))))
    moving = np.array(list(map(is_velocity, grid.names)))
    return np.where(moving, scales[moving].max(initial=0), scales)


@torch.no_grad()
def try_restart(model: ProgramModel, state: Tensor, parameters: dict[str, Tensor], start: float, span: float) -> None:
    """Runs over two spans at once, with a stop between them, and with a tiny update at that stop."""
    grid, middle, stop = model.grid, start + span, start + 2 * span
    first = model.prepared_flat(state.cpu().double().reshape(1, -1), parameters, start)
    try:
        whole, half = (model.advance_flat(first, parameters, start, end) for end in (stop, middle))
    except DivergenceError as error:
        cause = f"{model.name} fails before t = {stop:g} at the priors' centres ({error.__cause__})"
        raise InputError(f"{cause}; lower its time step, or give it a finer mesh") from None
    update = _TINY * half * torch.linspace(0, 1, grid.size)
    failure = f"{model.name} runs unbroken, but fails after a restart"
    try:
        pieces, updated = model.advance_flat(torch.cat([half, half - update]), parameters, middle, stop).split(1)
    except DivergenceError as error:
        raise InputError(f"{failure} ({error.__cause__}): {model.restart_loss}") from None
    require((pieces + updated).isfinite().all(), f"{failure} or a tiny update: {model.restart_loss}")
    scales, evolved = scales_of(grid, first, whole), np.array([not each.derived for each in grid.layout])
    by_restart, by_update = sizes_of(grid, pieces - whole), sizes_of(grid, pieces - updated)
    rows = zip(grid.names, scales.tolist(), by_restart.tolist(), by_update.tolist(), strict=True)
    header = [f"{model.name} at t = {stop:g}", "scale", "RMS change by a restart", f"by an update of {_TINY:g}"]
    print_table(header, list(map(list, rows)))
    sensitive = "the solver is random or unstable, or its tolerances are loose; tighten them, or lower its time step"
    for what, gaps, most, cause in (
        ("one restart", by_restart, _MOST_BY_RESTART, model.restart_loss),
        ("a tiny update", by_update, _MOST_BY_UPDATE, sensitive),
    ):
        if (shares := gaps / scales * evolved).max() > most:
            changed = f"{grid.names[shares.argmax()]} of {model.name} by {shares.max():.0%} of its scale"
            warnings.warn(f"{what} changes {changed}: {cause}", stacklevel=2)


@torch.no_grad()
def try_parameters(space: ParameterSpace, theta: Tensor, run: Callable[[Tensor], Iterable[Tensor]], on: str) -> None:
    """`run` gives the results of some rows of θ, one after another for as long as a parameter has shown no effect."""
    columns = {name: slice(column, column + 1) for column, name in enumerate(space.names)}
    columns |= {name: space.blocks[name] for name in (*space.laws, *space.fields)}
    names = [name for name, own in columns.items() if space.prior_std[..., own].any()]
    if not names:
        return
    rows, idle = theta[:1].repeat(1 + len(names), 1), np.ones(len(names), bool)
    for row, name in zip(rows[1:], names, strict=True):
        row[columns[name]] = theta[1, columns[name]]
    for results in run(rows):
        idle &= (results[1:] == results[0]).flatten(1).all(1).numpy(force=True)
        if not idle.any():
            return
    for name in np.array(names)[idle]:
        warnings.warn(f"parameter '{name}' has no effect on {on}; name it where it acts, or remove it", stacklevel=2)


def try_filter(estimator: EnKF, interval: float, end_time: float) -> None:
    (space, theta), plan = estimator.unknowns, estimator.plan
    model, first, centres, start = estimator.first_guess(coarse=True)
    members, model = estimator.ensemble.flatten(1), model.apart("trial")
    walks = any(np.any(getattr(prior, "walk", 0)) for prior in space.priors.values())
    noisy = walks or np.any(plan.inflation.additive) or plan.own_stages
    if not (noisy or space.prior_std.any() or (members != members[0]).any()):
        warnings.warn(
            "there is nothing to estimate, as all members start alike and no noise is stated; "
            "give a parameter with a std, or initial.std",
            stacklevel=2,
        )
    if isinstance(model, ProgramModel):
        try_restart(model, first, centres, start, min(interval, (end_time - start) / 2))
    if not model.rewindable:
        return
    count = max(1, min(_MOST_INTERVALS[model.costly], int((end_time - start) / interval + 1e-9)))

    def run(rows: Tensor) -> Iterable[Tensor]:
        # The members' mean may be at rest, where no parameter acts.
        named, state = space.named(rows, model.grid), first if model.first_state_parameters else members[:1]
        state = model.prepared_flat(state.repeat(len(rows), 1), named, start)
        for done in range(count):
            span = start + done * interval, start + (done + 1) * interval
            state, outputs = model.advance_flat_with_outputs(state, named, *span)
            yield torch.cat([state, *outputs.values()], -1)

    try_parameters(space, theta, run, f"the state up to t = {start + count * interval:g}")

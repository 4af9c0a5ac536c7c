"""Builds the prediction that a config describes."""

from dataclasses import replace
from typing import Any

import torch

from mgenkf_torch.config.build import build_setup
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.inner import build_correction
from mgenkf_torch.config.limits import snapshots_of
from mgenkf_torch.config.priors import parameters_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.sources import measured_source, twin_source
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.prediction.assembly import Prediction, Task, of_functions, of_models
from mgenkf_torch.prediction.schedule import tenth_further, usual_interval


def _parameters(config: Config, task: Task) -> dict[str, Any]:
    """The posterior takes the place of the priors that it knows, and what the config does not name is left out."""
    learned = task.posterior.unknowns
    require(
        not learned or learned.keys() & config.parameters.keys(),
        f"the experiment has none of the result's unknowns, {', '.join(learned)}; give them those names",
    )
    others = {name: each for name, each in config.parameters.items() if name not in learned}
    unused = dict.fromkeys(learned.keys() - config.parameters.keys())
    return parameters_of([config.model_copy(update={"parameters": others})]) | unused


def _of_functions(config: Config, task: Task) -> Prediction:
    levels = {"mgenkf": (config.fine, config.coarse), "enkf": (config.coarse, None), "fine-enkf": (config.fine, None)}
    fine, coarse = (each and imported(each.function or "", "function") for each in levels[config.filter])
    require(fine, f"filter={config.filter} needs {'coarse' if config.filter == 'enkf' else 'fine'}.function; give it")
    grid = build_grids(config)[0] if config.grid.coarse_cells or config.grid.coarse_dx else None
    options = {"coarse": coarse, "grid": grid, "parameters": _parameters(config, task)}
    return of_functions(task, fine, measured_source(config), **options)  # type: ignore[arg-type]


def build_prediction(config: Config, task: Task, own_case: bool, further: bool) -> Prediction:
    """It ends with the readings. If those end with the result's and it may go `further`, it goes a tenth further."""
    if config.is_function:
        return _of_functions(config, task)
    setup, end = build_setup(config), float(task.dataset["cycle_time"][-1])
    config, timed = setup.config, task.until is not None or task.times is not None
    more = setup.measured is not None and setup.measured.end_time > end
    if further and not (timed or more or config.calibrate.steady):
        interval = usual_interval(task.dataset, config.start_time)
        task = replace(task, until=tenth_further(config.start_time, end, interval))
    if config.twin and (task.until is not None or task.times is not None):
        last = max(task.times) if task.until is None else task.until
        config = config.model_copy(update={"end_time": max(last, config.start_time + setup.interval)})
    first = FirstState([config], setup.fine, setup.measured)
    source = setup.measured or twin_source([config], setup.coarse.grid, setup.truth, setup.interval, first)
    coarse, options = setup.coarse, dict[str, Any]()
    if config.correction.file is not None and config.filter != "fine-enkf":
        coarse = build_correction(config, setup.coarse, setup.interval).as_model()
    model = coarse if config.filter == "enkf" else setup.fine
    if config.filter == "mgenkf":
        options = {"coarse": coarse, "transfer": Transfer(model.grid, coarse.grid, restriction=config.grid.restriction)}
    if not (own_case and task.posterior.start):
        initial = config.initial
        require(
            not own_case or not torch.tensor(initial.std).any(),
            "these results keep no members of the unknown first state; calibrate again, or set initial.std",
        )
        options |= {"start_time": config.start_time, "spin_up": initial.spin_up}
        options |= {"initial_std": initial.std, "initial_length": initial.length}
    return of_models(
        task,
        model,
        source,
        parameters=_parameters(config, task),
        initial=first.of(model),
        steady=config.calibrate.steady,
        snapshots=snapshots_of(config, model.grid),
        dtype=getattr(torch, config.dtype),
        device=config.device,
        _own_case=own_case,
        **options,
    )

"""Builds the calibrations that configs describe. Those of a batch differ only in their seed."""

from collections.abc import Sequence
from typing import Any

import torch

from mgenkf_torch.calibration.assembly import Problem, of_functions, of_models
from mgenkf_torch.config.build import Setup, build_setup
from mgenkf_torch.config.external_schema import OwnModelConfig
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.inner import build_correction
from mgenkf_torch.config.priors import parameters_of, per_experiment
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.sources import measured_source, twin_source
from mgenkf_torch.errors import require
from mgenkf_torch.models.openfoam import OpenFOAM
from mgenkf_torch.numerics.transfer import Transfer


def _settings(configs: Sequence[Config]) -> dict[str, Any]:
    config = configs[0]
    stated = "members" in config.model_fields_set and "members" not in config.chosen
    own = config.calibrate.model_dump(exclude={"steady", "start"})
    return own | {
        "members": config.members if stated else None,
        "seed": per_experiment([each.seed for each in configs]),
        "parameters": parameters_of([config]),
    }


def _function(section: OwnModelConfig | None) -> Any:
    return section and section.function and imported(section.function, "function")


def _of_functions(configs: Sequence[Config]) -> list[Problem]:
    config = configs[0]
    require(not (config.twin or config.calibrate.steady), "a function has no twin and no steady state; drop that key")
    coarse, fine = map(_function, (config.coarse, config.fine))
    grid = build_grids(config)[0] if config.grid.coarse_cells or config.grid.coarse_dx else None
    main, other = {"mgenkf": (fine, coarse), "enkf": (coarse, None), "fine-enkf": (fine, None)}[config.filter]
    require(main, f"filter={config.filter} needs {'coarse' if config.filter == 'enkf' else 'fine'}.function; give it")
    return of_functions(main, measured_source(config), coarse=other, grid=grid, **_settings(configs))


def _of_models(configs: Sequence[Config], setup: Setup) -> list[Problem]:
    config, first = configs[0], FirstState(configs, setup.fine, setup.measured)
    source = setup.measured or twin_source(configs, setup.coarse.grid, setup.truth, setup.interval, first)
    main, options = setup.fine, dict[str, Any]()
    coarse, correction = setup.coarse, None
    if config.correction.file is not None:
        require(config.filter != "fine-enkf", "filter=fine-enkf takes no correction; set correction.file=null")
        correction = build_correction(config, setup.coarse, setup.interval)
    if config.filter == "mgenkf":
        options = {"coarse": correction or coarse}
        options |= {"transfer": Transfer(main.grid, coarse.grid, restriction=config.grid.restriction)}
        if isinstance(coarse, OpenFOAM) and not config.initial.develop:
            options["coarse_initial"] = coarse.initial
    elif config.filter == "enkf":
        main = correction.as_model() if correction else coarse
    return of_models(
        main,
        source,
        initial=first.of(main),
        initial_std=config.initial.std,
        initial_length=config.initial.length,
        steady=config.calibrate.steady,
        start_time=config.start_time,
        spin_up=config.initial.spin_up,
        start=config.outer.start if config.calibrate.start is None else config.calibrate.start,
        end_time=config.end_time,
        dtype=getattr(torch, config.dtype),
        device=config.device,
        **options | _settings(configs),
    )


def build_calibrations(configs: Sequence[Config]) -> tuple[list[Problem], list[Config]]:
    """Also returns the configs with what was chosen for them."""
    setup = None if configs[0].is_function else build_setup(configs[0])
    configs = [setup.config.model_copy(update={"seed": each.seed}) for each in configs] if setup else configs
    problems = _of_models(configs, setup) if setup else _of_functions(configs)
    for problem in problems:
        problem.on_fine_grid = configs[0].filter != "enkf"
    return problems, [each.with_chosen({"members": len(problems[0].calibration.prior)}) for each in configs]

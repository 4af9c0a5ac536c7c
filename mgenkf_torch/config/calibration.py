"""Builds the calibration that a config describes."""

from typing import Any

import torch

from mgenkf_torch.calibration.assembly import Problem, of_functions, of_models
from mgenkf_torch.config.build import build_setup
from mgenkf_torch.config.external_schema import OwnModelConfig
from mgenkf_torch.config.grids import build_grids
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.inner import build_correction
from mgenkf_torch.config.priors import parameters_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.sources import measured_source, twin_source
from mgenkf_torch.errors import require
from mgenkf_torch.models.openfoam import OpenFOAM
from mgenkf_torch.numerics.transfer import Transfer


def _settings(config: Config) -> dict[str, Any]:
    stated = "members" in config.model_fields_set and "members" not in config.chosen
    own = config.calibrate.model_dump(exclude={"steady", "start"})
    return own | {
        "members": config.members if stated else None,
        "seed": config.seed,
        "parameters": parameters_of([config]),
    }


def _function(section: OwnModelConfig | None) -> Any:
    return section and section.function and imported(section.function, "function")


def _of_functions(config: Config) -> Problem:
    require(not (config.twin or config.calibrate.steady), "a function has no twin and no steady state; drop that key")
    coarse, fine = map(_function, (config.coarse, config.fine))
    grid = build_grids(config)[0] if config.grid.coarse_cells or config.grid.coarse_dx else None
    main, other = {"mgenkf": (fine, coarse), "enkf": (coarse, None), "fine-enkf": (fine, None)}[config.filter]
    require(main, f"filter={config.filter} needs {'coarse' if config.filter == 'enkf' else 'fine'}.function; give it")
    return of_functions(main, measured_source(config), coarse=other, grid=grid, **_settings(config))


def _of_models(config: Config) -> tuple[Problem, Config]:
    setup = build_setup(config)
    config, first = setup.config, FirstState([setup.config], setup.fine)
    source = setup.measured or twin_source([config], setup.coarse.grid, setup.truth, setup.interval, first)
    main, options = setup.fine, dict[str, Any]()
    coarse = setup.coarse
    if config.correction.file is not None:
        require(config.filter != "fine-enkf", "filter=fine-enkf takes no correction; set correction.file=null")
        coarse = build_correction(config, setup.coarse, setup.interval).as_model()
    if config.filter == "mgenkf":
        options = {"coarse": coarse, "transfer": Transfer(main.grid, coarse.grid, restriction=config.grid.restriction)}
        if isinstance(coarse, OpenFOAM) and not config.initial.develop:
            options["coarse_initial"] = coarse.initial
    elif config.filter == "enkf":
        main = coarse
    problem = of_models(
        main,
        source,
        initial=first.on(main.grid),
        initial_std=config.initial.std,
        initial_length=config.initial.length,
        steady=config.calibrate.steady,
        start_time=config.start_time,
        spin_up=config.initial.spin_up,
        start=config.outer.start if config.calibrate.start is None else config.calibrate.start,
        end_time=config.end_time,
        dtype=getattr(torch, config.dtype),
        device=config.device,
        **options | _settings(config),
    )
    return problem, config


def build_calibration(config: Config) -> tuple[Problem, Config]:
    """Also returns the config with what was chosen for it."""
    problem, config = (_of_functions(config), config) if config.is_function else _of_models(config)
    problem.on_fine_grid = config.filter != "enkf"
    return problem, config.with_chosen({"members": len(problem.calibration.prior)})

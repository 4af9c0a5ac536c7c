"""Builds the external programs and OpenFOAM cases that a config describes."""

from concurrent.futures import Executor
from typing import Any

from mgenkf_torch.config.external_schema import OwnModelConfig
from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.schema import Config
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.slurm import SlurmExecutor
from mgenkf_torch.external.workspace import current_workspace
from mgenkf_torch.models.openfoam import OpenFOAM
from mgenkf_torch.models.programs import Program, ProgramModel
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.space import Space


def _executor(section: OwnModelConfig, level: str) -> Executor | None:
    workspace = current_workspace(shared=section.slurm is not None)
    if section.slurm is not None:
        tasks = {"tasks_per_node": section.processes} if section.processes > 1 else {}
        executor = SlurmExecutor(workspace.new_folder("slurm"), **tasks | section.slurm)
    elif section.executor is not None:
        executor = imported(section.executor, f"{level}.executor")()
        require(hasattr(executor, "submit"), f"{level}.executor must return a concurrent.futures.Executor; make it so")
    else:
        return None
    workspace.closing.callback(executor.shutdown)
    return executor


def own_model(config: Config, level: str, grid: Space | None, loads: bool = False, name: str = "") -> ProgramModel:
    """A program runs on `grid`. A case has its own mesh, and beside a built-in flow it has that flow's variables."""
    section: OwnModelConfig = getattr(config, level)
    options: dict[str, Any] = section.model_dump(include={"workers", "retries", "timeout"})
    options |= {"name": name or level, "executor": _executor(section, level)}
    try:
        if section.program is not None:
            assert grid is not None and section.command and section.output
            files = {key: getattr(section, key) for key in ("input", "output")}
            options |= {key: imported(each, key) if ":" in (each or "") else each for key, each in files.items()}
            return Program(section.program, section.command, grid, fill=section.fill, **options)  # type: ignore[arg-type]
        options |= section.model_dump(
            include={"fields", "solver", "set", "coarsen", "prepare", "processes", "launcher"}
        )
        entries = {key: each.entry for key, each in config.parameters.items() if each.entry is not None}
        if config.is_flow:
            require(section.fields is None, "beside a built-in flow the fields are its own; drop fields")
            options["fields"] = ["U", *["p"] * loads]
        return OpenFOAM(section.openfoam or "", entries, **options)
    except InputError as error:
        raise InputError(f"{level}: {error}") from None


def with_own_models(
    config: Config, built_in: dict[str, Model], grids: dict[str, Any], loads: bool
) -> tuple[Model, Model, Model]:
    """Coarse, fine and truth. A level that the filter does not use is not prepared, and another stands in for it."""
    models = {level: model for level, model in built_in.items() if not getattr(config, level, None)}
    used = {"mgenkf": ["fine", "coarse"], "enkf": ["coarse"], "fine-enkf": ["fine"]}[config.filter]
    # A built-in flow takes its first state from the case.
    for level in dict.fromkeys(used + ["fine"] * (config.has_case and config.is_flow)):
        if getattr(config, level):
            models[level] = own_model(config, level, grids.get(level), loads)
        require(level in models, f"filter={config.filter} needs a {level} model; add the section {level}")
    if config.twin and "truth" not in models and (config.fine or "fine" not in models):
        # The truth has a model of its own, so that no member ever goes on from its files.
        level = "fine" if config.fine else "coarse"
        models["truth"] = own_model(config, level, grids.get(level), loads, "truth")
    for model in models.values():
        if isinstance(model, ProgramModel) and not config.calibrate.steady:
            model.require_transient()
    fine = models.get("fine") or models.get("truth") or models["coarse"]
    return models.get("coarse", fine), fine, models.get("truth", fine)

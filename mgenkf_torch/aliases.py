"""Keeps the import paths of earlier releases working."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "analysis.inflation": "stages.inflation",
    "backends.differences": "backends.kernel_source",
    "backends.implicit_model": "models.implicit",
    "backends.kernel_cache": "kernels.cache",
    "backends.simd": "kernels.simd",
    "backends.stencil_model": "models.stencil",
    "backends.threads": "kernels.threads",
    "calibration.localising": "calibration.calibration",
    "compiled": "native",
    "corrections.incremented": "corrections.neural",
    "filters.adaptation": "planning.switches",
    "filters.exchange": "runs.exchange",
    "filters.model_error": "planning.switches",
    "filters.parameter_update": "analysis.parameter_update",
    "filters.parameters": "priors.parameters",
    "filters.smoother": "stages.base",
    "flows.fields": "flows.navier_stokes",
    "io.corrections": "corrections.stored",
    "io.samples": "config.priors",
    "io.tables.piv_units": "io.tables.piv_headers",
    "io.tables.restarts": "io.tables.probes",
    "io.trained": "presets",
    "numerics.function_models": "models.functions",
    "numerics.preparation": "numerics.model",
    "numerics.smoothers": "numerics.relaxation",
    "numerics.stencil_steps": "numerics.von_neumann",
    "report.divergence": "report.warnings",
    "report.held_out": "report.summary",
    "report.misfit": "report.warnings",
    "report.spread_warnings": "report.warnings",
    "runs.program_costs": "runs.check",
    "training.stopping": "training.command",
}
_PREFIX = f"{__package__}."


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])

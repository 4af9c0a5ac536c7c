"""The Multigrid Ensemble Kalman Filter in PyTorch.

The names below are the public API; everything else is private. Each is imported on first use,
so that the command starts without loading torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "analysis.deterministic": ["DEnKF", "ETKF", "LETKF"],
    "analysis.inflation": ["Inflation"],
    "analysis.localisation": ["Localisation"],
    "analysis.placement": ["GreedySensors"],
    "equations.advection_diffusion": ["advection_diffusion"],
    "equations.kuramoto_sivashinsky": ["SpectralKS", "kuramoto_sivashinsky"],
    "equations.diffusion": ["diffusion"],
    "equations.lorenz96": ["Lorenz96"],
    "filters.adaptation": ["Adaptation"],
    "filters.exchange": ["exchange"],
    "models.functions": ["ExternalModel", "NumpyModel", "TorchModel"],
    "analysis.stochastic": ["Stochastic"],
    "models.implicit": ["ImplicitModel"],
    "sweeps.sweep": ["sweep"],
    "models.stencil": ["StencilModel"],
    "corrections.legendre": ["Legendre"],
    "corrections.neural": ["Neural"],
    "inner.gradient": ["Gradient"],
    "inner.iterated": ["Iterated"],
    "io.corrections": ["load_correction", "save_correction"],
    "equations.advection": ["advection"],
    "equations.burgers": ["burgers"],
    "errors": ["DivergenceError", "InputError", "MGEnKFError"],
    "filters.enkf": ["DualEnKF", "EnKF"],
    "filters.kalman": ["KalmanFilter"],
    "filters.mgenkf": ["MGEnKF"],
    "filters.model_error": ["ModelError"],
    "corrections.flow_terms": ["FlowTerms"],
    "filters.parameters": ["Parameter"],
    "flows.grid": ["StaggeredGrid"],
    "flows.measured_edge": ["MeasuredEdge"],
    "flows.navier_stokes": ["NavierStokes"],
    "flows.obstacles": ["Box", "Circle", "Mask"],
    "flows.sides": ["BodyForce", "Inflow", "Outflow", "SlipWall", "Wall"],
    "flows.spectral": ["SpectralFlow"],
    "numerics.mesh": ["Mesh"],
    "numerics.transfer": ["Transfer"],
    "inner.enkf": ["InnerEnKF"],
    "io.tables": ["read_field", "read_observations", "read_series"],
    "numerics.boundaries": ["Fixed", "Inlet", "Outlet", "Series", "Sinusoid"],
    "numerics.grid": ["Grid"],
    "numerics.model": ["Model", "split_interval"],
    "numerics.space": ["Variable"],
    "numerics.scheme": ["Adjustable", "Scheme"],
    "numerics.stencil": ["Term"],
    "numerics.von_neumann": ["von_neumann_errors"],
    "observations.measured": ["Observations"],
    "observations.sensors": ["Sensors"],
    "observations.twin": ["Twin"],
    "priors.distributions": ["LogNormal", "LogUniform", "Normal", "Samples", "Uniform"],
    "priors.fields": ["RandomField"],
    "runs.calibrate": ["calibrate"],
    "runs.assimilation": ["assimilate"],
    "runs.experiment": ["resume", "run"],
    "runs.export": ["export"],
    "runs.forecast": ["forecast"],
    "training.data": ["FineRunData"],
    "training.module": ["CorrectionModule"],
    "runs.result": ["Result"],
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__

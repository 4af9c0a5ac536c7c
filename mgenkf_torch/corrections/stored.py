"""Trained corrections on disk, with the grid and time step that they hold for."""

import hashlib
import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.flow_terms import FlowTerms
from mgenkf_torch.corrections.legendre import Legendre
from mgenkf_torch.corrections.neural import Neural
from mgenkf_torch.equations.text.model import Equation
from mgenkf_torch.equations.text.tokens import statements
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.flows.navier_stokes import FlowModel
from mgenkf_torch.io.tensor_file import load_state, save_state
from mgenkf_torch.models.stencil import StencilModel
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.numerics.von_neumann import amplification
from mgenkf_torch.presets import trained_paths


def _scheme_print(model: Model) -> list[float]:
    """A stencil scheme's gain at a few wavenumbers, with every parameter at 1: it changes if the equation does."""
    if isinstance(model, FlowModel):
        values = [model.coefficients.get(name, 0.0) for name in ("viscosity", "drag", "smagorinsky")]
        return [float(value) if isinstance(value, int | float) else -1.0 for value in values]
    if isinstance(model, Equation):
        words = " ".join(token.word for each in statements(model.text) for token in each[:-1])
        return list(map(float, hashlib.sha256(words.encode()).digest()[:4]))
    if not isinstance(model, StencilModel):
        return []
    gain = amplification(model.scheme.terms(defaultdict(lambda: 1.0), model.grid.dx, model.dt), [0.5, 1.5, 3.0])
    return torch.view_as_real(gain.reshape(-1, 3).mean(0) - 1).flatten().tolist()


def save_correction(correction: Correction, path: str | Path) -> None:
    """Write its weights and structure, with the grid and time step that it was made for."""
    model = correction.model
    state = {
        "grid": model.grid.describe(),
        "dt": model.dt,
        "design": correction.describe(),
        "scheme": _scheme_print(model),
    }
    save_state(Path(path), "correction", state | {"weights": correction.state_dict()})


def _check_setting(path: Path, name: str, stored: Any, wanted: Any, fix: str = "match that") -> None:
    same = stored == wanted or (
        None not in (stored, wanted)
        and np.shape(stored) == np.shape(wanted)
        and np.asarray(stored).dtype.kind != "U"
        and np.allclose(stored, wanted, 1e-6, 0)
    )
    require(same, f"{path} was made for {name} = {stored}, and this run has {wanted}; {fix}, or train another")


def _rebuilt(path: Path, design: dict[str, Any], model: Model, net: nn.Module | None) -> Correction:
    if design["kind"] == "legendre":
        legendre = Legendre(model, design["order"])
        require(legendre.terms == design["terms"], f"{path} adjusts {design['terms']}; use the scheme it was made for")
        return legendre
    if design["kind"] == "flow terms":
        return FlowTerms(model)
    if design["architecture"] is None and net is None:
        raise InputError(f"{path} holds the weights of your own net; pass that net (correction.neural.net) too")
    base = None if design["base"] is None else _rebuilt(path, design["base"], model, None)
    assert base is None or isinstance(base, Legendre | FlowTerms)
    options = {key: design[key] for key in ("position", "parameters", "conservative")} | (design["architecture"] or {})
    return Neural(model, design["interval"], net=net, base=base, **options)


def _located(path: str | Path) -> Path:
    if Path(path).is_file():
        return Path(path)
    trained = trained_paths()
    require(
        str(path) in trained, f"{path} does not exist as a file; give a correction's file, or one of {list(trained)}"
    )
    return trained[str(path)]


def stored_step(path: str | Path) -> float | None:
    return load_state(_located(path), "correction")["dt"]


def load_correction(
    path: str | Path, model: Model, *, net: nn.Module | None = None, interval: float | None = None
) -> Correction:
    """Load for `model`, from a file or by the name of one that comes with the package, such as `burgers-neural`.

    A user's own `net` receives the stored weights; `interval` is checked if given.
    """
    path = _located(path)
    state = load_state(path, "correction")
    design = state["design"]
    if model.awaits_step:
        model.use_step(state["dt"])
    for name, wanted in model.grid.describe().items():
        _check_setting(path, f"grid {name}", state["grid"].get(name), wanted)
    if interval is not None and "interval" in design and not math.isclose(design["interval"], model.dt or 0):
        fix = "set observations.interval (or twin.interval) to that"
        _check_setting(path, "observation interval", design["interval"], interval, fix)
    _check_setting(path, "time step", state["dt"], model.dt, "match grid.cfl and observations.interval")
    scheme = _scheme_print(model)
    if len(scheme) != len(state["scheme"]) or not np.allclose(scheme, state["scheme"], 1e-4, 1e-12):
        warnings.warn(
            f"{path} was made for another equation or other coefficients; train or fine-tune it", stacklevel=2
        )
    require(
        net is None or design.get("architecture", {}) is None, f"{path} was not made with your own net; drop the net"
    )
    correction = _rebuilt(path, design, model, net)
    try:
        correction.load_state_dict(state["weights"])
    except RuntimeError as error:
        raise InputError(f"{path} does not fit this net ({error}); pass the net that it was trained with") from None
    return correction

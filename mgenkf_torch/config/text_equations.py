"""Builds the model of an equation that a config gives as text."""

from typing import Any

import numpy as np

from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.physics_schema import TextConfig
from mgenkf_torch.config.schema import Config
from mgenkf_torch.config.signals import signal
from mgenkf_torch.equations.text.model import Equation
from mgenkf_torch.errors import require
from mgenkf_torch.numerics.grid import Grid


def text_model(config: Config, equation: TextConfig, grid: Grid, dt: float | None = None) -> Equation:
    if isinstance(config.equation, TextConfig):
        require(not config.boundaries, "the equation's text holds its boundaries, as in 'left: u = 0'; move them there")
        require(not config.implicit, "an equation in text takes stiff diffusion by itself; set implicit=null")

    def built(key: str, given: Any) -> Any:
        return imported(given, key) if isinstance(given, str) else signal(config, given, key)

    known = {name: built(f"equation.known.{name}", given) for name, given in equation.known.items()}
    model = Equation(equation.text, grid, dt or None, known=known, backend=config.backend)
    if equation != config.equation and model.own_initial is not None:
        own = text_model(config, config.equation, grid).own_initial if isinstance(config.equation, TextConfig) else None
        require(
            own is not None and np.array_equal(own, model.own_initial),
            "twin.equation has a first state of its own, and a twin starts from the filter's; drop it",
        )
    return model

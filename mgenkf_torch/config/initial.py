"""The state that a config's run and its twin start from."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.priors import centres_of, parameters_of, per_experiment
from mgenkf_torch.config.schema import Config, TextConfig
from mgenkf_torch.config.text_equations import text_model
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import DivergenceError, InputError, require
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.io.tables import read_field
from mgenkf_torch.models.openfoam import OpenFOAM
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import Model, flat_field, prepared_flat
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer, resampling
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.priors.parameters import ParameterSpace
from mgenkf_torch.randomness import Stream


def _from_file(config: Config, grid: Space) -> np.ndarray:
    initial = config.initial
    start = config.start_time - initial.spin_up - (initial.develop.time if initial.develop else 0)
    options = {"column": initial.column, "default_time": start, **config.read | initial.read}
    assert isinstance(grid, Grid | StaggeredGrid)
    field = read_field(initial.file, grid, **options)
    return field.ravel() if isinstance(grid, Grid) else grid.state(field).numpy()


def initial_field(config: Config, grid: Space, measured: Observations | None = None) -> np.ndarray:
    initial = config.initial
    field = np.full(grid.size, initial.value)
    require(
        initial.file or not (initial.column or initial.read),
        "initial.column and initial.read need initial.file; set it",
    )
    if config.is_flow:
        require(not (initial.value or initial.waves), "a flow has several components; use initial.velocity or function")
    if initial.velocity is not None:
        require(config.is_flow, "initial.velocity is for flows; use initial.value")
        require(
            len(initial.velocity) == grid.dimensions, f"initial.velocity needs {grid.dimensions} entries; give them"
        )
        field += flat_field(initial.velocity, grid).numpy()
    if initial.file is not None:
        field += _from_file(config, grid)
    if initial.function is not None:
        field += flat_field(imported(initial.function, "initial.function"), grid, "initial.function").numpy()
    if isinstance(config.equation, TextConfig) and isinstance(grid, Grid):
        own = text_model(config, config.equation, grid).own_initial
        field += 0 if own is None else own.ravel()
    if initial.from_readings:
        require(
            not (initial.spin_up or initial.develop),
            "initial.from_readings gives the state at the start, and no earlier one; drop spin_up and develop",
        )
        if measured is None:
            raise InputError("a twin's readings follow from its first state; drop initial.from_readings")
        field += measured.first_state(grid, config.start_time).ravel()
    for wave in initial.waves:
        field += wave.amplitude * np.sin(2 * np.pi * grid.coordinates[:, 0] / wave.wavelength + wave.phase)
    return field.reshape(grid.shape)


class FirstState:
    """The initial field on any of a run's grids. With `initial.develop`, each seed has its own."""

    def __init__(self, configs: Sequence[Config], fine: Model, measured: Observations | None = None) -> None:
        self._config, self._grid, self._measured = configs[0], fine.grid, measured
        self._whole, initial = None, self._config.initial
        if isinstance(fine, OpenFOAM):
            for key in initial.model_dump(exclude={"develop", "std", "length", "spin_up"}, exclude_defaults=True):
                raise InputError(f"an OpenFOAM case starts from its own first fields; drop initial.{key}")
            self._whole = torch.from_numpy(fine.initial).flatten()
        if initial.develop:
            for name in fine.first_state_parameters:
                raise InputError(f"'{name}' sets the first state, and initial.develop makes one for all; use spin_up")
            given = (
                initial_field(self._config, fine.grid, measured).ravel() if self._whole is None else self._whole.numpy()
            )
            self._whole = _developed(configs, fine, given)

    def of(self, model: Model) -> np.ndarray | None:
        """A model that builds its first state starts from its own."""
        return None if model.first_state_parameters else self.on(model.grid)

    def on(self, grid: Space) -> np.ndarray:
        if self._whole is None:
            return initial_field(self._config, grid, self._measured)
        own = self._grid
        onto = resampling(own, grid) if type(own) is type(grid) else Transfer(own, grid).restrict
        return onto(self._whole).unflatten(-1, grid.shape).numpy()


@torch.no_grad()
def _developed(configs: Sequence[Config], fine: Model, first: np.ndarray) -> Tensor:
    config, develop = configs[0], configs[0].initial.develop
    assert develop is not None
    dtype = getattr(torch, config.dtype)
    stream = Stream(
        per_experiment([each.seed for each in configs]), "developed state", dtype, checked_device(config.device, dtype)
    )
    noise = develop.std * FieldNoise(fine.grid, develop.length)(stream, 1)
    means = {
        name: noise.new_tensor([centres_of(each)[name] for each in configs]).reshape(*noise.shape[:-1], 1)
        for name, each in config.parameters.items()
        if not each.is_law
    }
    laws = {name: prior for name, prior in parameters_of([config]).items() if name not in means}
    space = ParameterSpace(laws, (), noise)
    means |= space.named(noise.new_zeros(*noise.shape[:-1], space.width), fine.grid)
    stop = config.start_time - config.initial.spin_up
    state = noise + noise.new_tensor(first)
    state = fine.advance_flat(prepared_flat(fine, state, means, stop - develop.time), means, stop - develop.time, stop)
    if not state.isfinite().all():
        raise DivergenceError(
            "the initial state blew up while it developed; lower the time step or initial.develop.std"
        )
    return (state if len(configs) > 1 else state[0]).cpu().double()

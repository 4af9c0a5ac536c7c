"""Fine runs as windows to train on and whole runs to validate with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import DivergenceError, InputError, require, require_count, require_positive
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.inner.fine_runs import FineRuns
from mgenkf_torch.io.snapshots import in_snapshot_order, snapshot_times
from mgenkf_torch.numerics.grid import Grid
from mgenkf_torch.numerics.model import FieldSource, Model, flat_field, prepared_flat
from mgenkf_torch.numerics.noise import FieldNoise
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.numerics.transfer import Transfer
from mgenkf_torch.priors.fields import is_field
from mgenkf_torch.priors.parameters import ParameterSpace, Priors, is_law
from mgenkf_torch.randomness import Stream


class _Stretches(Dataset[dict[str, Any]]):
    """Every stretch of `length` intervals of some runs."""

    def __init__(self, times: Tensor, states: Tensor, parameters: Mapping[str, Tensor], length: int) -> None:
        self._times, self._states, self._parameters, self._length = times, states, parameters, length
        self._per_run = len(times) - length

    def __len__(self) -> int:
        return len(self._states) * self._per_run

    def __getitem__(self, index: int) -> dict[str, Any]:
        run, first = divmod(index, self._per_run)
        rows = slice(first, first + self._length + 1)
        parameters = {name: values[run] for name, values in self._parameters.items()}
        return {"times": self._times[rows], "states": self._states[run, rows], "parameters": parameters}


def _restricted(states: Tensor, grid: Space, centred: bool) -> Tensor:
    """Flat on `grid`."""
    counts = states.shape[-grid.dimensions :]
    if isinstance(grid, Grid):
        cells = [nodes - (not wraps) for nodes, wraps in zip(counts, grid.periodic, strict=True)]
        fine = Grid(grid.domain.tolist(), cells, periodic=grid.periodic, variables=grid.layout)
        return Transfer(fine, grid).restrict(states.flatten(2))
    if centred and isinstance(grid, StaggeredGrid):
        require(states.shape[2] >= grid.dimensions, f"a flow's snapshots need {grid.dimensions} components; add them")
        flow = grid.with_cells(counts)
        return grid.admissible(Transfer(flow, grid).restrict(flow.from_centres(states[:, :, : grid.dimensions])))
    require(states.shape[2:] == grid.shape, f"a snapshot has shape {tuple(states.shape[2:])}; give {grid.shape}")
    return states.flatten(2)


class FineRunData(LightningDataModule):
    """Snapshots `states[run, time, *field]` of free fine runs, on `grid` or on a finer one that nests it.

    A flow's field is a flat state of `grid`, or the velocity at the cells' centres, `(axis, *cells)`.
    An xarray object's axes go by their names.
    `parameters` gives each run's values. Training batches are windows of `horizon` intervals.
    Every fourth run is held out for validation; with fewer runs, the last quarter of each is.
    """

    def __init__(
        self,
        times: Any,
        states: Any,
        grid: Space,
        *,
        parameters: Mapping[str, Any] | None = None,
        horizon: int = 16,
        batch_size: int = 16,
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        require_count("horizon", horizon)
        require_count("batch_size", batch_size)
        if isinstance(states, xr.DataArray):
            states = in_snapshot_order(states, grid, getattr(times, "dims", ()))
        self.times, states = torch.from_numpy(as_array(times)), torch.from_numpy(as_array(states))
        centred = isinstance(grid, StaggeredGrid) and states.ndim > 3
        axes = grid.dimensions + 1 if centred else len(grid.shape)
        states = states[None] if states.ndim == axes + 1 else states
        require(
            states.ndim == axes + 2 and self.times.shape == states.shape[1:2],
            f"states have shape {tuple(states.shape)}; give (run, {self.times.numel()} times, *field)",
        )
        require((self.times.diff() > 0).all(), "the snapshots' times must increase; sort them")
        require(states.isfinite().all(), "a snapshot holds NaN or infinity, or is masked; remove that run")
        self.states = _restricted(states, grid, centred).to(dtype)
        self.parameters = {}
        for name, values in (parameters or {}).items():
            values = as_array(values)
            require(values.size in (1, len(states)), f"give one value of '{name}' for each of {len(states)} runs")
            require(np.isfinite(values).all(), f"a value of '{name}' is missing or infinite; remove that run")
            self.parameters[name] = torch.from_numpy(values).to(dtype).reshape(-1).expand(len(states))
        self.horizon, self.batch_size, self._seed = horizon, batch_size, seed
        held = torch.arange(len(states)) % 4 == 3
        split = 3 * len(self.times) // 4
        self._training = (~held, slice(None) if held.any() else slice(split))
        self._validation = (held, slice(None)) if held.any() else (~held, slice(split - 1, None))
        require(
            len(self.times[self._training[1]]) > horizon,
            f"{len(self.times)} snapshots are too few for a horizon of {horizon}; record more, or lower it",
        )

    @classmethod
    def simulate(
        cls,
        fine: Model,
        grid: Space,
        initial: FieldSource,
        *,
        interval: float,
        parameters: Priors | None = None,
        runs: int = 16,
        cycles: int = 192,
        spin_up: float = 0.0,
        initial_std: Any = 0.0,
        initial_length: float | None = None,
        restriction: str = "auto",
        dtype: torch.dtype = torch.float64,
        start_time: float = 0.0,
        seed: int = 0,
        **options: Any,
    ) -> "FineRunData":
        """Run the `fine` model with parameters drawn from their priors, and keep it on the coarse `grid`."""
        require_positive("interval", interval)
        require_count("runs", runs, least=2)
        require_count("cycles", cycles)
        state = flat_field(initial, fine.grid).to(dtype)
        stream = Stream(seed, "training runs", state.dtype, state.device, centred=True)
        for name, prior in (parameters or {}).items():
            require(not is_field(prior), f"training draws only numbers, and '{name}' is a field; drop its length")
            require(not is_law(prior), f"training draws only numbers, and '{name}' is a law; write it into the model")
        space = ParameterSpace(parameters or {}, (), state, fine.non_negative)
        theta = space.draw(stream, runs)
        state, named = (
            state + FieldNoise(fine.grid, initial_length, initial_std, "initial_std")(stream, runs),
            space.named(theta, fine.grid),
        )
        state = prepared_flat(fine, state, named, start_time)
        times = start_time + spin_up + interval * np.arange(cycles + 1)
        with torch.no_grad():
            state = fine.advance_flat(state, named, start_time, times[0]) if spin_up else state
            intervals = FineRuns(fine, Transfer(fine.grid, grid, restriction=restriction), space.named)(
                state, theta, times[:-1], times[1:]
            )
        states = torch.stack([intervals[0].initial, *(each.forecast for each in intervals)], 1)
        if not states.isfinite().all():
            raise DivergenceError(
                "a fine run drawn from the prior blew up; lower the time step or bound the parameters"
            )
        return cls(times, states.unflatten(-1, grid.shape), grid, parameters=named, seed=seed, dtype=dtype, **options)

    @classmethod
    def from_netcdf(
        cls, path: str | Path, grid: Space, parameters: list[str], *, time_origin: Any = None, **options: Any
    ) -> "FineRunData":
        """Read `fine_state([run,] time, ...)`, the coordinate `time`, and a variable for each parameter.

        Dates become seconds since `time_origin`, or else since the date that the file counts from.
        """
        try:
            data = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path} as NetCDF ({error}); check the path") from None
        for name in ("fine_state", "time", *parameters):
            require(name in data.variables, f"{path} has no variable '{name}'; add it")
        try:
            times, named = snapshot_times(data["time"], time_origin), {name: data[name] for name in parameters}
            return cls(times, data["fine_state"], grid, parameters=named, **options)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _stretches(self, part: tuple[Tensor, slice], length: int | None) -> _Stretches:
        runs, rows = part
        parameters = {name: values[runs] for name, values in self.parameters.items()}
        return _Stretches(self.times[rows], self.states[runs, rows], parameters, length or len(self.times[rows]) - 1)

    def train_dataloader(self) -> DataLoader[Any]:
        windows = self._stretches(self._training, self.horizon)
        processes, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        # Its order depends on the epoch alone, so a resumed training sees the same batches.
        return DataLoader(
            windows, self.batch_size, sampler=DistributedSampler(windows, processes, rank, seed=self._seed)
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._stretches(self._validation, None), self.batch_size)

"""What a run shows in TensorBoard while it goes."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import SessionLog
from torch.utils.tensorboard.summary import custom_scalars

from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.report.events import EventFile, plain_tag
from mgenkf_torch.report.history import Table

_POINTS = 120
_PICTURES, _PICTURES_OF_A_FLOW = 3, 5


class RunLog:
    """Logs one experiment at about `_POINTS` evenly spaced times. The step is the cycle's number."""

    def __init__(
        self,
        directory: Path,
        parameters: Sequence[str],
        coefficients: Sequence[str],
        span: tuple[float, float],
        cycles_done: int,
    ) -> None:
        self.events = EventFile(directory)
        self._parameters = [f"parameters/{plain_tag(name)}" for name in parameters]
        self._coefficients = [f"psi/{plain_tag(name)}" for name in coefficients]
        self._start, self._length = span[0], (span[1] - span[0]) or 1.0
        self._cycles = cycles_done
        self._logged: dict[str, float] = {}
        self._pictures = 0
        self._inner_steps = {"inner_accepted": 0.0, "inner_rejected": 0.0}
        if cycles_done:
            # Tells TensorBoard to forget what an interrupted run logged past its checkpoint.
            self.events.write_event(step=cycles_done + 1, session_log=SessionLog(status=SessionLog.START))
        bands = {
            tag: ["Margin", [re.escape(f"{tag}/{part}") for part in ("mean", "lower", "upper")]]
            for tag in self._parameters
        }
        self.events.write_event(summary=custom_scalars({"Parameters, mean ± 2 std": bands}))

    def parameter_scalars(self, means: Any, stds: Any) -> dict[str, float]:
        scalars: dict[str, float] = {}
        for tag, mean, std in zip(self._parameters, means, stds, strict=True):
            parts = {"mean": mean, "std": std, "lower": mean - 2 * std, "upper": mean + 2 * std}
            scalars |= {f"{tag}/{part}": value for part, value in parts.items()}
        return scalars

    def rows(self, new: Mapping[str, Table]) -> None:
        times = new["cycle"]["time"]
        for name, table in new.items():
            if name == "inner":
                table = table | {key: total + table[key].cumsum() for key, total in self._inner_steps.items()}
                self._inner_steps = {key: float(table[key][-1]) for key in self._inner_steps}
            slots = np.floor((table["time"] - self._start) / self._length * _POINTS + 1e-6)
            for row in np.flatnonzero(np.diff(slots, prepend=self._logged.get(name, -1.0)) > 0):
                step = self._cycles + 1 + int(times.searchsorted(table["time"][row]))
                if scalars := self._scalars(name, table, int(row)):
                    self.events.scalars(step, scalars)
            self._logged[name] = slots[-1]
        self._cycles += len(times)
        self.events.flush()

    def _scalars(self, table_name: str, table: Table, row: int) -> dict[str, float]:
        scalars = {
            name.replace("_", "/", 1): values[row]
            for name, values in table.items()
            if values.ndim == 1 and name != "innovation_ratio" and (name != "time" or table_name == "cycle")
        }
        if table_name == "cycle":
            scalars |= self.parameter_scalars(table["parameter_mean"][row], table["parameter_std"][row])
            if self._coefficients:
                scalars |= zip(self._coefficients, table["psi_mean"][row].tolist(), strict=True)
        return scalars

    def pictures_due(self, time: float, grid: Space) -> bool:
        count = _PICTURES_OF_A_FLOW if grid.constrained else _PICTURES
        return (time - self._start) / self._length * count + 1e-6 >= self._pictures + 1

    def pictures(self, snapshots: Table, grids: Sequence[Space]) -> None:
        """One-dimensional fields as x against time; others as a plane of the latest snapshot."""
        self._pictures += 1
        self.events.histogram(self._cycles, "rank_histogram", snapshots["rank_counts"].sum(0))
        if isinstance(grids[0], StaggeredGrid):
            self._vorticities(snapshots, grids[0], grids[-1])
        elif grids[0].layout[0].axes:
            self._first_variables(snapshots, grids)
        self.events.flush()

    def _vorticities(self, snapshots: Table, coarse: StaggeredGrid, fine: Any) -> None:
        owners = {"true_state": fine, "fine_state": fine, "ensemble_mean": coarse}
        fields = {
            name: grid.vorticity(torch.tensor(snapshots[name][-1])).numpy()
            for name, grid in owners.items()
            if name in snapshots and isinstance(grid, StaggeredGrid)
        }
        limit = float(np.percentile(np.abs(next(iter(fields.values()))), 99.3))
        fields["ensemble_spread"] = snapshots["vorticity_spread"][-1].reshape(coarse.cells)
        for name, field in fields.items():
            plane = field if field.ndim == 2 else field[..., field.shape[2] // 2]
            scale = limit if name in owners else None
            self.events.heat_map(self._cycles, f"vorticity/{name}", plane.T, scale, (320, 320))

    def _first_variables(self, snapshots: Table, grids: Sequence[Space]) -> None:
        fields = {
            name.replace("_", "/", 1) if name.startswith("correction_") else f"fields/{name}": values
            for name, values in snapshots.items()
            if name.startswith("correction_") or name in ("fine_state", "ensemble_mean")
        }
        if "neural_increment" in snapshots:
            fields["correction/neural_increment"] = snapshots["neural_increment"]
        if "true_state" in snapshots:
            fields["fields/error"] = snapshots.get("fine_state", snapshots["ensemble_mean"]) - snapshots["true_state"]
        for tag, values in fields.items():
            grid = next(grid for grid in grids if grid.size == values.shape[-1])
            first = values.reshape(len(values), -1, *grid.layout[0].shape)[:, 0]
            plane = first if grid.dimensions == 1 else first[-1].reshape(*first.shape[1:3], -1)[..., 0].T
            centred = tag in ("fields/fine_state", "fields/ensemble_mean")
            self.events.heat_map(self._cycles, tag, plane - plane.mean() * centred)

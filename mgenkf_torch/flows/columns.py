"""Every number that steps a flow, as a table with a row for each member and time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.devices import widest
from mgenkf_torch.flows.scheme import Structure
from mgenkf_torch.flows.sides import Signal
from mgenkf_torch.flows.traces import Trace
from mgenkf_torch.numerics.boundaries import Prescribed
from mgenkf_torch.numerics.model import Parameters, refuse_fields, value_of

_FIELDS_ONLY = "all in a flow but the eddy_viscosity, forces and inflow speeds of navier-stokes"


def signal_table(
    signals: Sequence[Signal | Tensor], parameters: Parameters, start: Any, offsets: np.ndarray, state: Tensor
) -> Tensor:
    """`(row of the state, time, signal)` at `start + offsets`, with a single time if none depends on it."""
    refuse_fields(parameters, (each for each in signals if isinstance(each, str)), _FIELDS_ONLY)
    table = state.new_tensor([0.0 if isinstance(each, str | Prescribed | Tensor) else each for each in signals])
    if any(isinstance(signal, Prescribed) for signal in signals):
        # Times stay float64 where the device allows: float32 cannot resolve a step late in a run.
        times = torch.tensor(start + offsets, dtype=widest(state.device), device=state.device)
    else:
        offsets = offsets[:1]
    table = table.expand(*state.shape[:-1], len(offsets), -1).clone()
    for column, signal in enumerate(signals):
        if isinstance(signal, Trace):
            # The traces of one set stand side by side, and the first fills in all of them.
            if signal.number == 0:
                table[..., column : column + len(signal.traces.signals)] = signal.traces.at(times)
        elif isinstance(signal, Prescribed):
            table[..., column] = signal.values(times, parameters)
        elif isinstance(signal, Tensor | str):
            table[..., column] = value_of(signal, parameters)  # type: ignore[arg-type]
    return table.reshape(-1, len(offsets), len(signals))


class MemberFields(NamedTuple):
    """Each is `(row of the state, place)`, and multiplies a signal that is then 1."""

    forces: dict[int, Tensor]
    """By the force's number, on the faces across its axis."""
    inflow: dict[int, Tensor]
    """By the mode's number, on its faces."""
    eddy: Tensor | None
    """`(row, *cells)`, with one more cell on every side, or a law of the strain rate."""


NO_FIELDS = MemberFields({}, {}, None)


class Columns:
    """In order: zero, the sides' sliding velocities, the inflow's speeds, the forces' amplitudes, the rest."""

    def __init__(
        self,
        structure: Structure,
        slides: Sequence[Signal],
        speeds: Sequence[Signal],
        amplitudes: Sequence[Signal],
        coefficients: Mapping[str, Signal | Tensor],
        fastest_friction: float,
        fields: MemberFields | None = None,
    ) -> None:
        self.structure, self.fields = structure, fields
        self.inflow = range(1 + len(slides), 1 + len(slides) + len(speeds))
        self.forces = range(self.inflow.stop, self.inflow.stop + len(amplitudes))
        self.named = {name: column for column, name in enumerate(structure.coefficients, self.forces.stop)}
        own = [coefficients[name] for name in structure.coefficients]
        self.signals = [0.0, *slides, *speeds, *amplitudes, *own, fastest_friction]
        self.fastest_friction = len(self.signals) - 1

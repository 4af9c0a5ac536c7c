"""Field parameters of a flow, moved from the cells' centres to where each acts."""

from collections.abc import Sequence

from torch import Tensor

from mgenkf_torch.devices import indices_on_device, moved
from mgenkf_torch.errors import require
from mgenkf_torch.flows.columns import MemberFields
from mgenkf_torch.flows.grid import StaggeredGrid
from mgenkf_torch.flows.sides import AXES, BodyForce, Signal
from mgenkf_torch.numerics.model import Parameters, is_varying, value_of
from mgenkf_torch.numerics.tensors import padded


class FieldPlacer:
    def __init__(self, grid: StaggeredGrid, forces: Sequence[BodyForce], eddy: Signal) -> None:
        self._grid, self._forces, self._eddy = grid, forces, eddy
        self._beside = [indices_on_device(grid.faces.cells_beside(mode.entries)[0]) for mode in grid.faces.modes]

    def __call__(self, parameters: Parameters, state: Tensor) -> MemberFields | None:
        if self._eddy == 0 and not any(map(is_varying, parameters.values())):
            return None
        grid = self._grid

        def at_centres(signal: Signal) -> Tensor | None:
            value = value_of(signal, parameters) if isinstance(signal, str) else None
            if not (isinstance(value, Tensor) and is_varying(value)):
                return None
            require(
                value.shape[-1] == grid.sites.size,
                f"'{signal}' has {value.shape[-1]} values; give one, or one for each of {grid.sites.size} cells",
            )
            return moved(value, state).expand(*state.shape[:-1], -1).reshape(-1, grid.sites.size)

        forces = {
            number: grid.onto_faces(field, AXES.index(force.along))
            for number, force in enumerate(self._forces)
            if (field := at_centres(force.amplitude)) is not None
        }
        inflow = {
            number: field[:, cells.like(field)]
            for number, (mode, cells) in enumerate(zip(grid.faces.modes, self._beside, strict=True))
            if (field := at_centres(mode.speed)) is not None
        }
        eddy = at_centres(self._eddy)
        if eddy is None and self._eddy != 0:
            eddy = state.new_ones(1, grid.sites.size)
        eddy = None if eddy is None else padded(eddy.unflatten(1, grid.cells), 1, grid.periodic)
        return MemberFields(forces, inflow, eddy)

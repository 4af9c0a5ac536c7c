"""First states: put in order by their model, and checked."""

from collections.abc import Mapping

from torch import Tensor

from mgenkf_torch.numerics.model import Model, unflattened


def prepared_flat(model: Model, state: Tensor, parameters: Mapping[str, Tensor], time: float) -> Tensor:
    shaped, named = unflattened(model.grid, state, parameters)
    model.settle_step(shaped, named, model.grid.cell_size)
    shaped = model.prepared(shaped, named, time)
    model.check(shaped.detach(), named)
    return shaped.reshape(state.shape)

"""How an ensemble depends on its parameters, to first order."""

import torch
from torch import Tensor


def solve_normal_equations(matrix: Tensor, values: Tensor) -> Tensor:
    """A parameter without spread or without effect gets zero. The parameters' units do not matter."""
    diagonal = matrix.diagonal(0, -2, -1)
    return torch.linalg.solve_ex(matrix + torch.diag_embed(torch.where(diagonal > 0, 1e-5 * diagonal, 1)), values)[0]


def sensitivity(parameter_anomalies: Tensor, values: Tensor) -> Tensor:
    """The slope of `values` `(..., member, entry)` along each parameter, `(..., parameter, entry)`."""
    transposed = parameter_anomalies.mT
    return solve_normal_equations(transposed @ parameter_anomalies, transposed @ (values - values[..., :1, :]))

"""The exact Kalman filter, the reference for linear Gaussian problems."""

from typing import Any

import torch
from torch import Tensor

from mgenkf_torch.errors import InputError, require


class KalmanFilter:
    """Holds a `mean` `(*batch, n)` and a `covariance` `(*batch, n, n)`."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        self.mean = mean.clone() if isinstance(mean, Tensor) else torch.tensor(mean, dtype=torch.float64)
        self.covariance = self._matrix("covariance", covariance, self.mean.shape[-1], self.mean.shape[-1])

    def _matrix(self, name: str, values: Any, rows: int, columns: int) -> Tensor:
        matrix = torch.as_tensor(values, dtype=self.mean.dtype, device=self.mean.device)
        require(matrix.shape[-2:] == (rows, columns), f"{name} is {tuple(matrix.shape)}; give ({rows}, {columns})")
        require(matrix.isfinite().all(), f"{name} holds NaN or infinity; give finite values")
        return matrix

    def forecast(self, transition: Any, model_covariance: Any = None) -> None:
        """Apply the matrix M and add the model error covariance Q."""
        size = self.mean.shape[-1]
        transition = self._matrix("transition", transition, size, size)
        self.mean = (transition @ self.mean.unsqueeze(-1)).squeeze(-1)
        self.covariance = transition @ self.covariance @ transition.mT
        if model_covariance is not None:
            self.covariance = self.covariance + self._matrix("model_covariance", model_covariance, size, size)

    def analyse(self, observed: Any, operator: Any, observation_covariance: Any) -> None:
        """Take in the values y, read through the matrix H with error covariance R."""
        observed = torch.as_tensor(observed, dtype=self.mean.dtype, device=self.mean.device)
        sensors, size = observed.shape[-1], self.mean.shape[-1]
        observed = self._matrix("observed", observed.unsqueeze(-1), sensors, 1)
        operator = self._matrix("operator", operator, sensors, size)
        noise = self._matrix("observation_covariance", observation_covariance, sensors, sensors)
        cross = operator @ self.covariance
        factor, failed = torch.linalg.cholesky_ex(cross @ operator.mT + noise)
        if failed.any():
            raise InputError("H P Hᵀ + R is not positive definite; give every sensor a positive variance")
        gain = torch.cholesky_solve(cross, factor).mT
        self.mean = self.mean + (gain @ (observed - operator @ self.mean.unsqueeze(-1))).squeeze(-1)
        # Joseph's form stays symmetric and positive under rounding.
        kept = torch.eye(size, dtype=gain.dtype, device=gain.device) - gain @ operator
        self.covariance = kept @ self.covariance @ kept.mT + gain @ noise @ gain.mT

"""What a filter is fed, one time at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.numerics.space import Space
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.priors.fields import KnownField


@dataclass(slots=True)
class Reading:
    """All sensors at one time. Tensors are `(*batch, 1, sensor)`.

    `weights` is 1/std, and 0 for a missing value: shapes then stay fixed as sensors come and go.
    """

    time: float
    sensors: Sensors
    values: Tensor
    weights: Tensor
    empty: bool = False
    correlation_root: Tensor | None = None
    """The Cholesky factor of the errors' correlation, where R is not diagonal."""

    def whiten(self, differences: Tensor) -> Tensor:
        """Express differences in units of the observation error."""
        scaled = differences * self.weights
        if self.correlation_root is None:
            return scaled
        return torch.linalg.solve_triangular(self.correlation_root.mT, scaled, upper=True, left=False)

    @property
    def present(self) -> Tensor:
        """How many sensors have a value, `(..., 1, 1)`."""
        return (self.weights > 0).sum(-1, keepdim=True)


class Source(ABC):
    """Readings in time order. A twin's truth travels beside them, for scoring only."""

    sensors: Sensors
    end_time: float
    truth_grid: Space | None = None
    true_parameters: dict[str, Any]
    true_fields: Mapping[str, KnownField] = MappingProxyType({})
    true_laws: Mapping[str, Callable[..., Any]] = MappingProxyType({})
    true_functions: Mapping[str, Callable[..., Any]] = MappingProxyType({})
    """Each is a field, of position, until it is taken as a law."""
    batch: tuple[int, ...] = ()
    correlation: np.ndarray | None = None
    held_out: Any = None
    """`Observations` that only score the run."""
    time_origin: str | None = None
    """The date-time of t = 0, if times are seconds since one."""
    failures: Mapping[int, str] = MappingProxyType({})
    """The experiments of a batch whose readings are lost, with the cause."""

    @abstractmethod
    def readings(self, after: float, like: Tensor) -> Iterator[tuple[Reading, Tensor | None]]:
        """Readings later than `after`, in the dtype and on the device of `like`, each with its true field."""

    @abstractmethod
    def has_readings(self, start: float, stop: float) -> bool: ...

    @abstractmethod
    def interval(self, start_time: float) -> float:
        """The usual time between readings."""

    def take_as_laws(self, names: Collection[str]) -> None:
        self.true_laws = {name: each for name, each in self.true_functions.items() if name in (*names, *self.true_laws)}
        self.true_fields = {name: each for name, each in self.true_fields.items() if name not in self.true_laws}

    @property
    def sensors_as_read(self) -> Sensors:
        """Those of the `readings`, which may be fewer or in another order."""
        return self.sensors

    @property
    def columns_as_read(self) -> np.ndarray:
        return np.arange(len(self.sensors))

    @property
    def names_as_read(self) -> list[str]:
        return list(map(str, range(len(self.sensors))))

    def fingerprint(self, until: float) -> int:
        """Changes if the readings up to this time do."""
        return 0

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return None


def checked_errors(std: Any, covariance: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """The standard deviations, and the correlation matrix if a full covariance was given."""
    require((std is None) != (covariance is None), "give the observation error as either std or covariance")
    if covariance is None:
        return _checked_std(std, shape), None
    covariance = as_array(covariance)
    require(covariance.shape == shape[-1:] * 2, f"covariance has shape {covariance.shape}; give {shape[-1:] * 2}")
    require(
        (covariance.diagonal() > 0).all(),
        f"covariance has a variance of {covariance.diagonal().min():g}; make all positive",
    )
    std = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(std, std)
    require(
        np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-12,
        "covariance is not symmetric and positive definite; merge sensors whose errors are identical",
    )
    return std, correlation


def correlation_root(correlation: np.ndarray | None, present: np.ndarray, like: Tensor) -> Tensor | None:
    """A missing sensor is made independent of the others, so that it drops out."""
    if correlation is None:
        return None
    kept = np.where(np.outer(present, present), correlation, np.eye(len(present)))
    return torch.linalg.cholesky(torch.from_numpy(kept)).to(like)


def _checked_std(std: Any, shape: tuple[int, ...]) -> np.ndarray:
    std = as_array(std, ("time", "sensor"))
    try:
        np.broadcast_to(std, shape)
    except ValueError:
        raise InputError(f"std has shape {std.shape}; give one number, or one per sensor ({shape[-1]})") from None
    require(
        (np.isfinite(std) & (std > 0)).all(),
        f"the observations' std is {std.min():g}; give a positive standard deviation",
    )
    return std


def weights_like(std: np.ndarray, like: Tensor) -> Tensor:
    """1/std. Squares of whitened values must stay within the dtype's range."""
    smallest = torch.finfo(like.dtype).max ** -0.25
    require(
        std.min() >= smallest,
        f"a std of {std.min():g} is too small for {like.dtype}; use {smallest:.0e} or more, or change units",
    )
    return like.new_tensor(1 / std)

"""Assimilation one step at a time, for a solver that owns its time loop."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array, dimension_names
from mgenkf_torch.devices import moved
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.filters.mgenkf import MGEnKF
from mgenkf_torch.models.functions import ExternalModel
from mgenkf_torch.numerics.model import in_grid_order
from mgenkf_torch.observations.measured import Observations
from mgenkf_torch.observations.sensors import as_sensors


@torch.no_grad()
def exchange(estimator: EnKF, time: float, state: Any, values: Any, sensors: Any, **errors: Any) -> Any:
    """Hand over the solver's `state` at `time` with the readings there, and get the analysed state back.

    The `ExternalModel` is an MGEnKF's fine model (then `state` is one field) or an EnKF's model
    (the whole ensemble). `values` may hold NaN, or be `None`. `errors` is `std` or `covariance`.
    The answer is a tensor for a tensor, else an array; `estimator.parameters` holds the parameters.
    """

    def current() -> Tensor:
        return estimator.fine if isinstance(estimator, MGEnKF) else estimator.ensemble

    model = estimator.fine_model if isinstance(estimator, MGEnKF) else estimator.model
    if not isinstance(model, ExternalModel):
        raise InputError("exchange needs a filter built on ExternalModel(grid), as its model or its fine model")
    time = float(as_array(time))
    require(
        time > estimator.next_after,
        f"time {time:.15g} is not after the filter's {estimator.time:.15g}; advance the solver first",
    )
    handed = torch.from_numpy(in_grid_order(state, model.grid)).to(current())
    require(
        handed.shape == current().shape, f"the state has shape {tuple(handed.shape)}; give {tuple(current().shape)}"
    )
    sensors = as_sensors(sensors)
    require(sensors.instantaneous, "exchange gets only the last state, which gives no window or output; drop those")
    values = np.full(len(sensors), np.nan) if values is None else as_array(values)
    (reading,) = Observations([time], values.reshape(1, -1), sensors, **errors).as_given(-math.inf, handed)
    model.handed = time, handed
    if time == estimator.time:
        # No forecast will ask for it.
        key, own = "fine" if isinstance(estimator, MGEnKF) else "ensemble", estimator.state_dict()
        estimator.load_state_dict(own | {key: handed.reshape(own[key].shape)})
    try:
        estimator.step(reading)
    finally:
        model.handed = None
    if isinstance(state, Tensor):
        return moved(current(), state).clone()
    analysed = as_array(current())
    if dimension_names(state):
        # The solver gets its entries back in the order in which it gave them.
        places = in_grid_order(state.copy(data=np.arange(state.size).reshape(state.shape)), model.grid)
        analysed = analysed.ravel()[places.argsort(axis=None)].reshape(state.shape)
    return analysed.astype(np.result_type(np.asarray(state), np.float32))

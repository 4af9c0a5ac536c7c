"""Where a model calls its laws, found by running it once at the estimate, in this process."""

import contextlib
import copy
import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.calibration.calibration import Calibration
from mgenkf_torch.errors import DivergenceError
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.models.members import in_process
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.parameters import ParameterSpace

_NODES = {1: 101, 2: 33, 3: 13}


def nodes_of(law: Law) -> list[np.ndarray]:
    """Along each input, the places at which a law is reported."""
    return [np.linspace(low, high, _NODES[len(law.form.ranges)]) for low, high in law.form.ranges]


class Visits:
    """Stands for one member's `law`, and counts its inputs by their nearest node."""

    def __init__(self, law: Law, scores: Tensor) -> None:
        self._members, self._nodes = law.members("", scores), nodes_of(law)
        self.counts = np.zeros(list(map(len, self._nodes)), np.int64)
        self.reach = np.array([[math.inf, -math.inf]] * len(self._nodes))
        self.outside = 0
        """The inputs that lay beyond the law's ranges by more than half a node's distance."""

    def __call__(self, *inputs: Tensor) -> Tensor:
        points = np.stack([each.numpy(force=True).ravel() for each in torch.broadcast_tensors(*inputs)])
        if (points := points[:, np.isfinite(points).all(0)]).size:
            self.reach = np.c_[np.minimum(self.reach[:, 0], points.min(1)), np.maximum(self.reach[:, 1], points.max(1))]
            places = np.stack(
                [(own - axis[0]) / (axis[1] - axis[0]) for own, axis in zip(points, self._nodes, strict=True)]
            )
            inside = ((places > -0.5) & (places < len(self.counts) - 0.5)).all(0)
            indices = np.ravel_multi_index(tuple(places[:, inside].round().astype(int)), self.counts.shape)
            self.counts += np.bincount(indices, minlength=self.counts.size).reshape(self.counts.shape)
            self.outside += int((~inside).sum())
        return self._members.form(inputs, self._members.weights.to(inputs[0]).unbind())


@contextlib.contextmanager
def _watching(space: ParameterSpace, centre: Tensor) -> Iterator[tuple[ParameterSpace, dict[str, Visits]]]:
    """Gives the `space` with its laws watched. If the run fails, nothing is known of them."""
    visits = {name: Visits(law, centre[space.blocks[name]]) for name, law in space.laws.items()}
    watched = copy.copy(space)
    watched.laws, watched.known = {}, space.known | visits
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        try:
            yield watched, visits
        except DivergenceError:
            visits.clear()


def visits_of_calibration(calibration: Calibration) -> Mapping[str, Visits]:
    if not calibration.space.laws:
        return {}
    centre = calibration.members.mean(0)
    with _watching(calibration.space, centre) as (space, visits):
        calibration.ensemble.visit(space, centre[None], calibration.experiment)
    return visits


def visits_of_filter(
    estimator: EnKF, theta: Tensor, times: np.ndarray, states: np.ndarray, span: float
) -> Mapping[str, Visits]:
    """The model goes on for a `span` from each of the `states`, but not beyond the last of their `times`."""
    if not (estimator.model.rewindable and len(times)):
        return {}
    model, centre = in_process(estimator.model.apart("trial")), theta.mean(0)
    with _watching(estimator.unknowns[0], centre) as (space, visits):
        for time, state in zip(times.tolist(), states, strict=True):
            start = min(time, float(times[-1]) - span)
            model.advance_flat(
                theta.new_tensor(state)[None], space.named(centre[None], model.grid), start, start + span
            )
    return visits

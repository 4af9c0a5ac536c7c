"""Counting time from another origin changes no step count and no start."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn

import mgenkf_torch as mg
from mgenkf_torch.cadence import Cadence
from mgenkf_torch.equations.kuramoto_sivashinsky import SpectralKS
from mgenkf_torch.numerics.model import split_interval

EPOCH = 1.7e9
GRID = mg.Grid((0, 16), 16, periodic=True)


@pytest.mark.parametrize("origin", [0, EPOCH, -EPOCH])
@pytest.mark.parametrize("dt", [0.1, 1 / 3, 1e-4])
def test_step_counts(origin, dt):
    times = origin + 3 * dt * np.arange(50)
    for start, duration in zip(times, np.diff(times), strict=False):
        assert split_interval(duration, dt, start) == (3, dt)
        assert split_interval(duration + dt / 10, dt, start)[0] == 4


@pytest.mark.parametrize(
    "model",
    [
        mg.StencilModel(mg.advection(1.0), GRID, 0.1),
        mg.ImplicitModel(mg.advection(1.0), GRID, 0.1),
        mg.Lorenz96(GRID, 0.1),
        SpectralKS(GRID, 0.1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_models_give_the_same_state(model):
    state, times = randn(2, 1, 16), EPOCH + 0.1 * np.arange(6)
    expected = model.advance(state, {}, 0, 0.1)
    for start, stop in zip(times.tolist(), times[1:].tolist(), strict=False):
        assert torch.equal(model.advance(state, {}, start, stop), expected)
        assert_close(model.advance_by(state, {}, np.full((2, 1, 1), start), stop - start), expected, 1e-14)


@pytest.mark.parametrize("origin", [0, EPOCH])
def test_a_loop_begins_in_the_same_cycle(origin):
    cadence = Cadence(origin + 0.8, 1)
    times = origin + np.cumsum(np.full(10, 0.1))
    assert [cadence.due(time) for time in times] == [False] * 7 + [True] * 3


def test_a_series_covers_its_span_to_the_rounding_of_the_clock():
    series = mg.Series([EPOCH, EPOCH + 0.3], [0, 1])
    series.check_span(EPOCH, np.nextafter(EPOCH + 0.3, np.inf))
    with pytest.raises(mg.InputError, match=r"1700000000.3, not 1700000000 to 1700000000.301"):
        series.check_span(EPOCH, EPOCH + 0.301)

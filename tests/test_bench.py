"""The baselines must compute the same thing, or the ratios mean nothing. Nothing here is timed."""

import numpy as np
import pytest
import torch
from helpers import assert_close, burgers_pair, randn

import mgenkf_torch as mg
from mgenkf_torch.bench import c_loop, numpy_mgenkf


def test_the_numpy_baseline_takes_the_same_steps_and_finds_the_same_bias():
    _, coarse = burgers_pair(length=10)
    state, amplitude, psi = 1 + 0.1 * randn(3, 81), randn(3, 1), 1e-3 * randn(3, 10)
    expected = mg.Legendre(coarse).corrected(psi).advance(state, {"amplitude": amplitude}, 1, 1.0625)
    assert_close(numpy_mgenkf.advance(state.numpy(), amplitude.numpy()[:, 0], 1, psi.numpy()), expected)
    own = mg.run("burgers", {"inner.method": "none", "end_time": 30, "outer.start": 10}).dataset.parameter_mean[-1]
    assert numpy_mgenkf.run(30, 10, inner_loop=False) == pytest.approx(own.item(), abs=0.02)


def test_the_c_baseline_takes_the_same_steps():
    forecast = c_loop.compiled_forecast() or pytest.skip("no C compiler")
    fine, _ = burgers_pair()
    state, amplitude = 1 + 0.01 * randn(2, 321), np.array([0.1, 0.2])
    expected = fine.advance(state, {"amplitude": torch.from_numpy(amplitude)[:, None]}, 0, 7 * fine.dt)
    assert_close(forecast(state.numpy(), amplitude, 7, fine.dt, fine.grid.dx, 0.005), expected)

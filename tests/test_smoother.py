"""The fixed-lag smoother of past states."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn, stepped

import mgenkf_torch as mg

TRANSITION = torch.tensor([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 0.95]], dtype=torch.float64)
GRID = mg.Grid((0, 2), 2)
READINGS = mg.Observations(np.arange(1, 7), randn(6, 2, seed=5), [0, 2], std=[0.5, 1.0])


def rauch_tung_striebel(mean, covariance, noise=0.0):
    """The mean and covariance at each reading, given them all."""
    kalman, filtered, model_error = mg.KalmanFilter(mean, covariance), [], noise**2 * torch.eye(3).double()
    for values in READINGS.values:
        kalman.forecast(TRANSITION, model_error)
        kalman.analyse(values, np.eye(3)[[0, 2]], np.diag([0.25, 1.0]))
        filtered.append((kalman.mean, kalman.covariance))
    smoothed = [filtered[-1]]
    for mean, covariance in filtered[-2::-1]:
        forecast = TRANSITION @ covariance @ TRANSITION.T + model_error
        gain, (later_mean, later) = covariance @ TRANSITION.T @ forecast.inverse(), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later_mean - TRANSITION @ mean), covariance + gain @ (later - forecast) @ gain.T)
        )
    return smoothed


def linear(noise=0.0):
    return mg.TorchModel(
        lambda state, _, start, stop: state @ TRANSITION.T + noise * randn(*state.shape, seed=9 + int(stop)), GRID
    )


@pytest.mark.parametrize("rotate", [False, True])
def test_the_square_root_smoother_is_rauch_tung_striebel(rotate):
    first = randn(8, 3)
    past = stepped(mg.EnKF(linear(), first, members=8, analysis=mg.ETKF(rotate=rotate), lag=5), READINGS)[-1].past
    assert [each.time for each in past] == [1, 2, 3, 4, 5, 6]
    for state, (mean, covariance) in zip(past, rauch_tung_striebel(first.mean(0), first.T.cov()), strict=True):
        assert_close(state.ensemble.mean(0), mean)
        assert_close(state.ensemble.T.cov(), covariance)


def test_with_model_noise_it_converges_to_rauch_tung_striebel():
    past = stepped(mg.EnKF(linear(0.5), 0.0, initial_std=1, members=40_000, lag=5), READINGS)[-1].past
    for state, (mean, covariance) in zip(past, rauch_tung_striebel([0.0] * 3, np.eye(3), 0.5), strict=True):
        assert_close(state.ensemble.mean(0), mean, 0.03)
        assert_close(state.ensemble.T.cov(), covariance, 0.03)


def test_the_fine_run_s_past_is_smoothed_too():
    first = randn(8, 3)
    estimator = mg.MGEnKF(linear(), linear(), first, members=8, analysis=mg.ETKF(), lag=5)
    past = stepped(estimator, READINGS)[-1].past
    for state, (mean, _) in zip(past, rauch_tung_striebel(first.mean(0), first.T.cov()), strict=True):
        assert_close(state.fine[0], mean)


@pytest.mark.parametrize("preset, end_time", [("lorenz96", 15), ("ks-multigrid", 60)])
def test_a_lag_improves_the_past_and_leaves_the_filter_alone(preset, end_time):
    short = {"end_time": end_time, "output.average_from": end_time / 2}
    plain, lagged = (mg.run(preset, short | {"outer.lag": lag}) for lag in (0, 6))
    assert lagged.summary["rmse"] == plain.summary["rmse"]
    for level, error in plain.summary["rmse"].items():
        assert lagged.summary["smoothed"][f"rmse_{level}"] < 0.92 * error
    assert lagged.dataset["smoothed_ensemble_mean"].shape == plain.dataset["ensemble_mean"].shape
    assert lagged.dataset["smoothed_ensemble_mean"][1:].notnull().all()


def test_past_states_are_bounded_and_recentred_as_the_present_one_is():
    biased = mg.TorchModel(lambda state, *_: state @ TRANSITION.T + 0.3, GRID)
    options = {"initial_std": 1, "members": 20, "lag": 3}
    recentred = stepped(mg.MGEnKF(linear(), biased, 0.0, bias="recentre", **options), READINGS)[-1]
    assert_close(recentred.past[-1].ensemble.mean(0), recentred.fine[0])
    bounded = stepped(mg.MGEnKF(linear(), biased, 0.0, bounds=(0, None), **options), READINGS)[-1]
    assert all(state.ensemble.min() >= 0 and state.fine.min() >= 0 for state in bounded.past)


def test_a_smoother_goes_on_after_its_first_end(tmp_path):
    settings = {"outer.lag": 4, "output.figures": False, "output.snapshots": 1000, "output.average_from": 1}
    whole = mg.run("lorenz96", settings | {"end_time": 3})
    mg.run("lorenz96", settings | {"end_time": 2}, out=tmp_path / "run")
    resumed = mg.resume(tmp_path / "run", {"end_time": 3})
    for name in ("smoothed_ensemble_mean", "smoothed_rmse_coarse"):
        np.testing.assert_array_equal(resumed.dataset[name], whole.dataset[name])

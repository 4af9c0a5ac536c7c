import numpy as np
import pytest
import torch
from helpers import amplitude_prior, assert_close, burgers_pair, burgers_twin, randn, stepped

import mgenkf_torch as mg
from mgenkf_torch import compiled
from mgenkf_torch.analysis.base import Departures
from mgenkf_torch.analysis.gain import gain_increments, sampled_gain_increments

ROTATION = torch.tensor([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 0.95]], dtype=torch.float64)


class Linear(mg.Model):
    grid = mg.Grid((0, 2), 2)

    def advance(self, state, parameters, start, stop):
        return state @ ROTATION.T + parameters.get("forcing", 0.0)


def linear_observations():
    return mg.Observations(np.arange(1, 7), randn(6, 2, seed=5), [0, 2], std=[0.5, 1.0])


def test_the_kalman_filter_equals_least_squares_on_the_whole_record():
    source, operator = linear_observations(), torch.eye(3, dtype=torch.float64)[[0, 2]]
    noise = torch.diag(torch.tensor([0.25, 1.0], dtype=torch.float64))
    kalman = mg.KalmanFilter([0.0] * 3, np.eye(3))
    information, pull = torch.eye(3, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
    for step, values in enumerate(torch.from_numpy(source.values), 1):
        kalman.forecast(ROTATION)
        kalman.analyse(values, operator, noise)
        seen = operator @ ROTATION.matrix_power(step)
        information += seen.T @ noise.inverse() @ seen
        pull += seen.T @ noise.inverse() @ values
    flow = ROTATION.matrix_power(6)
    assert_close(kalman.mean, flow @ information.inverse() @ pull)
    assert_close(kalman.covariance, flow @ information.inverse() @ flow.T)


@pytest.mark.parametrize("sampled", [False, True])
def test_the_enkf_converges_to_the_kalman_filter(sampled):
    source = linear_observations()
    transition = torch.block_diag(ROTATION, torch.ones(1, 1))
    transition[:3, 3] = 1
    kalman = mg.KalmanFilter([0.0] * 4, np.eye(4))
    for values in source.values:
        kalman.forecast(transition)
        kalman.analyse(values, np.eye(4)[[0, 2]], np.diag([0.25, 1.0]))

    def error(members, seed):
        prior, analysis = {"forcing": mg.Parameter(0, 1)}, mg.Stochastic(sampled_covariance=sampled)
        enkf = mg.EnKF(Linear(), 0.0, initial_std=1, members=members, parameters=prior, analysis=analysis, seed=seed)
        last = stepped(enkf, source)[-1]
        joint = torch.cat([last.ensemble, last.parameters], -1)
        return float((joint.mean(0) - kalman.mean).norm() + (joint.T.cov() - kalman.covariance).norm())

    few, many = (np.mean([error(members, seed) for seed in range(6)]) for members in (100, 10_000))
    assert many < 0.03
    assert 5 < few / many < 20


@pytest.mark.parametrize("sensors", [3, 20])
def test_the_gain_equals_its_textbook_form_in_either_space(sensors):
    ensemble, predicted, innovations = randn(8, 5), randn(8, sensors, seed=1), randn(4, sensors, seed=2)
    x, y = ensemble - ensemble.mean(0), predicted - predicted.mean(0)
    gain = x.T @ y @ torch.linalg.inv(y.T @ y + 7 * torch.eye(sensors))
    assert_close(gain_increments(ensemble, y, innovations), innovations @ gain.T)
    errors = randn(8, sensors, seed=3)
    sampled = x.T @ y @ torch.linalg.pinv(y.T @ y + errors.T @ errors, rtol=1e-12)
    assert_close(sampled_gain_increments(ensemble, y, innovations, errors), innovations @ sampled.T)


def test_the_stochastic_update_equals_its_textbook_form(either_path):
    ensemble, y, errors = randn(2, 9, 6), randn(2, 9, 5, seed=1), randn(2, 9, 5, seed=2)
    y, innovation, extra = y - y.mean(1, keepdim=True), randn(2, 1, 5, seed=3), randn(2, 1, 5, seed=4)
    gain = ensemble.mT @ y @ torch.linalg.inv(y.mT @ y + 8 * torch.eye(5))
    analysed, increment = mg.Stochastic().update(ensemble, Departures(y, innovation, errors), extra)
    assert_close(analysed, ensemble + (innovation + errors - y) @ gain.mT)
    assert_close(increment, extra @ gain.mT)


def test_dual_estimation_without_the_reforecast_is_joint_estimation():
    fine, coarse = burgers_pair()
    options = {"members": 12, "parameters": amplitude_prior()}
    filters = [
        mg.EnKF(coarse, 1.0, **options),
        *(mg.DualEnKF(coarse, 1.0, reforecast=r, **options) for r in (False, True)),
    ]
    joint, single, dual = (stepped(each, burgers_twin(fine))[-1].ensemble for each in filters)
    assert_close(joint, single)
    assert (joint - dual).abs().max() > 1e-6


def mgenkf(backend="auto", **options):
    fine, coarse = burgers_pair(backend)
    inner = {"correction": mg.Legendre(coarse), "inner": mg.InnerEnKF(every=4)}
    return mg.MGEnKF(fine, coarse, 1.0, **({"members": 12, "parameters": amplitude_prior()} | inner | options))


def test_a_whole_run_is_the_same_on_conv1d_and_torch_as_on_the_compiled_path(monkeypatch):
    twin = burgers_twin(burgers_pair()[0], end_time=1.5)
    options = {"inner": mg.InnerEnKF(every=4, surrogate_std=0.01)}
    fused = stepped(mgenkf("fused", **options), twin)[-1]
    monkeypatch.setattr(compiled, "enabled", False)
    plain = stepped(mgenkf("conv1d", **options), twin)[-1]
    for name in ("ensemble", "fine", "parameters", "psi"):
        assert_close(getattr(fused, name), getattr(plain, name))


def test_on_one_grid_and_a_linear_model_the_fine_run_is_the_ensemble_mean():
    model = Linear()
    estimator = mg.MGEnKF(model, model, 0.5, initial_std=1, members=10)
    stepped(estimator, linear_observations())
    assert_close(estimator.fine, estimator.ensemble.mean(0))


def test_each_loop_keeps_its_own_start_and_cadence():
    estimator = mgenkf(start=1.0, every=8, inner=mg.InnerEnKF(start=0.5, every=12))
    cycles = stepped(estimator, burgers_twin(estimator.fine_model, end_time=2))
    assert [cycle.time for cycle in cycles if cycle.departures] == [1, 1.5, 2]
    assert [cycle.time for cycle in cycles if cycle.inner] == [0.5, 1.25, 2]


def test_surrogate_sensors_choose_what_the_inner_loop_sees():
    def mismatch(sensors):
        estimator = mgenkf(start=9, inner=mg.InnerEnKF(start=1, sensors=sensors))
        return stepped(estimator, burgers_twin(estimator.fine_model, end_time=1))[-1].inner.mismatch

    assert mismatch([4.5, 4.75]) < 1e-6 < 1e-3 < mismatch([0.5, 0.75])


def test_observations_do_not_depend_on_the_filter():
    runs = [mgenkf(members=members) for members in (5, 9)]
    readings = [stepped(each, burgers_twin(each.fine_model, end_time=0.5))[-1].reading.values for each in runs]
    assert torch.equal(*readings)


def test_a_bounded_parameter_stays_in_bounds_and_keeps_some_spread():
    fine, _ = burgers_pair()
    enkf = mg.DualEnKF(fine, 1.0, members=10, parameters={"amplitude": mg.Parameter(0.1, 0.05, 0.05, 0.12, walk=1e-3)})
    history = torch.stack([cycle.parameters for cycle in stepped(enkf, burgers_twin(fine))])
    assert 0.05 <= history.min() <= history.max() <= 0.12
    assert history[-1].mean() > 0.11
    assert history[-1].std() > 1e-4

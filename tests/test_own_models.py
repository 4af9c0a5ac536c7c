import numpy as np
import pytest
import torch
import two_dimensions
from helpers import amplitude_prior, assert_close, burgers_pair, burgers_twin, stepped

import mgenkf_torch as mg


def test_a_two_dimensional_model_with_two_variables_gains_from_the_inner_loop():
    with pytest.warns(UserWarning, match="diverged"):
        plain = two_dimensions.summary(False, seed=0, end_time=12)
    learned = two_dimensions.summary(True, seed=0, end_time=12)
    assert learned["parameters"]["forcing"]["error"] < 0.02 < plain["parameters"]["forcing"]["error"]
    assert learned["rmse"]["coarse"] < plain["rmse"]["coarse"] / 3


def test_a_solver_that_owns_its_loop_gets_what_the_filter_would_have_made():
    fine, coarse = burgers_pair(length=2)
    options = {"correction": mg.Legendre(coarse), "inner": mg.Iterated(), "parameters": amplitude_prior(), "members": 8}
    cycles = stepped(mg.MGEnKF(fine, coarse, 1.0, **options), burgers_twin(fine, end_time=2))
    estimator, state = mg.MGEnKF(mg.ExternalModel(fine.grid), coarse, 1.0, **options), np.ones(129)
    for cycle in cycles:
        parameters = {"amplitude": float(estimator.parameters["amplitude"].mean())}
        state = fine.advance(torch.from_numpy(state), parameters, estimator.time, cycle.time).numpy()
        state = mg.exchange(estimator, cycle.time, state, cycle.reading.values, cycle.reading.sensors, std=0.02)
    assert_close(state, cycles[-1].fine[0], 1e-7)


def test_a_whole_ensemble_can_be_handed_over():
    estimator = mg.EnKF(mg.ExternalModel(mg.Grid((0, 2), 2)), 0.0, members=2, analysis=mg.ETKF())
    handed = np.array([[1, 1, 1], [-1, -1, -1]], dtype=np.float32)
    analysed = mg.exchange(estimator, 1.0, handed, [3.0, np.nan], [0, 1], std=2**0.5)
    assert analysed.dtype == np.float32
    assert analysed.mean(0) == pytest.approx(1.5)
    assert np.array_equal(mg.exchange(estimator, 2.0, handed, None, [0, 1], std=1), handed)


def test_a_function_that_returns_the_wrong_thing_is_named():
    model = mg.NumpyModel(lambda state, parameters, start, stop: None, mg.Grid((0, 1), 4))
    with pytest.raises(mg.InputError, match=r"returned NoneType for a state of shape \(5,\)"):
        model.advance(torch.ones(2, 5), {}, 0, 1)


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_the_learned_correction_rescues_ks_multigrid():
    short = {"end_time": 160, "output.average_from": 120}
    plain = mg.run("ks-multigrid", short | {"inner.method": "none"}).summary
    learned = mg.run("ks-multigrid", short).summary
    assert all(learned["rmse"][level] < plain["rmse"][level] / 2 for level in ("coarse", "fine"))


@pytest.mark.parametrize(("method", "end_time"), [("iterated", 60), ("enkf", 30)])
def test_chosen_surrogate_sensors_fit_the_correction(method, end_time):
    overrides = {"inner.method": method, "inner.sensors.greedy": 21, "end_time": end_time}
    assert mg.run("advection", overrides).summary["correction"]["alpha"]["mean"] == pytest.approx(-0.124, rel=0.2)


def test_an_implicit_fine_model_from_the_config_reports_its_residuals():
    overrides = {
        "implicit": {"levels": 3},
        "grid.fine_dt": 0.03125,
        "twin.spin_up": 0,
        "end_time": 0.5,
        "outer.start": 0,
    }
    dataset = mg.run("burgers", overrides | {"twin.region": [0.1, 0.5], "members": 10}).dataset
    assert (dataset.residual_closed < dataset.residual_updated / 10).all()
    assert dataset.solver_cycles.min() >= 1


def test_a_parameter_without_effect_is_pointed_out():
    prior, grid = {"rate": mg.Parameter(1, 1)}, mg.Grid((0, 8), 8, periodic=True)
    with pytest.raises(mg.InputError, match="never uses parameter 'rate'"):
        mg.EnKF(mg.Lorenz96(grid), 0.0, parameters=prior)
    with pytest.warns(UserWarning, match="did not read parameter 'rate'"):
        mg.TorchModel(lambda state, *_: state, grid).advance(torch.ones(2, 8), {"rate": 1.0}, 0, 1)
    with pytest.raises(mg.InputError, match=r"for example, Inflation\(factor"):
        mg.EnKF(mg.Lorenz96(grid), 0.0, inflation=1.05)

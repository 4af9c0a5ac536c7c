"""Members that fail, and numbers at the edge."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn
from hypothesis import given, strategies as st
from test_analyses import ANALYSES, RING, analysed

import mgenkf_torch as mg


def spoiling(members, factor, at=3.0):
    def advance(state, parameters, start, stop):
        state *= 0.95
        if stop == at:
            state[..., members, :] *= factor
        return state

    return mg.TorchModel(advance, RING)


def readings(count=6):
    return mg.Observations(np.arange(1, count + 1), randn(count, 2, seed=3), [1, 7], std=0.5)


@pytest.mark.parametrize("factor", [np.nan, np.inf, 1e9])
def test_a_broken_member_is_replaced_and_counted(factor, either_path):
    result = mg.assimilate(mg.EnKF(spoiling([2, 5], factor), 1.0, initial_std=1, members=20), readings())
    sound = mg.assimilate(mg.EnKF(spoiling([], factor), 1.0, initial_std=1, members=20), readings())
    assert result.summary["replaced_members"] == 2
    assert result.summary["spread"] == pytest.approx(sound.summary["spread"], rel=0.15)


@pytest.mark.parametrize("factor", [np.nan, 1e9])
@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_too_many_failures_stop_the_run_and_keep_results_and_checkpoint(factor, tmp_path):
    def estimator(members):
        return mg.EnKF(spoiling(members, factor, at=100), 1.0, initial_std=1, members=6)

    with pytest.raises(mg.DivergenceError, match="4 of 6 members blew up at t = 100"):
        mg.assimilate(estimator([0, 1, 2, 3]), readings(110), out=tmp_path)
    kept = mg.Result.load(tmp_path).summary
    assert (kept["end_time"], "blew up" in kept["failure"]) == (99, True)
    resumed = mg.assimilate(estimator([]), readings(110), out=tmp_path, resume=True)
    assert resumed.dataset.identical(mg.assimilate(estimator([]), readings(110)).dataset)


def test_one_failed_experiment_leaves_the_rest_of_its_batch_alone():
    def advance(state, parameters, start, stop):
        return state * 0.9 + (parameters["level"] if stop < 3 else parameters["level"].sqrt())

    def run(mean, seed):
        estimator = mg.DualEnKF(
            mg.TorchModel(advance, RING), 0.0, members=8, parameters={"level": mg.Parameter(mean, 0.01)}, seed=seed
        )
        list(estimator.assimilating(readings()))
        return estimator

    batch = run([-1.0, 1.0], [0, 1])
    assert list(batch.health.failures) == [0]
    assert_close(batch.ensemble[1], run(1.0, 1).ensemble)


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("sensors", [3, 30])
def test_zero_spread_tiny_errors_and_duplicate_sensors_give_sound_results(name, dtype, sensors):
    flat = analysed(ANALYSES[name], [5.0] * sensors, [2] * sensors, ensemble=torch.ones(8, 12, dtype=dtype), std=1e-9)
    assert_close(flat.ensemble, torch.ones(8, 12, dtype=dtype), 1e-5)
    std = 1e-30 if dtype == torch.float64 else 1e-9
    exact = analysed(ANALYSES[name], [0.7] * sensors, [2] * sensors, ensemble=randn(8, 12).to(dtype), std=std)
    assert exact.ensemble.dtype == dtype
    assert float(exact.ensemble[:, 2].mean()) == pytest.approx(0.7, abs=1e-4)
    assert exact.ensemble.abs().max() < 10


def test_an_error_too_small_for_the_dtype_gets_a_message():
    with pytest.raises(mg.InputError, match="too small for"):
        analysed(mg.ETKF(), [1.0], [2], std=1e-200)


def test_a_positive_field_stays_positive_through_update_and_inflation():
    inflation = mg.Inflation(factor=1.5, additive=0.3, relaxation=0.5, parameter_factor=3)
    options = {"bounds": (0, np.inf), "parameters": {"rate": mg.Parameter(0.1, 0.1, lower=0)}, "inflation": inflation}
    cycle = analysed(mg.Stochastic(), [-1.0], [3], ensemble=randn(8, 12).abs(), std=0.1, **options)
    assert cycle.ensemble.min() == 0
    assert cycle.parameters.min() >= 0


@pytest.mark.parametrize("method", ["enkf", "iterated", "gradient"])
@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_float32_stays_float32(method):
    overrides = {"dtype": "float32", "inner.method": method, "end_time": 7, "outer.start": 1, "members": 16}
    dataset = mg.run("burgers", overrides).dataset
    assert {dataset[name].dtype.name for name in ("fine_state", "ensemble_mean", "parameter_mean", "psi_mean")} == {
        "float32"
    }
    assert dataset.psi_mean.sel(coefficient="gamma_0")[-1] > 1e-3


def test_inputs_are_not_changed():
    given = [
        randn(8, 12),
        np.array([2.0, 1.0]),
        np.array([[1, np.nan], [2, 3]]),
        np.array([5.0, 1]),
        np.array([1.0, 2]),
    ]
    copies = [np.array(np.asarray(each)) for each in given]
    initial, times, values, positions, std = given
    mg.assimilate(mg.EnKF(spoiling([], 1), initial, members=8), mg.Observations(times, values, positions, std=std))
    for each, copy in zip(given, copies, strict=True):
        np.testing.assert_array_equal(np.asarray(each), copy)


@given(name=st.sampled_from(list(ANALYSES)), order=st.permutations(range(5)), seed=st.integers(0, 99))
def test_sensor_order_does_not_matter(name, order, seed):
    values, positions, std = randn(5, seed=seed).numpy(), np.array([1, 3.5, 3.5, 8, 11]), np.arange(1, 6) / 4
    shuffled = analysed(ANALYSES[name], values[order], positions[order], std=std[order])
    assert_close(shuffled.ensemble, analysed(ANALYSES[name], values, positions, std=std).ensemble)


@given(name=st.sampled_from(list(ANALYSES)), missing=st.integers(0, 2), correlated=st.booleans())
def test_a_missing_reading_equals_an_absent_sensor(name, missing, correlated):
    values, positions, kept = np.array([1.0, -1, 2]), np.array([1, 4.5, 9]), np.arange(3) != missing
    covariance = np.diag([1, 2, 0.5]) + 0.3 * correlated
    absent = analysed(ANALYSES[name], values[kept], positions[kept], covariance=covariance[np.ix_(kept, kept)])
    blanked = np.where(kept, values, np.nan)
    assert_close(analysed(ANALYSES[name], blanked, positions, covariance=covariance).ensemble, absent.ensemble)
    # A sensor that reports later keeps its column, and so the perturbations differ; their mean does not.
    estimator = mg.EnKF(mg.Lorenz96(RING), randn(8, 12), members=8, analysis=ANALYSES[name])
    first = next(estimator.assimilating(mg.Observations([0, 1], [blanked, values], positions, covariance=covariance)))
    assert_close(first.ensemble.mean(0), absent.ensemble.mean(0))
    assert_close(first.log_likelihood(), absent.log_likelihood())


@pytest.mark.parametrize("errors", [{"std": 0.5}, {"covariance": [[1, 0.4], [0.4, 1]]}])
def test_the_gross_error_check_drops_and_counts_an_outlier(errors):
    def run(value, **options):
        source = mg.Observations([1, 2], [[0.3, 0.1], [0.2, value]], [1, 7], **errors)
        return mg.assimilate(
            mg.EnKF(spoiling([], 1), 0.0, initial_std=1, members=9, analysis=mg.ETKF(), **options), source
        )

    screened = run(500.0, gross_error=5)
    assert screened.summary["rejected_readings"] == 1
    assert_close(screened.dataset.ensemble_mean.values, run(np.nan).dataset.ensemble_mean.values)


def test_irregular_times_and_sensors_that_come_and_go():
    grid = mg.Grid((0, 1), 200, periodic=True)
    model = mg.StencilModel(mg.advection(), grid, 0.004)
    values = np.full((3, 5), np.nan)
    values[0, :3], values[1] = 0, 0
    source = mg.Observations([0.1, 0.13, 2.0], values, np.linspace(0, 0.8, 5), std=1e9)
    result = mg.assimilate(mg.EnKF(model, lambda x: torch.sin(2 * np.pi * x), members=2), source)
    assert result.dataset.analysis_time.values.tolist() == [0.1, 0.13]
    exact = np.sin(2 * np.pi * (grid.axes[0] - np.array([[0.1], [0.13], [2.0]])))
    assert_close(result.dataset.ensemble_mean.values, exact, 2e-3)

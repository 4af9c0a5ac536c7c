"""Members keep their numbers, run through any executor, and fail alone."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from member_functions import decay, killed

import mgenkf_torch as mg

GRID = mg.Grid((0, 1), 8, periodic=True)
PRIOR = {"rate": mg.Parameter(0.5, 0.1)}
READINGS = mg.Observations([1, 2, 3, 4], np.exp(-0.4 * np.arange(1, 5)), [0.5], std=0.05)
ONES = torch.ones(3, 8, dtype=torch.float64)


def run_with_a_failure(executor):
    estimator = mg.EnKF(mg.NumpyModel(decay, GRID, executor=executor), 1.0, parameters=PRIOR, members=6)
    with pytest.warns(UserWarning, match=r"member 1 failed from t = 2 to 3 .*SolverError: no convergence \(code 7\)"):
        summary = mg.assimilate(estimator, READINGS).summary
    assert summary["replaced_members"] == 1
    return estimator.ensemble


def test_threads_give_the_serial_result():
    with ThreadPoolExecutor(3) as executor:
        assert torch.equal(run_with_a_failure(executor), run_with_a_failure(None))
    with pytest.raises(mg.DivergenceError, match="keep it open"):
        mg.NumpyModel(decay, GRID, executor=executor).advance(ONES, {"rate": 1.0}, 0, 1)


def test_processes_give_the_serial_result_and_their_faults_are_named():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert torch.equal(run_with_a_failure(executor), run_with_a_failure(None))
        with pytest.raises(mg.DivergenceError, match="top level of a module"):
            mg.NumpyModel(lambda state, *_: state, GRID, executor=executor).advance(ONES, {}, 0, 1)
        with pytest.raises(mg.DivergenceError, match="BrokenProcessPool"):
            mg.NumpyModel(killed, GRID, executor=executor).advance(ONES, {}, 0, 1)


def test_members_are_numbered_through_a_batch_and_get_their_own_parameters():
    grid = mg.Grid([(0, 1), (0, 1)], 2, periodic=True)
    model = mg.NumpyModel(lambda state, given, *_, member: state + member + given["a"], grid)
    a = 10 * torch.arange(6.0).reshape(2, 3, 1, 1)
    result = model.advance(torch.zeros(2, 3, 2, 2), {"a": a}, 0, 1)
    assert result.dtype == torch.float32 and result[..., 1, 1].tolist() == [[0, 11, 22], [33, 44, 55]]


def test_a_state_that_is_called_member_is_still_the_state():
    model = mg.NumpyModel(lambda member, parameters, start, stop: 2 * member, GRID)
    assert torch.equal(model.advance(ONES, {}, 0, 1), 2 * ONES)


def test_an_input_error_in_one_member_stops_the_call():
    def advance(state, parameters, start, stop, member):
        return state[1:] if member == 2 else state

    with pytest.raises(mg.InputError, match=r"returned \(7,\)"):
        mg.NumpyModel(advance, GRID).advance(ONES, {}, 0, 1)
    with pytest.raises(mg.InputError, match="ThreadPoolExecutor"):
        mg.NumpyModel(advance, GRID, executor=4)


def test_a_failure_of_the_fine_run_saves_the_results(tmp_path):
    def advance(state, parameters, start, stop):
        return state * np.exp(-parameters["rate"]) / float(1 / (3 - start) != 0)

    fine = mg.NumpyModel(advance, mg.Grid((0, 1), 16, periodic=True))
    estimator = mg.MGEnKF(fine, mg.NumpyModel(advance, GRID), 1.0, parameters=PRIOR, members=6)
    with pytest.raises(mg.DivergenceError, match="the model failed from t = 3 to 4") as caught:
        mg.assimilate(estimator, READINGS, out=tmp_path / "run")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert "ZeroDivisionError" in (tmp_path / "run" / "summary.json").read_text()


def test_a_model_that_is_not_rewindable_refuses_to_go_back():
    model = mg.NumpyModel(lambda state, *_: state + 1, GRID, rewindable=False)
    assert model.advance(model.advance(ONES, {}, 0, 0.1 + 0.2), {}, 0.3, 1).eq(3).all()
    with pytest.raises(mg.InputError, match=r"go back from t = 1 to 0\.3"):
        model.advance(ONES, {}, 0.3, 1)
    assert not mg.ExternalModel(GRID).rewindable


def test_gradient_trains_beside_a_fine_model_that_only_goes_forward():
    starts = []

    def advance(state, parameters, start, stop):
        starts.append(start)
        return np.roll(state, 2) * np.exp(-0.01 * parameters["rate"])

    fine = mg.NumpyModel(advance, mg.Grid((0, 1), 16, periodic=True), rewindable=False)
    coarse = mg.TorchModel(lambda state, given, *_: state.roll(1, -1) * torch.exp(-0.2 * given["rate"]), GRID)
    correction, inner = mg.Neural(coarse, 1.0, depth=0, kernel=3), mg.Gradient(horizon=2, replay=16, evaluations=10)
    estimator = mg.MGEnKF(
        fine, coarse, lambda x: torch.sin(2 * torch.pi * x), parameters=PRIOR, correction=correction, inner=inner
    )
    mg.assimilate(estimator, mg.Observations(np.arange(1, 21), np.full(20, np.nan), [0.5], std=1))
    assert starts == list(range(20))
    assert not torch.equal(estimator.learned_correction().flat_weights(), correction.flat_weights())

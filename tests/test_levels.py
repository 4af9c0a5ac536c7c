"""Readings that a state alone does not give: means over time, and a model's own outputs."""

import numpy as np
import pytest
import torch
from helpers import assert_close, randn

import mgenkf_torch as mg

STEP = torch.tensor([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 0.95]], dtype=torch.float64)
SEEN = torch.eye(3, dtype=torch.float64)[[0, 2]]
WORK = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
LINE = mg.Grid((0, 2), 2)


class Linear(mg.Model):
    """Its output is a mixture of the state one step earlier, which no sensor of the last state could read."""

    grid, dt, outputs = LINE, 1.0, ("work",)

    def advance(self, state, parameters, start, stop):
        return state @ STEP.matrix_power(round(stop - start)).T

    def advance_with_outputs(self, state, parameters, start, stop):
        return self.advance(state, parameters, start, stop), {"work": self.advance(state, {}, start, stop - 1) @ WORK}


def filtered_with_past(first, times, values, operator, depth):
    """The Kalman filter of the state and the `depth` before it, newest first."""
    size = 3 * (depth + 1)
    transition = torch.diag(torch.ones(size - 3, dtype=torch.float64), -3)
    transition[:3, :3] = STEP
    padded = torch.cat([first, first.new_zeros(len(first), size - 3)], 1)
    kalman, now = mg.KalmanFilter(padded.mean(0), padded.T.cov()), 0
    for time, row in zip(times, values, strict=True):
        kalman.forecast(transition.matrix_power(time - now))
        now = time
        if time >= depth:
            kalman.analyse(row, operator, 0.25 * np.eye(len(row)))
    return kalman


def assert_is_kalman(estimator, readings, kalman):
    last = list(estimator.assimilating(readings))[-1]
    assert_close(last.ensemble.mean(0), kalman.mean[:3])
    assert_close(last.ensemble.T.cov(), kalman.covariance[:3, :3])
    return last


@pytest.mark.parametrize("localisation", [None, mg.Localisation(1e7)])
@pytest.mark.parametrize(
    ("window", "times"),
    [(4, [4, 8, 12, 16]), (2, [5, 10, 15]), (5, [2, 4, 6, 8, 10, 12]), (4, [1, 4, 5, 7, 13, 14])],
    ids=["abutting", "with gaps", "overlapping", "irregular"],
)
def test_a_filter_on_window_means_is_the_kalman_filter_of_the_augmented_system(window, times, localisation):
    first, values = randn(12, 3), randn(len(times), 2, seed=1)
    shares = torch.tensor([0.5, *[1.0] * (window - 1), 0.5], dtype=torch.float64) / window
    operator = torch.kron(shares[None], SEEN)
    kalman = filtered_with_past(first, times, values, operator, window)
    readings = mg.Observations(times, values, mg.Sensors([0, 2], window=window), std=0.5)
    estimator = mg.EnKF(Linear(), first, members=12, analysis=mg.ETKF(), localisation=localisation)
    last = assert_is_kalman(estimator, readings, kalman)
    assert_close(last.estimated.mean(0), operator @ kalman.mean)


def test_a_filter_on_a_models_output_is_the_kalman_filter_too():
    first, values, times = randn(12, 3), randn(4, 2, seed=1), [2, 3, 6, 7]
    operator = torch.block_diag(SEEN[:1], WORK[None])
    readings = mg.Observations(times, values, mg.Sensors([0, 1], output=["", "work"]), std=0.5)
    estimator = mg.EnKF(Linear(), first, members=12, analysis=mg.ETKF())
    assert_is_kalman(estimator, readings, filtered_with_past(first, times, values, operator, 1))


def decay(state, parameters, start, stop):
    after = state * np.e ** (-parameters["rate"] * (stop - start))
    return after, {"loss": (parameters["rate"] * after).mean(-1)}


@pytest.mark.parametrize("kind", [mg.TorchModel, mg.NumpyModel])
def test_both_grids_of_a_function_learn_a_parameter_from_its_output(kind):
    fine, coarse = (kind(decay, mg.Grid((0, 1), cells), outputs=["loss"]) for cells in (8, 4))
    times = np.arange(1, 21) / 10
    readings = mg.Observations(times, 0.3 * np.exp(-0.3 * times), mg.Sensors(output="loss"), std=0.002)
    estimator = mg.MGEnKF(fine, coarse, 1.0, members=16, parameters={"rate": mg.Parameter(0.36, 0.05)}, auto=True)
    rate = mg.assimilate(estimator, readings).summary["parameters"]["rate"]
    assert abs(rate["mean"] - 0.3) < 0.003 and rate["std"] < 0.005


def test_an_output_that_the_model_lacks_is_named():
    readings = mg.Observations([1], [0.0], mg.Sensors(output="drag"), std=1)
    with pytest.raises(mg.InputError, match="'drag', and the model's are: work"):
        mg.assimilate(mg.EnKF(Linear(), 0.0, initial_std=1), readings)
    silent = mg.TorchModel(lambda state, *_: state, LINE, outputs=["drag"])
    with pytest.raises(mg.InputError, match="must return the state and a dict of drag"):
        mg.assimilate(mg.EnKF(silent, 0.0, initial_std=1), readings)


def test_a_run_whose_output_is_nan_has_blown_up():
    def spoilt(state, parameters, start, stop):
        loss = state.mean(-1)
        loss[..., 0] = torch.nan
        return state, {"loss": loss}

    readings = mg.Observations([1], [0.0], mg.Sensors(output="loss"), std=1)
    model = mg.TorchModel(spoilt, LINE, outputs=["loss"])
    with pytest.warns(UserWarning, match="an output of the model is NaN"):
        (cycle,) = (estimator := mg.EnKF(model, 0.0, initial_std=1, members=6)).assimilating(readings)
        assert cycle.ensemble.isfinite().all() and estimator.health.replaced == [1]
        with pytest.raises(mg.DivergenceError, match="the fine run blew up"):
            list(mg.MGEnKF(model, model, 0.0, initial_std=1, members=6).assimilating(readings))


def test_a_twin_reads_the_mean_of_a_wave_over_its_window():
    scheme = mg.advection(1.0, left=mg.Inlet(0, [mg.Sinusoid(1.0)]), right=mg.Outlet())
    model, sensors = mg.StencilModel(scheme, mg.Grid((0, 1), 32), 1 / 256), mg.Sensors([0.0], window=0.375)
    twin = mg.Twin(model, 0.0, sensors=sensors, interval=0.25, end_time=2, std=1e-9)
    first, *readings = (reading for reading, _ in twin.readings(0, torch.zeros(1, dtype=torch.float64)))
    phases = 2 * np.pi * torch.tensor([each.time for each in readings], dtype=torch.float64)
    exact = ((phases - 0.75 * np.pi).cos() - phases.cos()) / (0.75 * np.pi)
    assert first.empty
    assert_close(torch.cat([each.values[0] for each in readings]), exact, 1e-4)


def rod(window):
    return {
        "equation": {"name": "diffusion", "diffusivity": "kappa"},
        "grid": {"domain": [0, 1], "fine_cells": 32, "coarse_cells": 8},
        "boundaries": {
            "left": {"type": "inlet", "mean": 0, "waves": [{"amplitude": 1, "frequency": 1}]},
            "right": {"type": "fixed", "value": 0},
        },
        "parameters": {"kappa": {"mean": 0.2, "std": 0.1, "lower": 0.02}},
        "truth": {"kappa": 0.1},
        "twin": {"interval": 0.2, "positions": [0.15, 0.3, 0.45]},
        "observations": {"std": 0.005, "window": window},
        "members": 20,
        "output": {"figures": False, "tensorboard": False},
    }


def test_a_run_on_overlapping_means_finds_its_parameter_and_resumes_within_a_window(tmp_path):
    whole = mg.run(rod(0.5), {"end_time": 4}).summary["parameters"]["kappa"]
    assert whole["error"] < 3 * whole["std"] < 0.02
    mg.run(rod(0.5), {"end_time": 2}, out=tmp_path)
    assert mg.resume(tmp_path, {"end_time": 4}).summary["parameters"]["kappa"] == whole


def test_a_forecast_follows_a_run_on_means_with_held_out_sensors(tmp_path):
    rows = [f"{0.2 * row:g},0.1,0.05,0.02" for row in range(1, 6)]
    (tmp_path / "means.csv").write_text("\n".join(["time,0.45,0.3,0.15", *rows]))
    overrides = {"twin": None, "observations.file": tmp_path / "means.csv", "observations.held_out": [0.3]}
    mg.run(rod(0.5), overrides | {"observations.std": 0.5}, out=tmp_path / "run")
    assert np.isfinite(mg.forecast(tmp_path / "run", 1.6).dataset["fine_state"]).all()


def test_held_out_means_are_scored_as_means():
    times, sensors = np.arange(1, 9) * 2, mg.Sensors([0, 1, 2], window=3)
    start = torch.tensor([3.0, -1.0, 2.0], dtype=torch.float64)
    path = torch.stack([STEP.matrix_power(step) @ start for step in range(-1, 17)])
    means = torch.stack([torch.trapezoid(path[time - 2 : time + 2], dim=0) / 3 for time in times])
    readings = mg.Observations(times, means, sensors, std=1e-4).holding_out(["1"])
    estimator = mg.EnKF(Linear(), 0.0, initial_std=3, members=12, analysis=mg.ETKF())
    scores = mg.assimilate(estimator, readings, average_from=8).summary["held_out"]["1"]
    assert scores["readings"] == 5 and scores["coarse"] < 1e-6

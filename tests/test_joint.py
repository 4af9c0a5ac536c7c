"""Several experiments in one calibration."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import assert_close

import mgenkf_torch as mg

PRIORS = {"a": mg.Normal(0, 1), "b": mg.Normal(1, 2)}


def heated(gain, cells=8, bias=0.0):
    def step(state, parameters, start, stop):
        return state + (stop - start) * (parameters["a"] + gain * parameters["b"] + bias)

    return mg.TorchModel(step, mg.Grid((0, 1), cells, periodic=True))


def experiments():
    cold = mg.Observations([1, 2], [[2.1, 1.9], [3.9, np.nan]], [0.2, 0.7], covariance=[[0.04, 0.02], [0.02, 0.09]])
    hot = mg.Observations([0.5, 2, 3], [[7, 7.2], [13.1, 13], [16.8, 17]], [0.1, 0.5], std=0.3, names=["in", "out"])
    return {"cold": cold, "hot": hot.holding_out(["out"])}


@pytest.mark.parametrize("two_grids", [False, True])
def test_the_posterior_is_that_of_all_readings_together(two_grids, tmp_path):
    models, readings = {"cold": heated(1), "hot": heated(3, 16)}, experiments()
    options = {"parameters": PRIORS, "initial": {"cold": 0.0, "hot": 5.0}}
    options |= {"coarse": {"cold": heated(1, 4, 0.3), "hot": heated(3, 4, -0.2)}} if two_grids else {"out": tmp_path}
    result = mg.calibrate(models, readings, **options)
    slopes = np.array([[1, 1], [1, 1], [2, 2], [0.5, 1.5], [2, 6], [3, 9]])
    values = np.array([2.1, 1.9, 3.9, 2, 8.1, 11.8])
    weights = np.linalg.inv(scipy.linalg.block_diag([[0.04, 0.02], [0.02, 0.09]], 0.04, 0.09 * np.eye(3)))
    covariance = np.linalg.inv(np.diag([1, 0.25]) + slopes.T @ weights @ slopes)
    mean = covariance @ ([0, 0.25] + slopes.T @ weights @ values)
    samples = result.dataset["parameter_samples"].values
    assert_close(samples.mean(0), mean, 1e-6)
    assert_close(np.cov(samples.T), covariance, 1e-6)
    hot = slopes[3:] @ mean
    assert result.summary["experiments"]["hot"]["chi_square"] == pytest.approx(np.mean((hot - values[3:]) ** 2) / 0.09)
    assert result.summary["held_out"]["hot: out"]["coarse"] == pytest.approx(np.mean((hot - [2.2, 8, 12]) ** 2) ** 0.5)
    if not two_grids:
        assert "u in hot" in (tmp_path / "report.html").read_text()
        assert mg.calibrate(models, readings, **options, resume=True).dataset.equals(result.dataset)


def test_each_experiment_shows_its_own_part_of_a_shared_law():
    model = mg.TorchModel(lambda u, p, start, stop: u + (stop - start) * p["R"](u), mg.Grid((0, 1), 8, periodic=True))
    starts = {"low": lambda x: 0.05 + 0.2 * x, "high": lambda x: 0.55 + 0.3 * x}
    same = {"truth": {"R": lambda u: torch.sin(3 * u) / 5}, "sensors": np.arange(8) / 8, "interval": 0.1, "std": 0.001}
    twins = {name: mg.Twin(model, starts[name], end_time=1, seed=seed, **same) for seed, name in enumerate(starts)}
    priors = {"R": mg.Law((0, 1), 0.1, 0.2)}
    batch = mg.calibrate(model, twins, initial=starts, parameters=priors, seed=[1, 0])
    both, low = batch[1], mg.calibrate(model, twins["low"], initial=starts["low"], parameters=priors)
    assert_close(mg.calibrate(model, twins, initial=starts, parameters=priors).law().weights, both.law().weights, 1e-8)
    entry = both.summary["laws"]["R"]
    assert entry["relative_error"] < 0.01 and entry["visited"]["u"] == pytest.approx([0.05, 0.91], abs=0.01)
    widths = [float(torch.sub(*reversed(each.law().band(0.8)))) for each in (both, low)]
    assert widths[0] < widths[1] / 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"cold": 0.0}}, r"initial is for \['cold'\]; give it for \['cold', 'hot'\]"),
        ({"members": {"cold": 10, "hot": 20}}, "all experiments share members"),
        ({"initial_std": 0.1}, "drop initial_std"),
        ({"coarse": {"cold": heated(1, 4), "hot": None}}, "only some experiments"),
        ({"start": {"cold": 0, "hot": 9}}, "experiment hot: no reading"),
        ({"parameters": {"a": mg.RandomField(mg.Normal(0, 1), 0.3)}}, "share a field"),
    ],
)
def test_experiments_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(mg.InputError, match=message):
        mg.calibrate({"cold": heated(1), "hot": heated(3, 16)}, experiments(), **{"parameters": PRIORS} | options)


def test_a_parameter_that_only_one_model_keeps_positive_has_one_value_in_all():
    def decay(non_negative):
        model = mg.TorchModel(lambda u, given, start, stop: u - given["rate"] * (stop - start), mg.Grid((0, 1), 2))
        model.non_negative = non_negative
        return model

    readings = mg.Observations([1, 2], [-0.03, -0.06], [0.5], std=1e-4)
    models, priors = {"a": decay(["rate"]), "b": decay([])}, {"rate": mg.Parameter(0.05, 0.03)}
    summary = mg.calibrate(models, {"a": readings, "b": readings}, parameters=priors).summary
    assert summary["parameters"]["rate"]["mean"] == pytest.approx(0.03, abs=1e-4) and summary["chi_square"] < 1

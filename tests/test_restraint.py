"""A result keeps to the model left alone unless the readings speak against it."""

import numpy as np
import pytest
import torch
from test_skill import PLACES, TIMES, decaying, exact, filter_of, first

import mgenkf_torch as mg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def run(std, baseline="auto", **options):
    estimator = filter_of(**{"auto": True} | options)
    values = exact(0.5)[:, 1] + std * np.random.default_rng(0).standard_normal((20, 4))
    readings = mg.Observations(TIMES, values, mg.Sensors(PLACES, variable=1), std=std)
    return estimator, mg.assimilate(estimator, readings, baseline=baseline)


def alpha_of(result):
    return result.dataset["fine_state"].sel(variable="alpha").values[:, 0]


def test_vague_readings_leave_the_model_as_it_is_and_the_filter_loses_nothing():
    (estimator, result), (free, own) = run(0.5), run(0.5, "none")
    alone = exact(0.7)[:, 1, 0]
    assert alpha_of(result) == pytest.approx(alone) and result.dataset["restrained"].all()
    assert "Its last state is that of the model left alone" in result.summary["skill"]["text"]
    assert torch.equal(estimator.fine, free.fine) and "restrained" not in own.dataset
    moved = alpha_of(own) - alone
    wide, narrow = (each.dataset["ensemble_spread"].sel(variable="alpha").values[:, 0] for each in (result, own))
    assert np.abs(moved).max() > 1e-3 and wide**2 == pytest.approx(narrow**2 + moved**2)


@pytest.mark.parametrize(("std", "options"), [(1e-3, {}), (0.5, {"auto": False})])
def test_clear_readings_and_the_textbook_filter_give_the_filters_own_state(std, options):
    result, own = run(std, **options)[1], run(std, "none", **options)[1]
    assert np.array_equal(alpha_of(result), alpha_of(own)) and "last state" not in result.summary["skill"]["text"]


def test_noise_does_not_outlast_a_field_that_has_decayed():
    def error(baseline):
        grids = mg.Grid((0, 1), 32, periodic=True), mg.Grid((0, 1), 16, periodic=True)
        true = mg.StencilModel(mg.advection_diffusion(0.3, 0.05), grids[0])
        twin = mg.Twin(true, wave, sensors=[0.1, 0.3, 0.6, 0.85], interval=0.1, std=0.02, end_time=8)
        estimator = mg.MGEnKF(*(mg.StencilModel(mg.diffusion(0.05), each) for each in grids), wave, auto=True)
        return mg.assimilate(estimator, twin, baseline=baseline).dataset["rmse_fine"].values

    def wave(x):
        return torch.sin(2 * np.pi * x)

    kept, own = error("auto"), error("none")
    assert kept[-1] < np.exp(-0.05 * 4 * np.pi**2 * 7.5) < 1e-4 < own[-1]
    assert np.array_equal(kept[5:10], own[5:10])


def test_means_over_time_follow_the_state_that_is_reported():
    sensors = mg.Sensors(PLACES, variable=1, window=0.1)
    twin = mg.Twin(decaying(16), first, truth={"rate": 0.5}, sensors=sensors, interval=0.1, std=0.5, end_time=1)
    shown = mg.assimilate(filter_of(auto=True), twin).dataset["shown_estimate"].values[:, 0]
    assert shown == pytest.approx(0.5 * np.exp(-1.4 * (TIMES[:10] - 0.05)), rel=0.01)

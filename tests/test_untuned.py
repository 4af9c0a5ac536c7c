"""Runs that leave their settings out."""

import itertools

import numpy as np
import pytest
import torch
from cases import as_measured, decaying_burgers, heated_rod, pulse, stripped, unknown_chaos, wave_speed
from helpers import ROOT, randn

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.loading import load_config, read_config
from mgenkf_torch.config.yaml_text import dump_yaml


def estimate(experiment, overrides=None):
    (entry,) = mg.run(experiment, overrides).summary["parameters"].values()
    return entry


@pytest.mark.parametrize("case", [decaying_burgers, heated_rod, wave_speed])
def test_error_bars_hold_against_a_finer_truth(case):
    experiment = case(100)
    found = estimate(experiment, {"twin.cells": 2 * experiment["grid"]["fine_cells"]})
    assert found["error"] < 3 * found["std"] < 0.08 * found["truth"]
    assert found["std"] == pytest.approx(np.hypot(found["members_std"], found["added_std"]), rel=0.05)


def test_the_added_part_is_the_fine_grids_own_error():
    found = estimate(wave_speed(100), {"twin.cells": 512})
    assert found["error"] > 3 * found["members_std"]
    assert 0.5 < found["error"] / found["added_std"] < 1.2


def test_a_std_stated_too_small_is_found_and_named():
    with pytest.warns(UserWarning, match="scatter"):
        summary = mg.run(as_measured(decaying_burgers(100), noise=0.03)).summary
    assert summary["std_factor"] == pytest.approx(3, rel=0.2)
    assert summary["parameters"]["viscosity"]["error"] < 3 * summary["parameters"]["viscosity"]["std"]


def test_a_term_that_the_model_lacks_is_named_and_held_out_readings_stay_covered():
    experiment = heated_rod(100)
    experiment["twin"]["equation"] = {"decay": 3}
    with pytest.warns(UserWarning, match="only with noise"):
        summary = mg.run(as_measured(experiment, held_out=["0.3"])).summary
    assert summary["held_out"]["0.3"]["chi_square"] < 2


def test_a_held_out_sensor_that_disagrees_is_named():
    model, values = mg.TorchModel(lambda state, *_: state, mg.Grid((0, 1), 4)), randn(100, 2).numpy() + np.array([0, 5])
    readings = mg.Observations(np.arange(100), values, [0, 1], std=1).holding_out(["1"])
    with pytest.warns(UserWarning, match="10 held-out readings .* too narrow"):
        mg.assimilate(mg.EnKF(model, 0.0, initial_std=0.1), readings)


def test_a_short_record():
    for found in mg.run(pulse(100)).summary["parameters"].values():
        assert found["error"] < 3 * found["std"] < 0.8 * found["truth"]


@pytest.mark.parametrize("step", [0, 0.3, 3])
def test_the_noise_finds_a_random_walk_nearly_as_well_as_a_kalman_filter_that_knows_it(step):
    truth = (step * randn(600, 12, seed=1)).cumsum(0)
    readings = mg.Observations(np.arange(600), truth + randn(600, 12), 10 * np.arange(12), std=1)
    still = mg.TorchModel(lambda state, *_: state, mg.Grid((0, 110), 110))
    cycles = mg.EnKF(still, 0.0, initial_std=1, auto=True).assimilating(readings)
    errors = torch.stack([cycle.ensemble.mean(0)[::10] for cycle in cycles]) - truth
    forecast_variance = (step**2 + np.sqrt(step**4 + 4 * step**2)) / 2
    best = np.sqrt(max(forecast_variance / (1 + forecast_variance), 1 / 300))
    assert errors[300:].square().mean().sqrt() < 1.2 * best


def test_noise_does_not_collapse_a_parameter():
    experiment = heated_rod(100) | {"members": 12, "filter": "enkf", "end_time": 60}
    experiment["twin"]["equation"] = {"decay": 1}
    with pytest.warns(UserWarning, match="only with noise"):
        found = estimate(experiment)
    assert found["members_std"] > 1e-3 * found["truth"]


def test_what_an_ended_signal_said_is_kept():
    experiment = decaying_burgers(100) | {"end_time": 60, "equation": {"name": "diffusion", "diffusivity": "viscosity"}}
    experiment["initial"]["waves"][0]["wavelength"] = 10 / 3
    stds = mg.run(experiment).dataset["parameter_members_std"].values.ravel()
    assert stds[-1] < 1.1 * stds.min()


def test_chaos_is_found_from_an_unknown_start():
    # One run in six finds the state late, and rounding decides which.
    summaries = (mg.run(unknown_chaos(seed)).summary for seed in range(100, 109))
    found = (each for each in summaries if each["rmse"]["fine"] < 0.08 and "warning" not in each)
    assert len(list(itertools.islice(found, 4))) == 4


def test_steps_shorten_when_a_parameter_leaves_its_range():
    grid, wave = mg.Grid((0, 1), 32, periodic=True), torch.sin(torch.arange(32.0).double() * torch.pi / 16)
    model = mg.StencilModel(mg.diffusion("kappa"), grid)
    for kappa in (1e-5, 0.5):
        found = model.advance(wave + 1e-6 * randn(32), {"kappa": kappa}, 0, 0.1)
        assert found.max() == pytest.approx(np.exp(-4 * np.pi**2 * kappa * 0.1), rel=0.02)


def test_a_flow_that_speeds_up_shortens_its_steps():
    grid = mg.StaggeredGrid([(0, 1), (0, 1)], 16)
    options = {"viscosity": 1e-3, "forces": [mg.BodyForce(1.0, "x")]}
    first = grid.admissible(0.01 * randn(1, grid.size))
    fixed, shortened = (mg.NavierStokes(grid, 0.05, shorten=on, **options).advance(first, {}, 0, 8) for on in (0, 1))
    assert not fixed.abs().max() < 100
    assert (grid.fields(shortened)["u"] - 8).abs().max() < 0.01


def test_a_model_without_a_stability_rule_gets_its_step_by_trial(tmp_path):
    mg.run(stripped(read_config("lorenz96")), {"twin.interval": 0.2, "end_time": 30, "members": 40}, out=tmp_path)
    assert 0.005 < read_config(tmp_path / "config.yaml")["grid"]["dt"] <= 0.05


HEAT = """
import mgenkf_torch as mg

def heat(grid, dt):
    def advance(state, parameters, start, stop):
        steps, step = mg.split_interval(stop - start, dt, start)
        if dt > 0.3:
            raise ValueError("too long")
        for _ in range(steps):
            curvature = (state.roll(1, -1) - 2 * state + state.roll(-1, -1)) / grid.dx**2
            state = state + step * parameters["viscosity"] * curvature
        return state

    return mg.TorchModel(advance, grid)
"""


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("interval", "initial", "std"), [(0.08, None, 0.005), (0.5, {}, 0.005), (0.5, None, 0.1)])
def test_a_trial_finds_a_stable_step_for_the_users_model(interval, initial, std, tmp_path):
    (tmp_path / "own.py").write_text(HEAT)
    experiment = decaying_burgers(0) | {"equation": {"name": f"{tmp_path}/own.py:heat"}, "members": 10, "end_time": 1}
    experiment |= {"parameters": {"viscosity": {"mean": 0.15, "std": std}}} | (
        {} if initial is None else {"initial": initial}
    )
    mg.run(experiment, {"twin.interval": interval, "output.figures": False}, out=tmp_path / "run")
    assert read_config(tmp_path / "run" / "config.yaml")["grid"]["fine_dt"] < 0.1**2 / (2 * (0.15 + 3 * std))


def test_a_swept_single_grid_filter_adapts_as_a_lone_one_does(tmp_path):
    experiment = decaying_burgers(0) | {"filter": "enkf", "end_time": 1}
    mg.sweep(experiment, out=tmp_path)
    assert mg.Result.load(tmp_path / "runs" / "00000").summary["parameters"]["viscosity"] == estimate(experiment)


def test_what_is_switched_off_stays_off():
    experiment = decaying_burgers(0) | {"end_time": 2}
    assert (
        estimate(experiment, {"outer.model_error.fade": False})["members_std"]
        < 0.9 * estimate(experiment)["members_std"]
    )
    assert "correction" not in mg.run(experiment, {"correction.legendre": None}).summary
    assert load_config(ROOT / "tests/fixtures/version-1/run/config.yaml").outer.adaptation is None


@pytest.mark.filterwarnings("ignore:.*follows the readings only with noise")
def test_choices_are_shown_and_stored_and_resume_exactly(tmp_path, capsys):
    (path := tmp_path / "rod.yaml").write_text(dump_yaml(heated_rod(100) | {"end_time": 2}))
    main(["check", str(path)])
    assert "grid.fine_dt" in capsys.readouterr().out
    mg.run(path, out=tmp_path / "run")
    stored = read_config(tmp_path / "run" / "config.yaml")
    assert (stored["inner"]["method"], stored["outer"]["bias"], stored["grid"]["shorten"]) == (
        "iterated",
        "subtract",
        True,
    )
    resumed, whole = mg.resume(tmp_path / "run", {"end_time": 5}), mg.run(path, {"end_time": 5})
    assert resumed.dataset.isel(time=-1).identical(whole.dataset.isel(time=-1))


@pytest.mark.filterwarnings("ignore:.*follows the readings only with noise")
def test_a_sweep_chooses_for_each_run_and_a_batch_equals_single_runs(tmp_path):
    experiment, over = heated_rod(0) | {"end_time": 3}, {"inner.method": ["auto", "none"]}
    # A member beyond the prior's range would shorten the steps of the whole batch.
    experiment["parameters"]["diffusivity"]["upper"] = 0.4
    mg.sweep(experiment, over, seeds=2, batch=2, out=tmp_path)
    for run, overrides in ((1, {}), (3, {"inner.method": "none"})):
        swept = mg.Result.load(tmp_path / "runs" / f"{run:05d}").summary["parameters"]["diffusivity"]
        assert swept == pytest.approx(estimate(experiment, overrides | {"seed": 1}), rel=1e-4)
    assert swept["added_std"] == 0


def rescaled_run(analysis, inner, field=1.0, time=1.0, origin=0.0):
    """An advected wave's speed and amplitude, with the estimates in the original units."""
    knots = np.linspace(0, 4, 401)
    scheme = mg.advection_diffusion(
        "speed",
        "kappa",
        left=mg.Series(origin + time * knots, field * (1 + 0.2 * np.sin(2 * np.pi * knots))),
        right=mg.Outlet(),
    )
    step = None if inner in ("auto", "iterated") else time / 64
    fine, coarse = (mg.StencilModel(scheme, mg.Grid((0, 2), n), step and step * 16 / n / 2) for n in (32, 16))
    times, places = np.arange(1, 25) / 8, np.array([0.3, 0.7, 1.1])
    wave = 0.2 * np.exp(-0.4 * places) * np.sin(2 * np.pi * np.maximum(times[:, None] - places, 0))
    readings = mg.Observations(
        origin + time * times, field * (1 + wave + 0.01 * randn(24, 3).numpy()), places, std=field * 0.01
    )
    loops = {
        "auto": lambda: {},
        "none": lambda: {"auto": False},
        "enkf": lambda: {"correction": mg.Legendre(coarse, 1), "inner": mg.InnerEnKF(), "auto": False},
        "iterated": lambda: {"correction": mg.Legendre(coarse, 1), "inner": mg.Iterated(horizon=4, replay=8)},
        "gradient": lambda: {
            "correction": mg.Legendre(coarse, 1),
            "inner": mg.Gradient(horizon=2, replay=16, evaluations=3),
        },
    }
    estimator = mg.MGEnKF(
        fine,
        coarse,
        field,
        members=16,
        parameters={"speed": mg.Parameter(1.05 / time, 0.05 / time), "kappa": mg.Parameter(0.012 / time, 0.002 / time)},
        analysis=analysis,
        localisation=mg.Localisation(1) if analysis.needs_localisation else None,
        start_time=origin,
        **{"auto": True} | loops[inner](),
    )
    found = mg.assimilate(estimator, readings).summary["parameters"]
    return np.r_[[time * each[key] for each in found.values() for key in ("mean", "std")], estimator.fine / field]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("inner", ["auto", "none", "enkf", "iterated", "gradient"])
@pytest.mark.parametrize(
    "analysis", [mg.Stochastic(), mg.DEnKF(), mg.ETKF(), mg.LETKF()], ids=lambda each: type(each).__name__
)
def test_units_and_the_clocks_origin_do_not_matter(analysis, inner):
    random, plain = np.random.default_rng([len(inner), len(repr(analysis))]), rescaled_run(analysis, inner)
    for field, time in ((1e-9, 1e9), (1e9, 1e-9), 10 ** random.uniform(-9, 9, 2)):
        np.testing.assert_allclose(rescaled_run(analysis, inner, field, time), plain, rtol=1e-5)
    np.testing.assert_allclose(rescaled_run(analysis, inner, origin=1.7e9), plain, rtol=1e-3)

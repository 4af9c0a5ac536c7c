"""Calibrations of simulations: steady and averaged readings, fields, files and commands."""

import inspect
import json
import runpy
import shutil
import signal
import subprocess
import sys

import calibration_cases as cases
import numpy as np
import pytest
import torch
import xarray as xr
import yaml
from calibration_outside import cavity, shock
from helpers import ROOT, assert_close, randn
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mgenkf_torch as mg
from mgenkf_torch.calibration.assembly import of_functions, of_models
from mgenkf_torch.cli import main

SMALL_FIELD = {
    "grid.fine_cells": 32,
    "grid.coarse_cells": 16,
    "twin.cells": 40,
    "observations.std": 0.01,
    "parameters.eddy.length": 1.0,
}


def test_boxes_read_exact_means_and_integrals():
    grid = mg.Grid([(0, 2), (0, 1)], [80, 40])
    x, y = torch.tensor(grid.sites.points).T
    centres, extents = [[1, 0.5], [0.5, 0.5]], [[1, 0.5], [0, 1]]
    means = np.array([(1 + 1 / 12) * 0.5, 0.25 * 0.5])
    assert_close(mg.Sensors(centres, extent=extents).on(grid)(x**2 * y), means, 1e-4)
    assert_close(mg.Sensors(centres, extent=extents, integral=True).on(grid)(x**2 * y), means * [0.5, 1], 1e-4)
    with pytest.raises(mg.InputError, match="out of the domain"):
        mg.Sensors(centres, extent=2).on(grid)


def decay(grid):
    return mg.TorchModel(
        lambda state, parameters, start, stop: state * (-parameters["rate"] * (stop - start)).exp(), grid
    )


def test_overlapping_windows_read_the_exact_mean_over_time():
    times = np.array([0.5, 1.0, 1.5, 1.7, 4.0])
    exact = np.exp(-0.7 * times) * np.expm1(0.7) / 0.7
    readings = mg.Observations(times, exact, [0.5], std=1e-3).averaged(window=1)
    prior = {"rate": mg.Normal(0.7, 1e-9)}
    with pytest.warns(UserWarning, match="nothing about rate"):
        found = mg.calibrate(decay(mg.Grid((0, 1), 2)), readings, initial=1.0, parameters=prior).dataset
    np.testing.assert_allclose(found["fit_centre"][:, 0], exact[1:], rtol=1e-4)


@pytest.mark.parametrize("steady", [False, True])
def test_a_model_s_own_output_is_calibrated_on(steady):
    def advance(state, parameters, start, stop):
        state = parameters["level"] + (state - parameters["level"]) * np.exp(start - stop)
        return state, {"load": parameters["level"][..., 0] * state.mean(-1)}

    times = np.arange(4.0)
    loads = 2 * (2 - 2 * np.exp(-times) * (not steady))
    model = mg.TorchModel(advance, mg.Grid((0, 1), 2), outputs=["load"])
    readings = mg.Observations(times, loads, mg.Sensors(output="load"), std=1e-3)
    found = mg.calibrate(model, readings, parameters={"level": mg.Uniform(1, 4)}, steady=steady).summary
    assert found["parameters"]["level"]["mean"] == pytest.approx(2, abs=1e-4)
    assert found["cycles"] == (4 if steady else 3)


def test_means_over_time_calibrate():
    model, times, prior = decay(mg.Grid((0, 1), 2)), np.array([2.0, 4.0]), {"rate": mg.LogNormal(1, 0.5)}
    values = np.exp(-0.7 * times) * np.expm1(1.4) / 1.4
    readings = mg.Observations(times, values, [0.5], std=1e-3).averaged(window=2)
    found = mg.calibrate(model, readings, initial=1.0, parameters=prior).summary["parameters"]["rate"]
    assert found["mean"] == pytest.approx(0.7, abs=0.5 * found["std"])


def rod(cells, diffusivity="diffusivity"):
    return mg.StencilModel(
        mg.diffusion(diffusivity, decay=4.0, left=mg.Fixed(1), right=mg.Fixed(0)), mg.Grid((0, 1), cells)
    )


def test_a_steady_state_gives_the_exact_solution_s_coefficient():
    places = np.array([0.125, 0.25, 0.5])
    readings = mg.Observations([0], [np.sinh(5 * (1 - places)) / np.sinh(5)], places, std=1e-3)
    options = {"parameters": {"diffusivity": mg.LogUniform(0.03, 1)}, "steady": True}
    both, alone = (mg.calibrate(rod(cells), readings, coarse=rod(8), **options) for cells in (64, 8))
    assert both.summary["parameters"]["diffusivity"]["mean"] == pytest.approx(0.16, rel=0.002)
    assert alone.summary["parameters"]["diffusivity"]["mean"] < 0.156


def test_a_model_without_a_steady_state_is_refused():
    drifting = mg.TorchModel(
        lambda state, parameters, start, stop: 0 * state + parameters["a"] * np.sin(stop), mg.Grid((0, 1), 2)
    )
    with pytest.raises(mg.DivergenceError, match="no steady state"):
        mg.calibrate(
            drifting, mg.Observations([1], [1.0], [0.5], std=0.01), parameters={"a": mg.Normal(1, 0.1)}, steady=True
        )


@pytest.mark.parametrize("offset, dtype", [(0, torch.float64), (300, torch.float32)])
def test_a_slow_drift_is_not_taken_for_a_steady_state(offset, dtype):
    def advance(state, parameters, start, stop):
        target = offset + parameters["q"]
        return target + (state - target) * torch.exp(-(stop - start) / torch.tensor([0.2, 1e4, 1e4]))

    readings = mg.Observations([0], [[offset + 2.0] * 2], [0, 1], std=0.02)
    options = {"parameters": {"q": mg.Normal(1, 1)}, "initial": offset, "dtype": dtype}
    found = mg.calibrate(mg.TorchModel(advance, mg.Grid((0, 1), 2)), readings, steady=True, **options).summary
    assert found["chi_square"] < 1 and found["parameters"]["q"]["mean"] == pytest.approx(2, abs=0.01)


def test_a_steady_table_needs_no_time(tmp_path):
    (tmp_path / "probes.csv").write_text("x,y,u,v\n0.5,0.25,1,2\n0.5,0.75,3,4\n")
    readings = mg.read_observations(tmp_path / "probes.csv", std=0.1, time_column=False)
    assert readings.times.tolist() == [0] and readings.values.tolist() == [[1, 2, 3, 4]]


def test_a_varying_diffusivity_conserves_its_flux():
    model = mg.StencilModel(mg.diffusion("k", left=mg.Fixed(0), right=mg.Fixed(1)), mg.Grid((0, 1), 20), 2e-4)
    x = torch.linspace(0, 1, 21, dtype=torch.float64)
    assert_close(model.advance(x[None], {"k": 1 + 3 * x[None]}, 0, 1.5)[0], (1 + 3 * x).log() / np.log(4), 3e-4)


def test_the_first_state_is_found_from_later_readings():
    def waves(cells):
        return mg.StencilModel(mg.advection(1.0), mg.Grid((0, 1), cells, periodic=True), 0.5 / cells)

    def first(x):
        return np.sin(2 * np.pi * x) + 0.5 * np.cos(4 * np.pi * x)

    times, places = np.arange(1, 21) / 20, np.array([0.2, 0.7])
    readings = mg.Observations(times, first(places - times[:, None]), places, std=0.02)
    found = mg.calibrate(waves(200), readings, coarse=waves(25), initial_std=1, initial_length=0.12).dataset
    assert abs(found["initial_ensemble_mean"] - first(found["x_coarse"])).max() < 0.02
    assert found["initial_ensemble_spread"].max() < 0.02


def channel(backend):
    sides = {"left": mg.Inflow("inlet"), "right": mg.Outflow(), "bottom": mg.Wall(), "top": mg.Wall()}
    grid = mg.StaggeredGrid([(0, 2), (0, 1)], [16, 8], boundaries=sides)
    forces = [mg.BodyForce("force", along="y")]
    return mg.NavierStokes(grid, 0.01, viscosity=0.01, eddy_viscosity="eddy", forces=forces, backend=backend)


def test_a_flow_s_fields_act_alike_on_both_paths_and_as_numbers_when_uniform():
    numbers = {"inlet": 1.0, "eddy": 0.02, "force": 0.3}

    def advanced(backend, scatter):
        model, noise = channel(backend), 1 + (0 if scatter is None else scatter * randn(2, 128))
        fields = {name: torch.full((2, 1), value).double() * noise for name, value in numbers.items()}
        return model.advance(model.prepared(torch.zeros(2, model.grid.size).double(), fields, 0), fields, 0, 0.2)

    assert_close(advanced("fused", 0.2), advanced("torch", 0.2))
    assert_close(advanced("fused", 0.0), advanced("torch", None))
    assert (advanced("fused", 0.2) - advanced("fused", 0.0)).abs().max() > 0.05


def test_an_eddy_viscosity_gives_the_exact_couette_profile():
    grid = mg.StaggeredGrid([(0, 1), (0, 1)], [4, 24], boundaries={"bottom": mg.Wall(), "top": mg.Wall((1.0, 0))})
    y = torch.tensor(grid.sites.points[:, 1])
    model = mg.NavierStokes(grid, 2e-4, viscosity=0.5, eddy_viscosity="eddy")
    state = model.advance(torch.zeros(1, grid.size).double(), {"eddy": y[None]}, 0, 1.5)
    assert_close(grid.fields(state[0])["u"][0], (1 + 2 * y[:24]).log() / np.log(3), 0.005)


def test_an_inlet_profile_is_found():
    def model(cells):
        sides = {"left": mg.Inflow("inlet"), "right": mg.Outflow(), "bottom": mg.SlipWall(), "top": mg.SlipWall()}
        return mg.NavierStokes(mg.StaggeredGrid([(0, 1), (0, 1)], cells, boundaries=sides), viscosity=0.01)

    probes = mg.Sensors([[0.3, y] for y in np.linspace(0.05, 0.95, 10)], variable="u")
    truth = {"inlet": lambda x, y: 1 + 0.3 * torch.cos(5 * y)}
    twin = mg.Twin(model(40), 0.0, truth=truth, sensors=probes, interval=1, end_time=1, std=0.005)
    prior = {"inlet": mg.RandomField(mg.Normal(1, 0.2), 0.25, along="y")}
    found = mg.calibrate(model(24), twin, coarse=model(12), parameters=prior, steady=True).summary["fields"]["inlet"]
    assert found["rmse"] < 0.015


def test_a_learned_correction_brings_the_coarse_grid_alone_to_the_truth():
    short = {"end_time": 12, "filter": "enkf", "calibrate.start": 6}
    stored = {"correction.file": str(ROOT / "models" / "burgers-neural" / "correction.safetensors")}
    with pytest.warns(UserWarning, match="cannot fit|edge"):
        plain = mg.calibrate("burgers", short).summary["parameters"]["amplitude"]["error"]
    corrected = mg.calibrate("burgers-neural", short | stored).summary["parameters"]["amplitude"]["error"]
    assert corrected < 0.01 < plain


def test_the_command_finds_a_field_and_leaves_a_run_s_files(tmp_path, capsys):
    out, settings = (
        tmp_path / "run",
        [each for pair in SMALL_FIELD.items() for each in ("--set", "{}={}".format(*pair))],
    )
    assert main(["calibrate", "viscosity-field", "--out", str(out), *settings]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["fields"]["eddy"]["rmse"] < 0.004 and summary["fine_runs"] <= 10
    assert {"fields.png", "fit.png", "iterations.png"} <= {path.name for path in out.rglob("*.png")}
    logged = EventAccumulator(str(out / "tensorboard")).Reload().Scalars("calibration/chi_square")
    np.testing.assert_allclose([each.value for each in logged], mg.Result.load(out).dataset["chi_square"], rtol=1e-5)
    assert main(["calibrate", "--resume", str(out)]) == 0
    assert json.loads((out / "summary.json").read_text())["fields"] == summary["fields"]
    assert main(["run", "--resume", str(out)]) != 0
    assert "mgenkf calibrate --resume" in capsys.readouterr().err
    again = {"parameters.eddy": {"prior": "samples", "file": str(out / "results.nc")}, "truth.eddy": 0.03}
    with pytest.raises(mg.InputError, match="would be replaced"):
        mg.calibrate("viscosity-field", SMALL_FIELD | again, out=out, overwrite=True)
    narrowed = mg.calibrate("viscosity-field", {**SMALL_FIELD, **again, "observations.std": 1.0}).summary["fields"][
        "eddy"
    ]
    assert narrowed["std"] == pytest.approx(summary["fields"]["eddy"]["std"], rel=0.1)


@pytest.mark.parametrize("method", ["ies", "esmda"])
def test_a_batch_of_seeds_equals_its_single_runs_in_fewer_calls(method, monkeypatch):
    fine, coarse, calls = cases.burgers(80), cases.burgers(20), []
    advance = coarse.advance
    monkeypatch.setattr(coarse, "advance", lambda *given: calls.append(1) or advance(*given))

    def calibrated(seed, phase):
        truth = cases.TRUTH | {"phase": phase}
        twin = mg.Twin(fine, 1.0, truth=truth, sensors=cases.SENSORS, interval=0.25, end_time=4, std=0.02, seed=seed)
        calls.clear()
        options = {"initial": 1.0, "parameters": cases.PRIORS, "method": method}
        return mg.calibrate(fine, twin, coarse=coarse, seed=seed, **options), len(calls)

    seeds, phases = [3, 5, 8, 13], [0.3, -0.2, 0.0, 0.5]
    batch, batch_calls = calibrated(seeds, phases)
    alone, single_calls = zip(*map(calibrated, seeds, phases), strict=True)
    for together, single in zip(batch, alone, strict=True):
        xr.testing.assert_allclose(together.dataset, single.dataset, rtol=1e-9)
        assert together.summary["ensemble_runs"] == single.summary["ensemble_runs"]
    assert batch_calls < 0.5 * sum(single_calls)
    with pytest.raises(mg.InputError, match="several seeds"):
        mg.calibrate(
            fine, mg.Twin(coarse, 1.0, truth=cases.TRUTH, sensors=[1], interval=1, end_time=1, std=1, seed=seeds)
        )


@pytest.mark.filterwarnings("ignore:.*did not settle", "ignore:calibrate.iterations has no effect")
def test_a_sweep_of_calibrations_equals_them_alone(tmp_path):
    keys = SMALL_FIELD | {"truth.eddy": "prior", "initial.develop": {"time": 0.2, "std": 0.1, "length": 1.0}}
    # Steps that the model chose would shorten for the whole batch.
    keys |= {"grid.dt": 0.05}
    over = {"calibrate.iterations": [2, 3]}
    data = mg.sweep("viscosity-field", over, seeds=2, overrides=keys, calibrate=True, out=tmp_path)
    alone = mg.calibrate("viscosity-field", keys | {"seed": 1, "calibrate.iterations": 3}).summary
    assert data["fields.eddy.rmse"][1, 1] == pytest.approx(alone["fields"]["eddy"]["rmse"], rel=1e-6)
    assert data["ensemble_runs"][1, 1] == alone["ensemble_runs"] and not list(tmp_path.rglob("*.safetensors"))
    with pytest.raises(mg.InputError, match="not empty"):
        mg.sweep("viscosity-field", over, seeds=2, overrides=keys, out=tmp_path)


def test_the_reference_shows_the_arguments_that_calibrate_passes_on():
    shown = runpy.run_path(ROOT / "docs" / "write_reference.py")["entry"]("calibrate", mg.calibrate).split("```")[1]
    passed = {*inspect.signature(of_models).parameters, *inspect.signature(of_functions).parameters} - {"settings"}
    assert [name for name in (*passed, "fine_runs", "resume") if f"{name}:" not in shown] == []


def test_the_summary_has_a_run_s_keys():
    short = {"end_time": 6, "outer.start": 5, "members": 10}
    ran = mg.run("burgers", short | {"filter": "fine-enkf", "inner.method": "none"}).summary
    calibrated = mg.calibrate("burgers", short).summary
    assert set(ran) - set(calibrated) <= {"warning"}
    assert set(ran["parameters"]["amplitude"]) <= set(calibrated["parameters"]["amplitude"])


FUNCTIONS = """
import os, pathlib, signal

def fine(parameters):
    flag = pathlib.Path(__file__).with_name("stop")
    if flag.exists() and flag.read_text() == "xx":
        flag.unlink()
        os.kill(os.getpid(), signal.SIGTERM)
    elif flag.exists():
        flag.write_text(flag.read_text() + "x")
    return [parameters["a"] ** 2, parameters["a"] ** 3]

def coarse(parameters):
    return [1.1 * parameters["a"] ** 2, parameters["a"] ** 3 - 1]
"""


@pytest.fixture
def own_functions(tmp_path):
    (tmp_path / "own.py").write_text(FUNCTIONS)
    (tmp_path / "stop").touch()
    experiment = {
        "fine": {"function": "own.py:fine"},
        "coarse": {"function": "own.py:coarse"},
        "parameters": {"a": {"prior": "uniform", "lower": 1, "upper": 5}},
        "observations": {"values": [4, 8], "std": 0.05},
        "output": {"figures": False},
    }
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(experiment))
    return tmp_path / "own.yaml"


def test_a_stopped_sweep_of_calibrations_goes_on_from_its_checkpoints(own_functions, tmp_path, capsys):
    out = tmp_path / "sweep"
    assert main(["sweep", str(own_functions), "--calibrate", "--seeds", "2", "--out", str(out)]) == 128 + signal.SIGTERM
    assert "sweep --resume" in capsys.readouterr().err and list(out.glob("runs/*/checkpoint.safetensors"))
    assert main(["sweep", "--resume", str(out)]) == 0
    alone = [mg.calibrate(own_functions, {"seed": seed}).summary["parameters"]["a"]["mean"] for seed in (0, 1)]
    assert xr.load_dataset(out / "sweep.nc")["parameters.a.mean"].values.tolist() == alone


def test_functions_in_a_file_are_stopped_by_a_signal_and_resumed(own_functions, tmp_path):
    command = [sys.executable, "-m", "mgenkf_torch", "calibrate", tmp_path / "own.yaml", "--out", tmp_path / "run"]
    stopped = subprocess.run(command, capture_output=True, text=True)
    assert stopped.returncode == 128 + signal.SIGTERM and "calibrate --resume" in stopped.stderr
    resumed = mg.calibrate(out=tmp_path / "run", resume=True).summary
    assert resumed["parameters"] == mg.calibrate(tmp_path / "own.yaml").summary["parameters"]
    assert resumed["parameters"]["a"]["mean"] == pytest.approx(2, abs=0.002)


@pytest.mark.parametrize("method", ["ies", "esmda"])
@pytest.mark.parametrize("stage", ["stopped", "finished"])
def test_a_released_calibration_opens_and_resumes(method, stage, tmp_path):
    stored = ROOT / "tests" / "fixtures" / "version-1" / "calibration"
    released = mg.Result.load(stored / f"{method}-finished")
    resumed = mg.calibrate(out=shutil.copytree(stored / f"{method}-{stage}", tmp_path / "run"), resume=True)
    then, now = (each.summary["parameters"]["amplitude"] for each in (released, resumed))
    assert now["mean"] == pytest.approx(then["mean"], abs=0.1 * then["std"])
    assert now["std"] == pytest.approx(then["std"], rel=0.05)
    added = {"volume_coarse", "volume_fine", "posterior_members", "posterior_tables", "prior_members", "prior_tables"}
    assert set(resumed.dataset) ^ set(released.dataset) == added | {"fine_spread", "fine_grid_error"}
    assert released.dataset["parameter_samples"].notnull().all()
    fresh = mg.calibrate(stored / f"{method}-finished" / "config.yaml")
    assert (abs(resumed.dataset - fresh.dataset)["fine_state"] <= 0.3 * fresh.dataset["fine_spread"] + 1e-9).all()
    assert resumed.summary["fine_runs"] <= max(each.summary["fine_runs"] for each in (released, fresh)) + 1
    assert (resumed.summary["skill"]["left_alone"], resumed.summary["skill"]["verdict"]) == ("coarse", "better")
    assert resumed.dataset["chi_square"][0] == released.dataset["chi_square"][0]


def test_the_shock_s_viscosity_from_outside_data(outside_data):
    error, summary = shock(outside_data / "burgers-shock" / "burgers_shock.mat", 100, (768, 128))
    assert abs(error) < 4 and summary["fine_runs"] <= 10


def test_ghia_s_reynolds_number_improves_on_the_coarse_grid_s(outside_data):
    path = outside_data / "cavity" / "ghia_et_al_1982_lid_driven_cavity.dat"
    with pytest.warns(UserWarning, match="cannot fit"):
        both, alone = (cavity(path, 100, cells, members=8)[0] for cells in ((48, 16), (16,)))
    assert abs(both) < 0.5 * abs(alone)

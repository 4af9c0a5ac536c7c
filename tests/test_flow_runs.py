"""Filters, corrections and commands on flows."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, assert_close, randn
from PIL import Image
from pretend_device import DEVICE, pretend_device
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.report.flow_figures import energy_spectrum

SMALL = {
    "kolmogorov": {
        "grid.fine_cells": 64,
        "grid.coarse_cells": 32,
        "twin.cells": 64,
        "equation.viscosity": 0.01,
        "initial.develop.time": 3,
        "members": 16,
        "end_time": 4,
        "output.average_from": None,
    },
    "cylinder-wake": {
        "grid.domain": [[-3, 10], [-3, 3]],
        "grid.fine_dx": 0.125,
        "twin.dx": 0.1,
        "twin.dt": 0.05,
        "members": 24,
        "end_time": 15,
        "output.average_from": None,
    },
    "cavity": {"grid.fine_cells": 48, "grid.coarse_cells": 16, "twin.cells": 64, "end_time": 10},
}
SMALL = {name: overrides | {"output.figures": False} for name, overrides in SMALL.items()}
BRIEF_WAKE = SMALL["cylinder-wake"] | {"initial.spin_up": 1, "twin.spin_up": 1, "members": 6, "end_time": 1}


def test_turbulence_is_tracked_and_drawn(tmp_path):
    result = mg.run("kolmogorov", SMALL["kolmogorov"] | {"output.figures": True}, out=tmp_path)
    free = mg.run("kolmogorov", SMALL["kolmogorov"] | {"outer.every": 1000, "inner.method": "none"})
    assert result.summary["relative_rmse"]["fine"] < 0.08 < 0.3 < free.summary["relative_rmse"]["fine"]
    assert 0.05 < result.summary["correction"]["gamma"]["mean"] < 0.2
    assert result.dataset.fine_state.sel(variable="v").shape == (20, 64, 64)
    with Image.open(tmp_path / "figures" / "vorticity.gif") as animation:
        assert animation.n_frames == 20
    assert {"state.png", "spectra.png", "correction.png"} <= {path.name for path in (tmp_path / "figures").iterdir()}
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["images"]
    assert set(tags) == {
        f"vorticity/{name}" for name in ("true_state", "fine_state", "ensemble_mean", "ensemble_spread")
    }
    last = result.dataset.fine_state[-1:]
    wavenumbers, energy = energy_spectrum(last, periodic=True)
    assert wavenumbers[0] == pytest.approx(1) and energy.sum() == pytest.approx(
        float(last.var(["x_fine", "y_fine"]).sum()) / 2, rel=1e-3
    )


@pytest.mark.parametrize(("preset", "tolerance"), [("cylinder-wake", 0.15), ("cavity", 0.15)])
def test_the_presets_find_their_parameters(preset, tolerance):
    summary = mg.run(preset, SMALL[preset]).summary
    for estimate in summary["parameters"].values():
        assert estimate["mean"] == pytest.approx(estimate["truth"], rel=tolerance)
    assert summary["rmse"]["fine"] < 0.03


def test_the_fine_ensemble_is_a_sound_baseline():
    overrides = SMALL["kolmogorov"] | {"filter": "fine-enkf", "inner.method": "none", "members": 32}
    assert mg.run("kolmogorov", overrides).summary["relative_rmse"]["coarse"] < 0.08


def wake_pair(**options):
    sides = {"left": mg.Inflow("speed"), "right": mg.Outflow(), "bottom": mg.Wall(), "top": mg.SlipWall()}
    coarse = mg.StaggeredGrid(
        [(0, 4), (0, 2)], (16, 8), boundaries=sides, obstacles=[mg.Circle((1, 1), 0.9)], **options
    )
    return [mg.NavierStokes(grid, 0.2 * grid.dx, viscosity=0.05) for grid in (coarse.with_cells((32, 16)), coarse)]


def wake_options(**more):
    inflation = mg.Inflation(additive=0.01, additive_length=0.4)
    noise = {"initial_std": 0.05, "initial_length": 0.5, "inflation": inflation, "localisation": mg.Localisation(0.8)}
    return {"parameters": {"speed": mg.Parameter(0.8, 0.1)}, "members": 12, "analysis": mg.DEnKF()} | noise | more


def test_every_analysis_leaves_admissible_states_centred_on_the_fine_run():
    fine, coarse = wake_pair()
    twin = mg.Twin(
        fine, (1, 0), truth={"speed": 1.0}, sensors=[[2, 1], [1, 1.6], [0.2, 1]], interval=0.2, std=0.01, end_time=1
    )
    estimator = mg.MGEnKF(fine, coarse, (1, 0), **wake_options())
    for cycle in estimator.assimilating(twin):
        for grid, state in ((fine.grid, cycle.fine), (coarse.grid, cycle.ensemble)):
            assert grid.divergence(state).abs().max() < 1e-11 and state[:, grid.faces.closed].abs().max() < 1e-14
        assert_close(cycle.ensemble.mean(0), estimator.transfer.restrict(cycle.fine)[0])


def test_force_and_pressure_sensors_find_the_inflow():
    fine, coarse = wake_pair(loads=True)
    sensors = mg.Sensors([[1, 1], [0.55, 1]], variable=["force_x", "p"])
    twin = mg.Twin(fine, (1, 0), truth={"speed": 1.0}, sensors=sensors, interval=0.2, std=0.02, end_time=8, spin_up=3)
    options = wake_options(spin_up=3, inflation=mg.Inflation(), localisation=None)
    result = mg.assimilate(mg.MGEnKF(fine, coarse, (1, 0), **options), twin)
    assert result.summary["parameters"]["speed"]["mean"] == pytest.approx(1, abs=0.01)
    drag = result.dataset.sel(force="force_x").isel(cycle_time=-1)
    assert float(drag.force_fine) == pytest.approx(float(drag.force_true), rel=0.02)


def test_a_flow_cycle_keeps_every_tensor_on_its_device():
    fine, coarse = wake_pair(loads=True)
    correction = mg.Neural(coarse, 0.1, base=mg.FlowTerms(coarse), kernel=3)
    with pretend_device():
        estimator = mg.MGEnKF(fine, coarse, (1, 0), correction=correction, **wake_options(device=DEVICE, seed=[0, 1]))
        *_, cycle = estimator.assimilating(mg.Observations([0.1], randn(1, 2), [[2, 1], [3, 1]], std=0.1))
    assert cycle.fine.device == DEVICE and cycle.ensemble.shape == (2, 12, coarse.grid.size)


def test_a_three_dimensional_twin_gains():
    box = {"grid.domain": [[0, 2 * np.pi]] * 3, "grid.fine_cells": 24, "grid.coarse_cells": 12, "twin.cells": 24}
    physics = {"equation.forces.0.wavenumber": 1, "equation.viscosity": 0.05, "initial.length": 1, "twin.random": 150}
    overrides = SMALL["kolmogorov"] | box | physics | {"outer.localisation": 2}
    steered, free = (mg.run("kolmogorov", overrides | {"outer.start": start}).summary for start in (0, 4))
    assert steered["rmse"]["fine"] < 0.4 * free["rmse"]["fine"]


@pytest.mark.parametrize("preset", ["kolmogorov", "cylinder-wake"])
@pytest.mark.filterwarnings("ignore:the filter has diverged", "ignore:.*error bars")
def test_a_flow_resumes_identically_and_forecasts(preset, tmp_path):
    overrides = (SMALL[preset] if preset == "kolmogorov" else BRIEF_WAKE) | {"end_time": 3}
    mg.run(preset, overrides | {"end_time": 1}, out=tmp_path)
    resumed = mg.resume(tmp_path, {"end_time": 3}).dataset
    assert resumed.isel(time=-1).identical(mg.run(preset, overrides).dataset.isel(time=-1))
    ahead = mg.forecast(tmp_path, 4, overrides={"output.figures": True}, out=tmp_path / "forecast").dataset
    assert float(ahead.time[-1]) == 4 and np.isfinite(ahead.fine_state).all()


def test_a_batch_of_flows_equals_single_runs(tmp_path):
    overrides = SMALL["kolmogorov"] | {"end_time": 1, "dtype": "float64", "output.tensorboard": False}
    swept = mg.sweep("kolmogorov", out=tmp_path, seeds=2, overrides=overrides, batch=2)
    alone = [mg.run("kolmogorov", overrides | {"seed": seed}).summary["rmse"]["fine"] for seed in (0, 1)]
    assert_close(swept["rmse.fine"].values, np.array(alone), 1e-6)


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_a_table_of_probes_is_read_and_held_out_by_name(tmp_path):
    places = {"near": (2, 0.5), "far": (5, -0.5), "spare": (3, 1)}
    rows = [(time / 4, name, *place, 0.9, 0.1) for time in range(5) for name, place in places.items()]
    pd.DataFrame(rows, columns=["time", "sensor", "x", "y", "u", "v"]).to_csv(tmp_path / "probes.csv", index=False)
    overrides = {key: value for key, value in BRIEF_WAKE.items() if not key.startswith("twin")}
    overrides |= {"data": tmp_path / "probes.csv", "observations.held_out": ["spare"], "output.average_from": 0}
    result = mg.run(ROOT / "experiments" / "nek_wake.yaml", overrides)
    assert {name: score["readings"] for name, score in result.summary["held_out"].items()} == {
        "spare.u": 5,
        "spare.v": 5,
    }
    assert result.dataset.sizes["sensor"] == 4
    (tmp_path / "probes.csv").write_text("time,sensor,x,y,pressure\n1,near,2,0,0.1\n1,spare,3,0,0.2\n")
    with pytest.raises(mg.InputError, match="call its columns u, v"):
        mg.run(ROOT / "experiments" / "nek_wake.yaml", overrides)


def test_the_nek_wake_from_eight_probes(outside_data, tmp_path):
    from nek_wake import EXPERIMENT, Wake

    wake = Wake(outside_data / "nek-wake" / "nek.npz")
    wake.write_table(tmp_path / "probes.csv", seed=7, duration=20)
    result = mg.run(EXPERIMENT, {"data": tmp_path / "probes.csv"})
    assert wake.error(result.dataset, 7) < 0.03
    assert result.summary["parameters"]["viscosity"]["mean"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("suffix", [".png", ".npy"])
@pytest.mark.filterwarnings("ignore:.*error bars")
def test_a_mask_file_and_a_measured_inflow(suffix, tmp_path):
    solid = np.zeros((26, 12), bool)
    solid[4:7, 7:9] = True
    np.save(tmp_path / "body.npy", solid)
    Image.fromarray(~solid.T[::-1]).save(tmp_path / "body.png")
    (tmp_path / "inflow.csv").write_text("time,speed\n-2,0.5\n2,0.9\n")
    overrides = BRIEF_WAKE | {
        "obstacles": [{"type": "mask", "file": tmp_path / f"body{suffix}"}],
        "boundaries.left.speed": {"type": "series", "file": tmp_path / "inflow.csv", "column": "speed"},
        "twin.variables": ["u", "p", "force_y"],
    }
    last = mg.run("cylinder-wake", overrides).dataset.isel(time=-1)
    assert np.array_equal(last.solid, solid.repeat(4, 0).repeat(4, 1)) and last.sizes["sensor"] == 17
    assert float(last.true_state.sel(variable="u")[0].mean()) == pytest.approx(0.8, abs=1e-3)


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_a_net_trained_in_the_run_beats_the_terms_alone():
    overrides = SMALL["kolmogorov"] | {"inner.method": "gradient", "members": 8, "end_time": 2}
    terms, net = (
        float(mg.run("kolmogorov", overrides | {"correction.neural": neural}).dataset.inner_mismatch[0])
        for neural in (None, {"kernel": 3, "depth": 1})
    )
    assert net < 0.9 * terms


def test_a_trained_net_is_stored_and_used(tmp_path):
    keys = {key: value for key, value in SMALL["kolmogorov"].items() if key.startswith(("grid", "equation", "initial"))}
    keys |= {
        "correction.neural": {"kernel": 3, "depth": 1},
        "train": {"runs": 4, "cycles": 8, "horizon": 1, "epochs": 2},
    }
    assert (
        main(
            [
                "train",
                "kolmogorov",
                f"--out={tmp_path}",
                *(f"--set={key}={json.dumps(value)}" for key, value in keys.items()),
            ]
        )
        == 0
    )
    stored = {"correction.file": tmp_path / "correction.safetensors", "inner.method": "none", "end_time": 1}
    result = mg.run("kolmogorov", SMALL["kolmogorov"] | stored)
    assert result.summary["correction"]["gamma"]["mean"] > 0.05 and np.abs(result.dataset.neural_increment).max() > 0
    with pytest.raises(mg.InputError, match="grid cells"):
        mg.run("kolmogorov", SMALL["kolmogorov"] | stored | {"grid.coarse_cells": 16})


def test_snapshots_at_the_cells_centres_train_a_flow():
    coarse = mg.StaggeredGrid([(0, 2 * np.pi)] * 2, 16)
    fine = coarse.with_cells((48, 48))
    state = fine.state(lambda x, y: (torch.sin(2 * y), x.cos()))
    data = mg.FineRunData(range(8), fine.centred(state).expand(8, -1, -1, -1), coarse, horizon=2)
    assert_close(data.states[0, 3], mg.Transfer(fine, coarse).restrict(state), 1e-4)


def test_a_twins_truth_on_a_finer_grid_or_with_other_physics():
    quiet = {"end_time": 3, "members": 4, "outer.start": 3, "inner.method": "none", "parameters.amplitude.mean": 0.2}
    same, finer, other = (
        float(mg.run("burgers", quiet | {"twin.spin_up": 0} | twin).dataset.rmse_fine[-2])
        for twin in ({}, {"twin.dx": 1 / 128}, {"twin.equation": {"viscosity": 0.01}})
    )
    assert same < 1e-12 and 1e-5 < finer < other


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"twin.positions": [[0.1, 0.2]]}, "inside the obstacle .* move it"),
        ({"boundaries.right": {"type": "wall"}}, "no way out; make a side"),
        ({"obstacles.0.diameter": 0.3}, "spacing 0.25 cannot see the obstacle .* refine"),
        ({"grid.fine_dx": 2**-13}, "GB .* coarsen"),
        ({"boundaries.top": None}, "top none"),
        ({"boundaries.right": {"type": "outlet"}}, "choose from wall, slip, inflow, outflow"),
        ({"equation.viscocity": 1}, "did you mean 'viscosity'"),
        ({"twin.equation": {"name": "spectral-flow"}}, "no boundaries"),
        ({"twin.equation": {"name": "burgers"}}, "another kind of grid"),
        ({"twin.variables": ["w"]}, "variable that the grid lacks"),
        ({"outer.upper": 1.1}, "clipping would break"),
        ({"grid.cfl": 3}, "time step .* is unstable"),
        ({"obstacles": [{"type": "mask", "file": "absent.png"}]}, "cannot read the mask"),
    ],
)
def test_a_bad_flow_is_refused_before_anything_is_written(overrides, message, tmp_path):
    with pytest.raises(mg.InputError, match=message):
        mg.run("cylinder-wake", BRIEF_WAKE | overrides, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_large_fine_model_keeps_torchs_threads_beside_a_small_ensemble():
    seen = set()

    def model(cells):
        return mg.TorchModel(lambda s, *_: (seen.add(torch.get_num_threads()), s)[1], mg.Grid([(0, 1)] * 2, cells))

    torch.set_num_threads(2)
    try:
        mg.assimilate(mg.MGEnKF(model(256), model(8), 0.0, members=4), mg.Observations([1], [0], [[0.5, 0.5]], std=1))
    finally:
        torch.set_num_threads(1)
    assert seen == {2}

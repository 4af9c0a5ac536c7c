"""OpenFOAM's tutorials beyond incompressible flow, on coarse meshes and over a few steps."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from test_openfoam import QUIET, edit, first, foam

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.loading import load_config
from mgenkf_torch.config.schema import TwinConfig
from mgenkf_torch.config.sources import placed_sensors
from mgenkf_torch.external.foam.case import Case
from mgenkf_torch.external.foam.dictionary import FoamFile
from mgenkf_torch.external.foam.fields import read_values
from mgenkf_torch.external.foam.mesh import read_mesh
from mgenkf_torch.external.foam.unknowns import unknowns_of

TUTORIALS = Path("/usr/share/doc/openfoam-examples/examples")
DAM, TUBE = (
    TUTORIALS / "multiphase/interFoam/laminar/damBreak/damBreak",
    TUTORIALS / "compressible/rhoCentralFoam/shockTube",
)
ROOM, JUNCTION = (
    TUTORIALS / "heatTransfer/buoyantPimpleFoam/hotRoom",
    TUTORIALS / "incompressible/pimpleFoam/RAS/TJunction",
)
FLAME = TUTORIALS / "combustion/reactingFoam/laminar/counterFlowFlame2D"
SET, PREPARE = "system/setFieldsDict", ["blockMesh", "setFields"]

pytestmark = [
    pytest.mark.skipif(not (shutil.which("icoFoam") and DAM.is_dir()), reason="OpenFOAM's tutorials are not installed"),
    pytest.mark.filterwarnings("ignore:.*error bars"),
]


def members(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None, None]


def kept(model, time, name):
    return [FoamFile.read(path) for path in model._results.folder.glob(f"{time}_*/restart/{name}")]


@pytest.mark.parametrize("coarsen", [1, 3])
def test_the_height_of_a_column_gives_the_first_state_and_noise_is_kept(coarsen):
    model = mg.OpenFOAM(DAM, {"height": f"{SET}/regions/boxToCell/box/max/y"}, prepare=PREPARE, coarsen=coarsen)
    (x, y), noisy = model.grid.centres.T, first(model).repeat(2, 1, 1)
    noisy[:, 0] += 0.25
    for state, height in zip(model.prepared(noisy, {"height": members(0.2, 0.4)}, 0), (0.2, 0.4), strict=True):
        assert np.array_equal(state[2], (x < 0.1461) & (y < height)) and (state[0] == 0.25).all()


def test_both_meshes_of_a_filter_start_from_their_own_column():
    fine, coarse = (mg.OpenFOAM(DAM, {"height": f"{SET}/regions/4"}, prepare=PREPARE, coarsen=each) for each in (2, 3))
    estimator = mg.MGEnKF(fine, coarse, parameters={"height": mg.Parameter(0.2, 0.03)}, members=2)
    x, y = coarse.grid.centres.T
    for state, height in zip(estimator.ensemble, estimator.parameters["height"].tolist(), strict=True):
        assert np.array_equal(state[2], (x < 0.1461) & (y < height))
    x, y = fine.grid.centres.T
    assert np.array_equal(estimator.fine[2], (x < 0.1461) & (y < 0.2))


def test_a_calibration_from_python_starts_from_the_case_and_finds_its_driver():
    model = mg.OpenFOAM(TUBE, {"driver": f"{SET}/defaultFieldValues/p"}, prepare=PREPARE, coarsen=5)
    # The rarefaction has not come so far.
    readings = mg.Observations([1e-4], [[1.5e5]], mg.Sensors([-4.0], variable="p"), std=100)
    found = mg.calibrate(model, readings, parameters={"driver": mg.Normal(1e5, 2e4)}, members=3, iterations=1).summary
    assert found["parameters"]["driver"]["mean"] == pytest.approx(1.5e5, abs=300)


def test_a_patch_that_is_prepared_follows_its_parameters_at_every_start():
    entries = {"hot": f"{SET}/regions/T", "floor": "0/T/boundaryField/floor/value"}
    model = mg.OpenFOAM(ROOM, entries, prepare=PREPARE, coarsen=4)
    state = first(model)
    for start, hot, floor in ((0, 500, 290), (8, 700, 310), (0, 400, 295)):
        state = model.advance(state if start else first(model), {"hot": hot, "floor": floor}, start, start + 8)
        (file,) = kept(model, start + 8, "T")
        assert (
            read_values(file, 25, ("boundaryField", "floor", "value"))[:, 0].tolist()
            == [floor] * 12 + [hot] + [floor] * 12
        )


@pytest.mark.parametrize(
    ("entry", "prepare", "message"),
    [
        ("system/blockMeshDict/scale", PREPARE, "would change the mesh"),
        ("size/length", PREPARE, "changes the mesh"),
        (f"{SET}/regions/p", ["blockMesh"], "list setFields under prepare"),
        (f"{SET}/regions/box/max", PREPARE, "leads to 3 numbers"),
        (f"{SET}/regions/bx/max/x", PREPARE, "did you mean 'box'"),
    ],
)
def test_a_value_that_cannot_be_prepared_is_refused(tmp_path, entry, prepare, message):
    case = shutil.copytree(TUBE, tmp_path / "tube")
    if entry.startswith("size"):
        (case / "size").write_text("length 1;")
        edit(case / "system/blockMeshDict", (r"scale\s+1;", '#include "../size"\nscale $length;'))
    with pytest.raises(mg.InputError, match=message):
        mg.OpenFOAM(case, {"x": entry}, prepare=prepare)


def test_a_closed_room_in_pieces_stays_with_the_solver_left_alone(tmp_path):
    case = shutil.copytree(ROOM, tmp_path / "room")
    edit(case / "system/blockMeshDict", ("20 10 20", "5 3 5"))
    edit(case / "system/controlDict", ("2000", "80"), (r"Interval\s+100", "Interval 40"), ("ascii", "binary"))
    model = mg.OpenFOAM(case, prepare=PREPARE)
    state = first(model)
    for start in range(0, 80, 20):
        state = model.advance(state, {}, start, start + 20) * (1 + 1e-14)
    (case / "0.orig").rename(case / "0")
    for command in (*PREPARE, "buoyantPimpleFoam"):
        foam(case, command)
    v, temperature, pressure = (
        read_values(FoamFile.read(case / "80" / name), 75)[:, -(name == "U") * 2] for name in "UTp"
    )
    assert np.abs(state[0, 1].numpy() - v).max() < 1e-3 * np.abs(v).max()
    assert np.abs(state[0, 3].numpy() - temperature).max() < 0.02 * (temperature.mean() - 300)
    assert np.abs(state[0, 6].numpy() - pressure).max() < 0.02 * (pressure.mean() - 1e5)


def test_a_change_of_velocity_enters_a_mass_flux_by_the_density(tmp_path):
    (spy := tmp_path / "spy").write_text(
        f"#!/bin/sh\nrm -rf {tmp_path}/seen; cp -rL . {tmp_path}/seen; exec reactingFoam\n"
    )
    spy.chmod(0o755)
    model = mg.OpenFOAM(FLAME, solver=str(spy), coarsen=4)
    state = model.advance(first(model), {}, 0, 4e-6)
    (before,), faces = kept(model, "4e-06", "phi"), read_mesh(tmp_path / "seen/constant/polyMesh").faces
    x, y = np.pi * (model.grid.centres / 0.02 + [0, 0.5]).T
    state[0, :2] += 0.01 * torch.from_numpy(np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]))
    model.advance(state, {}, 4e-6, 8e-6)
    x, y = (x[faces.owner] + x[faces.neighbour]) / 2, (y[faces.owner] + y[faces.neighbour]) / 2
    # Nitrogen at 2000 K and one bar.
    flux = 0.1685 * 0.01 * (np.sin(x) * np.cos(y) * faces.areas[:, 0] - np.cos(x) * np.sin(y) * faces.areas[:, 1])
    added = read_values(FoamFile.read(tmp_path / "seen/4e-06/phi"), len(x)) - read_values(before, len(x))
    np.testing.assert_allclose(added[:, 0], flux, atol=0.03 * flux.max())


def test_readings_may_be_closer_than_an_adjusted_step_and_a_table_keeps_its_count():
    model = mg.OpenFOAM(JUNCTION, {"inlet": "0/p/boundaryField/inlet/p0/3"}, coarsen=3)
    state = model.advance(first(model), {"inlet": 50}, 0, 0.1)
    later = model.advance(state, {"inlet": 60}, 0.1, 0.1001)
    (file,) = kept(model, "0.1001", "p")
    assert file.numbers(*(file.find("boundaryField", "inlet", "p0").tokens[at].start for at in (1, -1))).tolist()[
        -4:
    ] == [0, 10, 1, 60]
    assert 0 < (later - state)[0, 0].abs().mean() < 0.05 * state[0, 0].abs().mean()


def test_noise_that_repeats_at_each_start_is_named(tmp_path):
    case = shutil.copytree(FLAME, tmp_path / "flame")
    noisy = "turbulentInlet; referenceField uniform (0.1 0 0); fluctuationScale (0.1 0.1 0);"
    edit(case / "0/U", (r"(fuel\s+\{\s+type\s+)fixedValue;", rf"\1{noisy}"))
    model = mg.OpenFOAM(case, coarsen=10)
    state = model.advance(first(model), {}, 0, 1e-5)
    with pytest.warns(UserWarning, match="turbulentInlet draws the same random numbers"):
        model.advance(state, {}, 1e-5, 2e-5)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (DAM, {"sigma": 0.07, "nu_water": 1e-6}),
        (ROOM, {"T_region": 600}),
        (FLAME, {"fuel": 0.1, "air": -0.1, "T_fuel": 293, "T_air": 293}),
        (JUNCTION, {"p_inlet": 40, "p_outlet1": 10, "nu": 1e-5}),
        (TUTORIALS / "heatTransfer/buoyantBoussinesqPimpleFoam/hotRoom", {"T_region": 600, "nu": 1e-5}),
    ],
)
def test_the_unknowns_are_what_drives_a_case(case, expected):
    assert {each.name: each.value for each in unknowns_of(Case(case), True)} == expected


def test_init_keeps_the_size_of_a_hot_patch_and_the_step_of_a_buoyant_gas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edit(shutil.copytree(ROOM, tmp_path / "room") / "system/controlDict", ("2000", "8"))
    assert main(["init", "room"]) == 0
    config = load_config("room.yaml")
    # With ten cells across the floor, four faces of a square metre would touch the patch of one.
    assert config.coarse.coarsen == 2.2 and config.twin.variables == ["u", "v", "w", "T"]
    assert 2.2 * config.coarse.set["system/controlDict/deltaT"] == pytest.approx(2)


def test_init_and_check_on_a_shock_tube(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", str(TUBE)]) == 0
    config = load_config("shockTube.yaml", QUIET)
    assert config.twin.variables == ["u", "T", "p"] and config.parameters["p_default"].mean == 1e5
    # In Sod's problem the gas reaches 0.927 of the root of p over rho, and its temperature 0.71 to 1.14 of the first.
    assert config.observations.std == pytest.approx({"u": 2.93, "T": 1.5, "p": 900}, rel=0.1)
    idle = "--set=parameters={mu: {entry: constant/thermophysicalProperties/mixture/transport/Pr, mean: 1, std: 0.1}}"
    Path("idle.yaml").write_text(re.sub(r'(?m)^(  "|truth|parameters).*\n', "", Path("shockTube.yaml").read_text()))
    assert main(["check", "idle.yaml", idle, "--set=truth.mu=1", "--set=members=2"]) == 0
    printed = capsys.readouterr()
    assert "'mu' has no effect" in printed.err and "restart changes" not in printed.err
    # For each reading: the estimate, the model left alone, the truth, and four reruns.
    cycles = round(config.end_time / config.twin.interval)
    assert re.search(rf"\n  fine +\S+ s +{7 * cycles} ", printed.out) and "outer.reforecast" not in printed.out
    scale, by_restart, by_update = map(float, re.search(r"\n  p +(\S+) +(\S+) +(\S+)", printed.out).groups())
    assert 0 < by_update < 1e-9 * scale < by_restart < 0.01 * scale


def test_a_shock_tube_is_rerun_with_its_driver_and_resumes_from_the_better_run(tmp_path):
    experiment = {
        "fine": {"openfoam": str(TUBE), "prepare": PREPARE, "coarsen": 2},
        "coarse": {"coarsen": 4},
        "parameters": {"driver": {"entry": f"{SET}/defaultFieldValues/p", "mean": 1e5, "std": 2e4, "lower": 3e4}},
        "truth": {"driver": 1.2e5},
        "twin": {"positions": [-4, -2], "variables": ["p"], "interval": 5e-4},
        "observations": {"std": 100},
        "members": 3,
        "end_time": 1e-3,
    }
    whole = mg.run(experiment, QUIET)
    assert "only the parameters" in whole.summary["update"] and whole.summary["reruns_kept"]
    assert all(row["estimate"] < 0.05 * row["left_alone"] for row in whole.summary["skill"]["rows"])
    mg.run(experiment, QUIET | {"end_time": 5e-4}, out=tmp_path)
    resumed = mg.resume(tmp_path, {"end_time": 1e-3})
    assert np.array_equal(resumed.dataset["fine_state"][-1], whole.dataset["fine_state"][-1])
    assert resumed.summary["skill"] == whole.summary["skill"]


def test_rounding_in_a_state_does_not_reach_the_solver():
    model = mg.OpenFOAM(TUBE, prepare=PREPARE, coarsen=10)
    own = torch.from_numpy(model.initial)
    ripple = own * torch.arange(own.shape[-1]).remainder(2)
    plain, rounded, moved = model.advance(torch.stack([own + size * ripple for size in (0, 4e-16, 1e-13)]), {}, 0, 1e-4)
    assert torch.equal(plain, rounded) and not torch.equal(plain, moved)


def test_random_sensors_lie_in_both_meshes():
    fine, coarse = (mg.OpenFOAM(JUNCTION, coarsen=each).grid for each in (1, 2))
    twin = TwinConfig(interval=1, random=200)
    assert fine.in_solid(placed_sensors(twin, coarse, "twin").positions).any()
    assert not fine.in_solid(placed_sensors(twin, coarse, "twin", finer=[fine]).positions).any()

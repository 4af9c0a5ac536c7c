"""Real OpenFOAM as the model, on very small meshes."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
from helpers import ROOT

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.external.foam import mesh as foam_mesh
from mgenkf_torch.external.foam.case import environment_for
from mgenkf_torch.external.foam.dictionary import FoamFile
from mgenkf_torch.external.foam.fields import read_values
from mgenkf_torch.external.foam.mesh import read_mesh
from mgenkf_torch.external.workspace import current_workspace, working_in
from mgenkf_torch.models.openfoam import OpenFOAM

pytestmark = [
    pytest.mark.skipif(not shutil.which("icoFoam"), reason="OpenFOAM is not installed; `make openfoam` installs it"),
    pytest.mark.filterwarnings("ignore:.*error bars"),
]
NU, LID = "constant/transportProperties/nu", "0/U/boundaryField/lid/value/x"
QUIET = {"output.figures": False, "output.tensorboard": False}


def foam(case, *command):
    environment = os.environ | environment_for(command[0]) | {"PWD": str(case)}
    return subprocess.run(command, cwd=case, env=environment, check=True, capture_output=True, text=True).stdout


def edit(path, *changes):
    text = path.read_text()
    for old, new in changes:
        text, count = re.subn(old, new, text)
        assert count
    path.write_text(text)


def contents(case):
    return {path: path.is_file() and path.read_bytes() for path in case.rglob("*")}


@pytest.fixture
def steady(tmp_path):
    case = shutil.copytree(ROOT / "experiments/openfoam/cavity", tmp_path / "steady")
    edit(case / "system/blockMeshDict", ("96 96", "12 12"))
    edit(case / "constant/transportProperties", ("0.001", "0.01"))
    return case


@pytest.fixture
def transient(steady):
    """The same cavity from rest, with a scheme that keeps two old time levels."""
    for name in ("fvSchemes", "fvSolution", "controlDict"):
        shutil.copy(ROOT / "experiments/openfoam/cylinder/system" / name, steady / "system")
    edit(steady / "system/fvSolution", ("PISO {", "PISO { pRefCell 0; pRefValue 0;"), ("1e-6", "1e-12"), ("0.05", "0"))
    edit(steady / "system/controlDict", ("endTime 60", "endTime 0.6"), ("Interval 10", "Interval 0.6"))
    return steady


def velocity(case, time):
    return read_values(FoamFile.read(case / time / "U"), 144).T[:2]


def first(model):
    return torch.from_numpy(model.initial)[None]


@pytest.mark.parametrize("form", ["ascii", "binary", "ascii; writeCompression on"])
def test_the_mesh_and_the_fields_are_read_as_openfoam_has_them(tmp_path, form):
    case = shutil.copytree(ROOT / "experiments/openfoam/cylinder", tmp_path / "case")
    edit(case / "system/blockMeshDict", (r"\(\d+ \d+ 1\) simple", "(3 3 1) simple"))
    edit(case / "system/controlDict", ("binary", f"{form}; writePrecision 15"))
    foam(case, "blockMesh")
    foam(case, "postProcess", "-funcs", "(writeCellCentres writeCellVolumes)")
    mesh = read_mesh(case / "constant/polyMesh")
    np.testing.assert_allclose(mesh.centres, read_values(FoamFile.read(case / "0/C"), 108), atol=1e-11)
    np.testing.assert_allclose(mesh.volumes, read_values(FoamFile.read(case / "0/V"), 108)[:, 0], rtol=1e-11)
    assert (mesh.boxes[mesh.patch_cells["inlet"], 0, 0] == -5).all() and len(mesh.patch_cells["inlet"]) == 9


def test_a_run_in_pieces_equals_the_solver_left_alone_and_the_case_is_unchanged(transient):
    before = contents(transient)
    model, parameters = OpenFOAM(transient, {"nu": NU, "lid": LID}), {"nu": 0.02, "lid": 0.5}
    state = first(model)
    for start in (0.0, 0.2, 0.4):
        state = model.advance(state, parameters, start, start + 0.2)
    assert contents(transient) == before and model.grid.names == ["u", "v", "p"]
    edit(transient / "constant/transportProperties", ("0.01", "0.02"))
    edit(transient / "0/U", (r"\(1 0 0\)", "(0.5 0 0)"))
    foam(transient, "blockMesh")
    foam(transient, "icoFoam")
    np.testing.assert_allclose(state[0, :2], velocity(transient, "0.6"), atol=1e-10)


@pytest.mark.parametrize("most_factored", [10**6, 0])
def test_an_update_reaches_the_flux_and_the_old_time_levels(transient, tmp_path, monkeypatch, most_factored):
    monkeypatch.setitem(foam_mesh._MOST_FACTORED, True, most_factored)
    (spy := tmp_path / "spy").write_text(f"#!/bin/sh\nrm -rf {tmp_path}/seen; cp -rL . {tmp_path}/seen; exec icoFoam\n")
    spy.chmod(0o755)
    model = OpenFOAM(transient, solver=str(spy))
    with working_in(None):
        state = model.advance(first(model), {}, 0, 0.2)
        (restart,) = current_workspace().folder.glob("finished/*/*/restart")
        # A vortex, which has no divergence, and a part that has.
        x, y = np.pi * model.grid.centres.T
        change = 0.1 * np.stack([np.sin(x) * (np.cos(y) + 0.5), -np.cos(x) * np.sin(y), 0 * x])
        model.advance(state + torch.from_numpy(change), {}, 0.2, 0.4)

        def added(name, count):
            return np.subtract(
                *(read_values(FoamFile.read(at / name), count) for at in (tmp_path / "seen/0.2", restart))
            ).T

        for name in ("U", "U_0"):
            np.testing.assert_allclose(added(name, 144), change, atol=1e-14)
        faces = read_mesh(tmp_path / "seen/constant/polyMesh").faces
        x, y = np.pi * (model.grid.centres[faces.owner] + model.grid.centres[faces.neighbour]).T / 2
        vortex = 0.1 * (np.sin(x) * np.cos(y) * faces.areas[:, 0] - np.cos(x) * np.sin(y) * faces.areas[:, 1])
        for name in ("phi", "phi_0"):
            flux = added(name, 264)[0]
            np.testing.assert_allclose(flux, vortex, atol=0.02 * vortex.max())
            divergence = np.bincount(faces.owner, flux, 144) - np.bincount(faces.neighbour, flux, 144)
            assert np.abs(divergence).max() < 1e-4 * vortex.max()


@pytest.mark.skipif(not shutil.which("mpirun"), reason="MPI is not installed")
def test_two_ranks_give_the_serial_result(transient, monkeypatch):
    for name in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
    direct = {"system/fvSolution/solvers/p/solver": "PCG", "system/fvSolution/solvers/p/preconditioner": "diagonal"}
    states = []
    for processes in (1, 2):
        with pytest.warns(UserWarning, match="preconditioner is not in the case"):
            model = OpenFOAM(transient, {"lid": LID}, processes=processes, set=direct)
        state = model.advance(first(model), {"lid": 0.7}, 0, 0.04)
        states.append(model.advance(1.1 * state, {"lid": 0.8}, 0.04, 0.08)[0, :2])
    assert states[0].abs().max() > 0.02
    np.testing.assert_allclose(*states, atol=1e-8)


def test_macros_a_profile_and_first_fields_in_gzip(steady):
    (steady / "0/speeds").write_text("rest (0.25 0 0);\n")
    edit(steady / "0/U", (r"internalField uniform \(0 0 0\)", '#include "speeds"\ninternalField uniform $rest'))
    subprocess.run(["gzip", steady / "0/p"], check=True)
    model = OpenFOAM(steady, {"lid": LID})
    assert (model.initial[0] == 0.25).all()
    x, y = model.grid.centres.T
    u = model.steady(first(model), {"lid": torch.from_numpy(np.sign(x - 0.5))[None, None]})[0, 0].numpy()
    # A lid that moves outwards from its middle drives a mirrored flow.
    assert u[(x > 0.6) & (y > 0.95)].min() > 0.1
    np.testing.assert_allclose(u.reshape(12, 12), -u.reshape(12, 12)[:, ::-1], atol=2e-3)


def test_init_check_calibrate_and_export_as_a_user_would(steady, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "steady"]) == 0 and main(["check", "steady.yaml", "--set=members=5"]) == 0
    assert re.search(
        r"mgenkf calibrate steady.yaml.*144 cells of u, v, p.*MB of disk", capsys.readouterr().out, re.DOTALL
    )
    summary = mg.calibrate("steady.yaml", {"members": 5, "coarse.coarsen": 1.5} | QUIET, out="out").summary
    assert set(summary["parameters"]) == {"lid", "nu"} and summary["parameters"]["lid"]["std"] < 0.1
    assert all(each["error"] < 3 * each["std"] for each in summary["parameters"].values())
    assert not (tmp_path / "out/members").exists()
    mg.export("out")
    assert b'Name="fine_state_velocity"' in (tmp_path / "out/vtk/fine/fine_00000.vtu").read_bytes()


def twin_of(case, **keys):
    return {
        "fine": {"openfoam": case},
        "parameters": {"lid": {"entry": LID, "mean": 0.7, "std": 0.2}},
        "truth": {"lid": 1.0},
        "twin": {"positions": [[0.3, 0.85], [0.5, 0.9], [0.7, 0.85]], "interval": 0.4},
        "observations": {"std": 0.005},
        "end_time": 1.2,
    } | keys


def test_two_meshes_in_a_filter_resume_as_if_unbroken(transient, tmp_path):
    experiment = twin_of(transient, coarse={"coarsen": 1.5}, members=3)
    whole = mg.run(experiment, QUIET)
    assert whole.summary["parameters"]["lid"]["error"] < 0.06
    mg.run(experiment, QUIET | {"end_time": 0.8}, out=tmp_path / "out")
    assert np.array_equal(
        mg.resume(tmp_path / "out", {"end_time": 1.2}).dataset.fine_state[-1], whole.dataset.fine_state[-1]
    )


@pytest.mark.parametrize("command", ["run", "calibrate"])
def test_the_built_in_ensemble_steers_one_run_of_openfoam(transient, command):
    walls = {side: {"type": "wall"} for side in ("left", "right", "bottom")}
    flow = {
        "equation": {"name": "navier-stokes", "viscosity": 0.01},
        "grid": {"domain": [[0, 1], [0, 1]], "coarse_cells": 8, "dt": 0.05},
        "boundaries": walls | {"top": {"type": "wall", "velocity": ["lid", 0]}},
        "backend": "torch",
        "members": 12,
    }
    summary = getattr(mg, command)(twin_of(transient, **flow)).summary
    assert summary["parameters"]["lid"]["error"] < 0.05 and summary["rmse"]["fine"] < 0.01


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"fine.solver": "noSuchFoam"}, "noSuchFoam is not on the PATH; load OpenFOAM"),
        ({"parameters.lid.entry": NU + "u"}, "does not read it; did you mean 'nu'"),
        ({"parameters.lid.entry": None}, "entry is missing"),
        ({"parameters.lid.entry": "0/U/x"}, "part of the state"),
        ({"parameters.lid.entry": "0/p", "fine.fields": ["U"]}, "does not last"),
        ({"parameters.lid.entry": "system/controlDict/deltaT"}, "set anew for every run"),
        ({"fine.fields": ["T"]}, "choose from U, p"),
        ({"fine.set": {"system/fvSchemes/ddtSchemes/default": "wrong"}, "fine.retries": 0}, "first step.*Unknown ddt"),
        ({"initial.value": 1}, "its own first fields"),
    ],
)
def test_a_wrong_set_up_is_refused_before_the_run(transient, tmp_path, overrides, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(twin_of(transient), overrides, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_entry_that_the_case_leaves_at_its_default_can_be_estimated(steady):
    model = OpenFOAM(
        steady, {"factor": "system/fvSolution/relaxationFactors/fields/p"}, set={"system/controlDict/endTime": 2}
    )
    with pytest.warns(UserWarning, match="before its residualControl"):
        few, many = (model.steady(first(model), {"factor": factor}) for factor in (0.3, 1.0))
    assert not torch.equal(few, many)
    with pytest.raises(mg.InputError, match="is steady; set calibrate"):
        mg.run(twin_of(steady))


def test_developed_first_fields_are_mapped_to_the_coarse_mesh(transient):
    edit(transient / "system/controlDict", ("startFrom startTime", "startFrom latestTime"))
    foam(transient, "blockMesh")
    foam(transient, "icoFoam")
    fine, coarse = OpenFOAM(transient), OpenFOAM(transient, {"lid": LID}, coarsen=2)
    assert np.array_equal(fine.initial[:2], velocity(transient, "0.6")) and fine.initial[0].max() > 0.3
    means = fine.initial[0].reshape(6, 2, 6, 2).mean((1, 3)).ravel()
    np.testing.assert_allclose(coarse.initial[0], means, atol=0.01)
    (transient / "system/setFieldsDict").touch()
    with pytest.raises(mg.InputError, match=r"prepare, such as \[blockMesh, setFields\]"):
        OpenFOAM(transient, coarsen=2)


def test_a_sensor_in_the_cylinder_is_refused():
    model = OpenFOAM(ROOT / "experiments/openfoam/cylinder", coarsen=4)
    mg.Sensors([[0.5, 0], [0, 0.5], [15, 5]]).on(model.grid)
    with pytest.raises(mg.InputError, match="in no cell"):
        mg.Sensors([[0.1, 0.2]]).on(model.grid)


def test_a_channel_that_is_one_cell_long_keeps_its_velocity(transient):
    edit(transient / "system/blockMeshDict", ("12 12", "1 12"))
    model = OpenFOAM(transient)
    assert model.grid.names == ["u", "v", "p"] and model.grid.dimensions == 1
    with pytest.raises(mg.InputError, match="single cell"):
        OpenFOAM(transient, coarsen=20)


def test_a_resume_needs_the_solvers_files_and_notices_an_edited_case(transient, tmp_path):
    mg.run(twin_of(transient, members=2, end_time=0.4), QUIET, out=(out := tmp_path / "out"))
    shutil.copytree(out, tmp_path / "copy", ignore=shutil.ignore_patterns("members"))
    for going_on in (mg.resume, mg.forecast):
        with pytest.raises(mg.InputError, match=r"lacks the solver's files of t = 0\.4"):
            going_on(tmp_path / "copy")
    edit(transient / "constant/transportProperties", ("0.01", "0.02"))
    with pytest.warns(UserWarning, match="have changed since the run"):
        mg.resume(out, {"end_time": 0.8})


@pytest.mark.parametrize("command", [mg.run, mg.calibrate])
def test_a_coarse_mesh_of_another_size_is_refused(transient, command):
    foam(transient, "blockMesh")
    foam(transient, "transformPoints", "-scale", "(2 2 2)")
    with pytest.raises(mg.InputError, match=r"give both one domain.*coarse\.prepare"):
        command(twin_of(transient, coarse={"coarsen": 2}))


def test_a_value_that_the_condition_works_out_itself_is_pointed_out(transient):
    edit(transient / "0/U", ("type fixedValue;", "type uniformFixedValue; uniformValue (1 0 0);"))
    with pytest.warns(UserWarning, match="no effect on the next step"):
        OpenFOAM(transient, {"lid": LID})


def test_a_case_in_the_xz_plane_is_exported_where_it_lies(transient, tmp_path):
    foam(transient, "blockMesh")
    foam(transient, "transformPoints", "-rotate", "((0 1 0) (0 0 1))")
    result = mg.run(twin_of(transient, members=2, end_time=0.4), QUIET)
    (series,) = mg.export(result, tmp_path / "vtk")
    shown = pytest.importorskip("pyvista").read(sorted(series.with_suffix("").iterdir())[-1])
    np.testing.assert_allclose(shown.points, read_mesh(transient / "constant/polyMesh").centres, atol=1e-12)
    u, w = result.dataset.ensemble_mean.sel(variable=["u", "w"]).values[-1]
    assert np.array_equal(shown["ensemble_mean_velocity"], np.c_[u, 0 * u, w])

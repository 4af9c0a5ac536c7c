import json
import subprocess
import sys

import pytest
import xarray as xr
from helpers import QUICK
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mgenkf_torch as mg
from mgenkf_torch.cli import main

SHORT = ["--set", "end_time=8", "--set", "outer.start=2", "--set", "members=16", "--set", "inner.method=enkf"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "out"
    assert main(["run", "burgers", "--out", str(out), "--seed", "3", *SHORT]) == 0
    return out


def test_the_summary_averages_the_last_tenth_of_the_results(finished):
    summary, data = json.loads((finished / "summary.json").read_text()), xr.load_dataset(finished / "results.nc")
    last = data.sel(cycle_time=slice(7.2, None), parameter="amplitude")
    assert summary["parameters"]["amplitude"]["mean"] == pytest.approx(float(last.parameter_mean.mean()))
    assert summary["rmse"]["fine"] == pytest.approx(float(last.rmse_fine.mean()))
    assert data.fine_state.dims == ("time", "x_fine")
    assert data.ensemble_mean.dims == ("time", "x_coarse")
    error = (data.ensemble_mean[-1].values - data.true_state[-1, ::8].values) ** 2
    assert float(data.rmse_coarse[-1]) == pytest.approx(error.mean() ** 0.5)
    assert all(bool(variable.notnull().all()) for variable in data.values())
    assert {path.stem for path in (finished / "figures").iterdir()} >= {"parameters", "state", "correction"}


def test_tensorboard_reads_the_events(finished):
    events = EventAccumulator(str(finished / "tensorboard")).Reload()
    wanted = {"parameters/amplitude/std", "psi/gamma_0", "innovation/rms", "rmse/fine", "inner/mismatch"}
    assert wanted <= set(events.Tags()["scalars"])
    assert {"fields/fine_state", "correction/alpha"} <= set(events.Tags()["images"])
    last = events.Scalars("parameters/amplitude/mean")[-1]
    assert (last.step, last.value) == (128, pytest.approx(mg.Result.load(finished).dataset.parameter_mean[-1].item()))


def test_the_resolved_config_repeats_the_run(finished):
    assert mg.run(finished / "config.yaml").summary["parameters"] == mg.Result.load(finished).summary["parameters"]


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_an_existing_directory_is_kept_unless_overwriting_is_asked(tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "notes.txt").write_text("mine")
    with pytest.raises(mg.InputError, match="--overwrite"):
        mg.run("burgers", QUICK, out=tmp_path)
    mg.run("burgers", QUICK, out=tmp_path, overwrite=True)
    assert (tmp_path / "figures" / "notes.txt").read_text() == "mine"
    with pytest.raises(mg.InputError, match="members"):
        mg.run("burgers", {"members": 0}, out=tmp_path, overwrite=True)
    assert (tmp_path / "summary.json").exists()


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_init_writes_a_file_that_runs_as_the_preset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "advection"]) == 0
    assert main(["init", "advection"]) == 2
    assert mg.run("advection.yaml", QUICK).summary["rmse"] == mg.run("advection", QUICK).summary["rmse"]


@pytest.mark.parametrize(
    ("preset", "setting", "said"),
    [
        ("burgers", "membrs=3", "did you mean 'members'"),
        ("burgers", "grid.coarse=1", "did you mean 'coarse_dx'"),
        ("burgers", "truth.amplitud=1", "truth.amplitud"),
        ("burgers", "observations.std=-1", "observations.std is -1; it should be greater than 0"),
        ("burgers", "parameters.amplitude.std=-1", "parameters.amplitude.std"),
        ("burgers", "grid.coarse_dx=0.1", "do not nest"),
        ("burgers", "grid.coarse_dx=0.13", "whole cells"),
        ("burgers", "twin.region=[9, 11]", "outside the domain"),
        ("burgers", "grid.cfl=0.9", "unstable"),
        ("advection", "grid.cfl=1.1", "unstable"),
        ("burgers", "device=cuda:99", "device=cpu"),
        ("burgers", "device=abacus", "device=cpu"),
        ("burgers", "inner.method=magic", "'enkf'"),
        ("burgers", "equation.viscosity=nu", "'nu'"),
        ("burgers", "equation.speed=1", "its keys are viscosity"),
        ("burgers", "boundaries.left.waves.0.amplitude=0.1", "never uses parameter 'amplitude'"),
        ("burgers", "end_time=.nan", "finite"),
        ("burgers", "members", "key=value"),
        ("lorenz96", "observations.covariance=[[1], [1, 2]]", "either std or covariance"),
        ("burgers", "twin={interval: 0.0625, positions: [1, [2, 3]]}", "rows of equal length"),
        ("burger", "members=3", "presets are"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_anything_is_written(preset, setting, said, tmp_path, capsys):
    assert main(["run", preset, "--out", str(tmp_path / "out"), "--set", setting]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_an_override_without_effect_is_pointed_out():
    with pytest.warns(UserWarning, match="inner.enkf.every has no effect"):
        mg.run("burgers", QUICK | {"inner.method": "none", "inner.enkf.every": 3})


def test_help_does_not_import_torch():
    script = (
        "import sys, mgenkf_torch.cli as c; c._parser().format_help(); print({'torch', 'numpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert all(getattr(mg, name).__name__ == name for name in mg.__all__)

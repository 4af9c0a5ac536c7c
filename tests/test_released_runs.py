"""Runs and sweeps that earlier code stored: release 7b6c516, and checkpoints of version 2."""

import json
import shutil

import pytest
import safetensors
from helpers import ROOT

import mgenkf_torch as mg
from mgenkf_torch.config.build import build
from mgenkf_torch.config.loading import load_config, read_config
from mgenkf_torch.io.tensor_file import load_state
from mgenkf_torch.sweeps.sweep import carry_out

FIXTURES = ROOT / "tests" / "fixtures" / "version-1"


@pytest.mark.parametrize("name", ["untuned-run", "hand-tuned-run"])
def test_a_released_run_goes_on_as_it_would_have(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    before = mg.Result.load(folder).dataset
    resumed = mg.resume(folder, {"end_time": 2.5, "output.figures": False})
    expected = json.loads((FIXTURES / "resumed-to-2.5.json").read_text())[name]
    own = resumed.summary["parameters"]["diffusivity"]
    # The release would have made its later fits in other cycles.
    assert abs(own["mean"] - expected["mean"]) < 0.1 * expected["members_std"]
    assert own["std"] == pytest.approx(expected["std"], rel=0.05)
    assert resumed.dataset["parameter_mean"].sel(cycle_time=before["cycle_time"]).equals(before["parameter_mean"])
    with safetensors.safe_open(folder / "checkpoint.safetensors", "pt") as file:
        assert file.metadata()["format_version"] == "2"
    assert mg.resume(folder, {"end_time": 3}).summary["cycles"] == 60


def test_a_released_config_keeps_the_fading_that_its_bias_gave():
    stored = FIXTURES / "hand-tuned-run" / "config.yaml"
    assert read_config(stored)["outer"]["adaptation"]["fade"] is False
    assert "Fading" in build([load_config(stored)])[0].stages
    assert "Fading" not in build([load_config(stored, {"outer.adaptation.fade": False})])[0].stages


def test_a_grid_error_run_that_the_release_lacked_starts_from_the_estimate():
    estimator, _ = build([load_config(FIXTURES / "untuned-run" / "config.yaml")])
    state = load_state(FIXTURES / "untuned-run" / "checkpoint.safetensors", "run checkpoint")["filter"]
    estimator.load_state_dict(state | {"shadow": None})
    assert float(estimator.state_dict()["coarser"]["theta"]) == pytest.approx(float(state["parameters"].mean()))


def test_a_released_sweep_goes_on(tmp_path):
    shutil.copy(FIXTURES / "untuned-sweep" / "sweep.yaml", tmp_path)

    errors = carry_out(None, tmp_path, False, None, False)[0]["parameters.diffusivity.error"]
    assert errors.size and float(errors.max()) < 0.05


@pytest.mark.parametrize("update", ["state", "parameters"])
def test_a_checkpoint_of_version_2_goes_on_and_gets_a_verdict(update, tmp_path):
    folder = shutil.copytree(FIXTURES.with_name("version-2") / update, tmp_path / update)
    resumed, whole = mg.resume(folder, {"end_time": 1.5}).summary, mg.run(folder / "config.yaml").summary
    own, expected = (each["parameters"]["diffusivity"] for each in (resumed, whole))
    assert own["mean"] == pytest.approx(expected["mean"], abs=0.1 * expected["std"])
    assert ("update" in resumed) == (update == "parameters")
    assert resumed["skill"]["rows"][0]["left_alone"] == pytest.approx(whole["skill"]["rows"][0]["left_alone"])

"""Stored experiments name their inputs relative to their own folder."""

import shutil
from pathlib import Path

import pytest
import yaml

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.paths import anchor_paths, relate_paths
from mgenkf_torch.presets import trained_paths

EXPERIMENT = """
equation: {name: diffusion, diffusivity: k}
grid: {domain: [0, 1], coarse_cells: 8, fine_cells: 16}
boundaries: {left: {type: fixed, value: 0}, right: {type: fixed, value: 0}}
initial: {function: "code/first.py:sine"}
parameters: {k: {mean: 0.2, std: 0.05, lower: 0.02, upper: 0.4}}
data: a.csv
observations: {std: 0.02}
inner: {method: none}
members: 10
output: {figures: false, tensorboard: false}
"""
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "here/code").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "here")
    Path("code/first.py").write_text("import torch\n\ndef sine(x):\n    return torch.sin(torch.pi * x)\n")
    Path("rod.yaml").write_text(EXPERIMENT)
    for name, last in (("a", 0.67), ("b", 0.5)):
        Path(f"{name}.csv").write_text(f"time,0.5\n0.1,0.9\n0.2,0.82\n0.3,0.74\n0.4,{last}\n")

    def moved():
        monkeypatch.chdir(tmp_path)
        assert not [each for each in tmp_path.rglob("*.yaml") if str(tmp_path) in each.read_text()]
        (tmp_path / "far").mkdir()
        return (tmp_path / "here").rename(tmp_path / "far/away")

    return moved


def test_a_moved_project_resumes_and_forecasts(project):
    unbroken, calibrated = mg.run("rod.yaml").summary, mg.calibrate("rod.yaml", out="runs/fit").summary
    mg.run("rod.yaml", {"end_time": 0.2}, out="runs/a")
    runs = project() / "runs"
    assert mg.resume(runs / "a", {"end_time": 0.4}).summary["parameters"] == unbroken["parameters"]
    assert mg.forecast(runs / "a", 0.6).summary["end_time"] == 0.6
    assert mg.calibrate(out=runs / "fit", resume=True).summary["parameters"] == calibrated["parameters"]


def test_a_run_moved_alone_says_what_it_lacks_and_absolute_paths_still_work(project, tmp_path):
    mg.run("rod.yaml", {"end_time": 0.2}, out="runs/a")
    alone = Path("runs/a").rename(tmp_path / "alone")
    with pytest.raises(mg.InputError, match=r"initial.function leads to .*first.py.*together with its inputs"):
        mg.resume(alone, {"end_time": 0.4})
    (alone / "config.yaml").write_text((alone / "config.yaml").read_text().replace("../..", str(Path.cwd())))
    assert mg.resume(alone, {"end_time": 0.4}).summary["end_time"] == 0.4


def test_a_moved_sweep_over_files_finishes_its_runs(project, tmp_path, monkeypatch, capsys):
    over = {"data": ["a.csv", "b.csv"]}
    whole = mg.sweep("rod.yaml", over, out="swept")["parameters.k.mean"]
    shutil.rmtree("swept/runs/00001")
    alone, moved = shutil.copytree("swept", tmp_path / "alone"), project()
    assert main(["sweep", "--resume", str(alone)]) == 2 and "together with its inputs" in capsys.readouterr().err
    assert main(["sweep", "--resume", str(moved / "swept")]) == 0
    monkeypatch.chdir(moved)
    assert mg.sweep("rod.yaml", over, out="swept")["parameters.k.mean"].identical(whole) and whole[0] != whole[1]


def test_what_lies_outside_the_project_stays_absolute_and_a_shipped_correction_goes_by_name(tmp_path):
    name, path = next(iter(trained_paths().items()))
    keys = {"fine": {"openfoam": "/elsewhere/case"}, "correction": {"file": str(path.resolve())}}
    stored = yaml.safe_load(yaml.safe_dump(keys))
    relate_paths(stored, tmp_path)
    assert stored == {"fine": {"openfoam": "/elsewhere/case"}, "correction": {"file": name}}
    anchor_paths(stored, tmp_path)
    assert stored == keys

"""Checkpoints, resuming, forecasts and stored formats."""

import errno
import json
import os
import shutil
import signal

import numpy as np
import pytest
import safetensors.torch
from helpers import QUICK, ROOT, burgers_pair
from kill_and_resume import killed_and_resumed, start, wait_for_a_new_checkpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.yaml_text import parse_yaml

FIXTURES = ROOT / "tests" / "fixtures" / "version-1"
QUICK_TRAINING = {"inner.gradient.horizon": 2, "inner.gradient.replay": 32, "inner.gradient.evaluations": 4}
CASES = {
    "enkf": ("burgers", {"inner.method": "enkf"}),
    "enkf with a net": ("burgers-neural", {"inner.method": "enkf", "inner.sensors.greedy": 5}),
    "iterated": ("burgers", {"outer.bias": "widen", "outer.gross_error": 3}),
    "gradient": ("burgers-neural", QUICK_TRAINING),
    "letkf": (
        "lorenz96",
        {
            "outer.analysis": "letkf",
            "outer.rotate": True,
            "outer.localisation": 4,
            "output.average_from": None,
            "outer.inflation": {"adaptive": True, "rescue": True, "additive": 0.01},
        },
    ),
}


@pytest.mark.filterwarnings("ignore:the filter has diverged")
@pytest.mark.parametrize("case", CASES)
def test_resuming_with_later_end_times_equals_one_long_run(case, tmp_path):
    preset, overrides = CASES[case]
    mg.run(preset, QUICK | overrides | {"end_time": 1.3}, out=tmp_path)
    for end_time in (4.4, 9, 9):
        resumed = mg.resume(tmp_path, {"end_time": end_time}).dataset
    whole = mg.run(preset, QUICK | overrides | {"end_time": 9}).dataset
    # Only the snapshots' spacing depends on the end time.
    assert resumed.isel(time=-1).identical(whole.isel(time=-1))


def test_a_killed_run_ends_identical(tmp_path):
    overrides = QUICK | {"end_time": 100, "output.checkpoint_seconds": 0.01}
    resumed, hits = killed_and_resumed("burgers", overrides, tmp_path, kills=2, longest_wait=0.1, seed=0)
    assert hits == 2
    assert resumed.dataset.identical(mg.run("burgers", overrides).dataset)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_where_it_is(number, tmp_path):
    process = start(["burgers", "--out", tmp_path, "--set=end_time=9000", "--set=output.checkpoint_seconds=0.5"])
    wait_for_a_new_checkpoint(process, tmp_path)
    process.send_signal(number)
    assert process.wait(120) == 128 + number
    stopped = mg.Result.load(tmp_path).summary["end_time"]
    assert mg.forecast(tmp_path, stopped + 0.0625).summary["cycles"] == 1


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_a_full_disk_loses_no_earlier_checkpoint(tmp_path, monkeypatch):
    mg.run("burgers", QUICK, out=tmp_path)
    before, real_sync = (tmp_path / "checkpoint.safetensors").read_bytes(), os.fsync

    def full(descriptor):
        if os.fstat(descriptor).st_size > 20_000:
            os.ftruncate(descriptor, 20_000)
            raise OSError(errno.ENOSPC, "No space left on device")
        real_sync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*earlier one is kept"):
        mg.resume(tmp_path, {"end_time": 7})
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == before
    assert not list(tmp_path.glob(".*"))


def gauge_experiment(folder, rows):
    times = np.cumsum(np.where(np.arange(rows) < 60, 0.05, 0.03))
    table = np.column_stack([times, *(1 + 0.1 * np.sin(2 * np.pi * (times - x)) * (times > x) for x in (0.5, 1.0))])
    np.savetxt(folder / "gauges.csv", table, delimiter=",", header="time,near,far", comments="")
    return {
        "equation": {"name": "advection"},
        "grid": {"domain": [0, 2], "fine_dx": 0.0125, "coarse_dx": 0.05, "cfl": 0.5},
        "boundaries": {
            "left": {"type": "inlet", "mean": 1, "waves": [{"amplitude": "a"}]},
            "right": {"type": "outlet"},
        },
        "initial": {"value": 1},
        "parameters": {"a": {"mean": 0.05, "std": 0.05}},
        "observations": {
            "file": folder / "gauges.csv",
            "columns": {"near": 0.5, "far": 1.0},
            "std": 0.01,
            "held_out": ["far"],
        },
        "members": 10,
    }


@pytest.mark.filterwarnings("ignore:.*error bars")
def test_appended_readings_are_taken_up_and_changed_ones_refused(tmp_path):
    experiment = gauge_experiment(tmp_path, 60)
    first = mg.run(experiment, out=tmp_path / "out").summary
    assert first["held_out"]["far"]["fine"] < 0.003
    assert (tmp_path / "out" / "figures" / "held_out.png").exists()
    gauge_experiment(tmp_path, 200)
    resumed = mg.resume(tmp_path / "out").summary
    assert resumed["cycles"] == 200
    assert resumed["parameters"] == mg.run(experiment, {"observations.interval": 0.05}).summary["parameters"]
    (tmp_path / "gauges.csv").write_text((tmp_path / "gauges.csv").read_text().replace(",1.000", ",1.001", 1))
    with pytest.raises(mg.InputError, match="not those that were assimilated"):
        mg.resume(tmp_path / "out")
    with pytest.raises(mg.InputError, match="members cannot change"):
        mg.resume(tmp_path / "out", {"members": 3})


@pytest.mark.filterwarnings("ignore:.*error bars")
def test_held_out_readings_do_not_reach_the_filter(tmp_path):
    experiment = gauge_experiment(tmp_path, 40)
    absent = mg.run(experiment, {"observations.held_out": [], "observations.columns": {"near": 0.5}})
    assert mg.run(experiment).summary["parameters"] == absent.summary["parameters"]


def test_check_says_what_it_understood(tmp_path, capsys):
    (tmp_path / "e.yaml").write_text(json.dumps(gauge_experiment(tmp_path, 40), default=str), encoding="utf-16")
    assert main(["check", str(tmp_path / "e.yaml")]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("40 times from 0.05 to 2", "held out", "dt 0.025", "first cycle ran"))


def test_a_forecast_spreads_out_and_leaves_the_run_alone(tmp_path):
    run = mg.run("lorenz96", {"end_time": 22, "output.figures": False}, out=tmp_path).summary
    before = (tmp_path / "checkpoint.safetensors").read_bytes()
    assert main(["forecast", str(tmp_path), "--until", "25.02"]) == 0
    spread = mg.Result.load(tmp_path / "forecast").dataset.spread
    assert (float(spread.cycle_time[0]), float(spread.cycle_time[-1])) == pytest.approx((22.05, 25.02))
    assert spread[0] < 1.5 * run["spread"] < spread[-1] / 4
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == before


@pytest.mark.filterwarnings("ignore:the filter has diverged")
def test_version_1_files_open_whole_and_resume(tmp_path):
    shutil.copytree(FIXTURES / "run", tmp_path / "run")
    stored = mg.Result.load(tmp_path / "run")
    assert stored.summary["parameters"]["amplitude"]["mean"] == pytest.approx(
        float(stored.dataset.parameter_mean[-4:].mean())
    )
    resumed = mg.resume(tmp_path / "run", {"end_time": 3}).dataset
    assert resumed.parameter_mean[:32].equals(stored.dataset.parameter_mean)
    assert resumed.sizes["cycle_time"] == 48
    assert (
        mg.load_correction(FIXTURES / "run" / "correction.safetensors", burgers_pair(length=2)[1]).net.layers[-1].any()
    )
    shutil.copytree(FIXTURES / "training", tmp_path / "training")
    assert main(["train", "--resume", str(tmp_path / "training"), "--set=train.epochs=2"]) == 0


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda content: content[:-100], "damaged"),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], "wrong checksum"),
        (lambda content: content.replace(b'"format_version":"1"', b'"format_version":"7"'), "version 7, newer"),
        (lambda content: safetensors.torch.save({}), "not from mgenkf-torch"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_named(damage, said, tmp_path):
    shutil.copytree(FIXTURES / "run", tmp_path / "run")
    path = tmp_path / "run" / "checkpoint.safetensors"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(mg.InputError, match=f"checkpoint.safetensors.*{said}"):
        mg.resume(tmp_path / "run")


def test_yaml_is_read_as_people_mean_it():
    assert parse_yaml("a: 1e-8\nb: 010\nno: no\n1: 1.0D3", "f") == {"a": 1e-8, "b": 10, "no": "no", "1": 1000.0}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is repeated"),
        ("[" * 5000, "deeper than 32"),
        ("a: &a [*a]", "refers to itself"),
        (
            "l0: &l0 [1]\n" + "".join(f"l{n + 1}: &l{n + 1} [{f'*l{n},' * 10}]\n" for n in range(9)),
            "more than 1000000 values",
        ),
        ("a: !!python/object:os.system x", "line 1"),
    ],
)
def test_yaml_that_is_ambiguous_or_too_large_is_refused(text, said):
    with pytest.raises(mg.InputError, match=said):
        parse_yaml(text, "f")


@pytest.mark.parametrize("overrides", [{"members": 10**11}, {"grid.fine_dx": 0.125e-10}, {"end_time": 1e13}])
def test_a_run_too_large_for_memory_is_refused_at_once(overrides):
    with pytest.raises(mg.InputError, match="needs about"):
        mg.run("burgers", overrides)


def test_an_awkward_parameter_name_stays_plain_text(tmp_path):
    name = r"../$\bad{x$ [red]"
    overrides = {
        "parameters": {name: {"mean": 0.2, "std": 0.01}},
        "truth": {name: 0.2},
        "boundaries.left.waves.0.amplitude": name,
    }
    mg.run("burgers", QUICK | overrides | {"output.figures": True}, out=tmp_path / "out")
    assert mg.Result.load(tmp_path / "out").dataset.parameter.values.tolist() == [name]
    tags = EventAccumulator(str(tmp_path / "out" / "tensorboard")).Reload().Tags()["scalars"]
    assert {tag.count("/") for tag in tags if tag.startswith("parameters")} == {2}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_no_command_destroys_what_another_left(tmp_path):
    for name in ("run", "training"):
        shutil.copytree(FIXTURES / name, tmp_path / name)
    run, training = str(tmp_path / "run"), str(tmp_path / "training")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for arguments in (
        ["run", "--resume", training],
        ["train", "--resume", run],
        ["train", "--resume", training, "--set=device=cuda:99"],
        ["forecast", run, "--out", training, "--overwrite"],
        ["run", f"{run}/config.yaml", "--out", run, "--overwrite"],
        [
            "train",
            f"{training}/config.yaml",
            "--out",
            run,
            "--overwrite",
            f"--set=correction.file={run}/correction.safetensors",
        ],
        ["sweep", "burgers", "--over=grid.coarse_dx=0.3,0.7", "--out", run, "--overwrite"],
    ):
        assert main(arguments) == 2
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_an_edited_config_is_not_resumed(tmp_path):
    shutil.copytree(FIXTURES / "run", tmp_path / "run")
    config = tmp_path / "run" / "config.yaml"
    config.write_text(config.read_text().replace("viscosity: 0.005", "viscosity: 0.006"))
    with pytest.raises(mg.InputError, match=r"equation.viscosity 0.005, and this run 0.006"):
        mg.resume(tmp_path / "run")


def test_a_run_keeps_its_own_copy_of_a_stored_correction(tmp_path):
    shutil.copy(ROOT / "models" / "burgers-neural" / "correction.safetensors", stored := tmp_path / "net.safetensors")
    with pytest.warns(UserWarning, match="another equation or other coefficients"):
        mg.run("burgers", QUICK | {"correction.file": stored, "equation.viscosity": 0.01}, out=tmp_path / "out")
        stored.unlink()
        mg.resume(tmp_path / "out", {"end_time": 6.5})
        assert mg.resume((tmp_path / "out").rename(tmp_path / "moved"), {"end_time": 7}).summary["end_time"] == 7


@pytest.mark.filterwarnings("ignore:.*error bars")
def test_gradient_learns_from_unevenly_spaced_readings(tmp_path):
    overrides = {"inner.method": "gradient", "correction.neural": {}} | QUICK_TRAINING
    assert (
        mg.run(gauge_experiment(tmp_path, 100), overrides | {"inner.gradient.tolerance": 0})
        .dataset.inner_accepted[-2:]
        .sum()
        > 0
    )

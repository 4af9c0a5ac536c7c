"""External programs as models: their files, their failures, and the death of the driver."""

import json
import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import torch
from slurm_cluster import wait_until

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.external.workspace import Workspace, working_in
from mgenkf_torch.models.programs import Program

# Decay at a rate. A file in the folder `orders` makes one member misbehave, once or always.
SOLVER = """
import math, os, subprocess, sys, time
orders, member, duration = sys.argv[1:]
rate = float(open("settings.ini").read().split("=")[1])
state = [float(line) * math.exp(-rate * float(duration)) for line in open("state.txt")]
print("the rate is", rate, flush=True)
calls = os.path.join(orders, "calls")
made = len(open(calls).readlines()) if os.path.exists(calls) else 0
for order in os.listdir(orders):
    what, who, when = (order.split("-") + ["", ""])[:3]
    if who != member or (when.isdecimal() and made < int(when)):
        continue
    if when != "always":
        os.remove(os.path.join(orders, order))
    if what == "exit":
        sys.exit("the matrix is singular")
    if what == "hang":
        child = subprocess.Popen(["sleep", "600"], process_group=0)
        print(os.getpid(), child.pid, file=open(os.path.join(orders, "hung"), "w"), flush=True)
        time.sleep(600)
    state = {"half": state[:2], "nan": [math.nan] * len(state)}[what]
print(*state, sep="\\n", file=open("result.txt", "w"))
print(member, rate, state, file=open(calls, "a"))
"""
GRID = mg.Grid((0, 1), 4, periodic=True)


@pytest.fixture
def orders(tmp_path):
    (tmp_path / "orders").mkdir()
    return tmp_path / "orders"


@pytest.fixture
def section(tmp_path, orders):
    (template := tmp_path / "a $(template); here").mkdir()
    (template / "solve.py").write_text(SOLVER)
    (template / "settings.ini").write_text("rate = {{rate}}")
    (template / "result.txt").write_text("9 9 9 9")
    command = [sys.executable, "-IS", "solve.py", str(orders), "{{member}}", "{{duration}}"]
    files = {"input": "state.txt", "output": "result.txt", "fill": ["settings.ini"]}
    return {"program": str(template), "command": command, **files}


def model_of(section, **options):
    keys = section | options
    return Program(keys.pop("program"), keys.pop("command"), GRID, **keys)


def experiment_of(section, **keys):
    return {
        "fine": section | {"workers": 1},
        "grid": {"domain": [0, 1], "periodic": True, "coarse_cells": 4},
        "initial": {"value": 1.0},
        "parameters": {"rate": {"mean": 0.5, "std": 0.2}},
        "truth": {"rate": 0.3},
        "twin": {"interval": 0.5},
        "observations": {"std": 0.005},
        "members": 4,
        "end_time": 1.5,
        "output": {"figures": False, "tensorboard": False},
    } | keys


def advanced(model):
    rates = torch.tensor([[0.1], [0.2], [0.3]], dtype=torch.float64)
    return model.advance(torch.ones(3, 4, dtype=torch.float64), {"rate": rates}, 1.0, 3.0)[:, 0].numpy()


EXACT = np.exp([-0.2, -0.4, -0.6])


def is_gone(process):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(process)], capture_output=True, text=True).stdout
    return state.strip()[:1] in ("", "Z")


def hung(orders):
    wait_until(lambda: (orders / "hung").exists() and (orders / "hung").read_text().endswith("\n"), "a member hangs")
    return (orders / "hung").read_text().split()


def test_members_give_the_exact_decay_here_and_in_other_processes(section):
    before = {path.name: path.read_bytes() for path in Path(section["program"]).iterdir()}
    np.testing.assert_allclose(advanced(model_of(section)), EXACT, rtol=1e-14)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        np.testing.assert_allclose(advanced(model_of(section, executor=executor)), EXACT, rtol=1e-14)
    assert before == {path.name: path.read_bytes() for path in Path(section["program"]).iterdir()}


@pytest.mark.parametrize("suffix", [".npy", ".bin", ".dat"])
def test_a_field_parameter_is_a_file_and_a_program_without_time_is_steady(tmp_path, suffix):
    model = Program(tmp_path, ["cp", "{{depth}}", f"out{suffix}"], GRID, input=f"in{suffix}", output=f"out{suffix}")
    depth = torch.rand(2, 4, dtype=torch.float64)
    assert torch.equal(model.steady(torch.zeros_like(depth), {"depth": depth}), depth)
    with pytest.raises(mg.InputError, match="calibrate its steady state"):
        model.advance(depth, {"depth": depth}, 0, 1)


def test_functions_write_and_read_in_place_of_files(tmp_path):
    def write(folder, state, parameters, start, stop):
        (folder / "in").write_text(json.dumps((state * math.exp(parameters["rate"] * (start - stop))).tolist()))

    model = Program(
        tmp_path, "mv in out", GRID, input=write, output=lambda folder: json.loads((folder / "out").read_text())
    )
    np.testing.assert_allclose(advanced(model), EXACT)


@pytest.mark.parametrize(
    ("what", "cause"), [("exit", "code 1.*matrix is singular"), ("half", r"shape \(2,\)"), ("nan", "holds NaN")]
)
def test_a_member_that_fails_is_tried_again_and_else_given_up_with_its_log(section, orders, tmp_path, what, cause):
    model = model_of(section, retries=1, name="decay")
    (orders / f"{what}-1").touch()
    with pytest.warns(UserWarning, match=f"member 1 ran well when it was tried again.*{cause}"):
        np.testing.assert_allclose(advanced(model), EXACT)
    (orders / f"{what}-2-always").touch()
    with working_in(tmp_path / "out"), pytest.warns(UserWarning, match=f"member 2 failed.*{cause}.*member-2.log"):
        np.testing.assert_allclose(advanced(model), [*EXACT[:2], np.nan])
    assert "the rate is 0.3" in (tmp_path / "out/members/logs/decay-member-2.log").read_text()


def test_a_program_that_hangs_is_ended_with_its_children(tmp_path):
    script = f"sleep 600 & echo $$ $! >> {tmp_path}/hung; wait"
    (tmp_path / "template").mkdir()
    model = Program(tmp_path / "template", ["sh", "-c", script], GRID, output="none", timeout=1, retries=0)
    with pytest.raises(mg.DivergenceError, match="timeout of 1 s"):
        model.steady(torch.ones(1, 4), {})
    processes = hung(tmp_path)
    wait_until(lambda: all(map(is_gone, processes)), "its processes have ended")


def calls(orders):
    lines = (orders / "calls").read_text().splitlines()
    (orders / "calls").unlink()
    # A calibration makes a twin's readings anew when it resumes.
    return sorted(line for line in lines if not line.startswith("0 0.3 "))


@pytest.mark.filterwarnings("ignore:.*error bars")
@pytest.mark.parametrize(("command", "number", "after"), [("run", "SIGKILL", 8), ("calibrate", "SIGTERM", 22)])
def test_a_killed_driver_leaves_no_process_and_its_resume_repeats_nothing(
    section, orders, tmp_path, command, number, after
):
    (file := tmp_path / "decay.yaml").write_text(json.dumps(experiment_of(section)))
    whole, once = getattr(mg, command)(file), calls(orders)
    assert abs(whole.summary["parameters"]["rate"]["mean"] - 0.3) < 0.02
    (orders / f"hang-2-{after}").touch()
    with subprocess.Popen([sys.executable, "-m", "mgenkf_torch", command, file, "--out", tmp_path / "out"]) as driver:
        try:
            processes = hung(orders)
            driver.send_signal(getattr(signal, number))
            wait_until(lambda: driver.poll() and all(map(is_gone, processes)), "the driver's processes have ended")
        finally:
            driver.kill()
    assert main([command, "--resume", str(tmp_path / "out"), "--set", "fine.workers=2"]) == 0
    assert mg.Result.load(tmp_path / "out").summary["parameters"] == whole.summary["parameters"]
    assert calls(orders) == once
    assert not (tmp_path / "out/members/scratch").exists()


@pytest.mark.filterwarnings("ignore:.*error bars")
def test_the_disk_does_not_grow_with_the_cycles(section, tmp_path, monkeypatch):
    counts, checkpointed = [], Workspace.checkpointed

    def counting(workspace):
        counts.append(sum(len(files) for *_, files in os.walk(tmp_path / "out/members")))
        checkpointed(workspace)

    monkeypatch.setattr(Workspace, "checkpointed", counting)
    mg.run(experiment_of(section, end_time=4), {"output.checkpoint_seconds": 0}, out=tmp_path / "out")
    assert len(counts) > 8 and 0 < max(counts[4:]) <= counts[3]


def test_slurm_runs_the_members_as_an_array_and_loses_its_jobs_with_the_driver(slurm, section, orders, tmp_path):
    keys = experiment_of(section, twin=None, truth={}, end_time=2, members=3, calibrate={"iterations": 1})
    keys["observations"] = {"values": [0.55], "positions": [0.5], "std": 0.05}
    local = mg.calibrate(keys).summary["parameters"]
    keys["fine"] = section | {"slurm": {"timeout_min": 10}}
    (file := tmp_path / "decay.yaml").write_text(json.dumps(keys))
    (orders / "hang-2").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "mgenkf_torch", "calibrate", file, "--out", tmp_path / "out"]
    ) as driver:
        try:
            processes = hung(orders)
            assert "_2" in subprocess.check_output(["squeue", "--noheader", "--array", "-o%i"], text=True)
        finally:
            driver.kill()
    wait_until(lambda: all(map(is_gone, processes)), "the job has ended")
    assert mg.calibrate(out=tmp_path / "out", resume=True).summary["parameters"] == local


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"fine.command": "no-such-solver"}, "put it on the PATH"),
        ({"fine.command": "cat state.txt > result.txt"}, "put it in a script"),
        ({"fine.fill": []}, r"write \{\{rate\}\}"),
        ({"fine.fill": ["absent"]}, "has no absent"),
        ({"fine.output": "../result"}, "outside the member's folder"),
        ({"fine.command": "echo {{stop}} {{speed}}"}, "speed.*has no value"),
        ({"fine.coarsen": 2}, "does not go with program"),
        ({"fine.slurm": {}}, "keep one"),
        ({"grid.dt": 0.1}, "for a built-in equation"),
        ({"parameters.rate.entry": "a/b"}, "is for OpenFOAM"),
    ],
)
def test_a_wrong_set_up_is_refused_before_the_run(section, tmp_path, overrides, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(experiment_of(section), overrides, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_peoples_folders_are_left_alone(section, tmp_path):
    with pytest.raises(mg.InputError, match="every member copies"):
        mg.run(experiment_of(section), out=Path(section["program"], "out"))
    (own := tmp_path / "out/members/scratch").mkdir(parents=True)
    with pytest.raises(mg.InputError, match="not a run's own"):
        mg.run(experiment_of(section), out=tmp_path / "out", overwrite=True)
    assert own.is_dir()


@pytest.mark.filterwarnings("ignore:.*error bars")
def test_a_sweep_keeps_the_log_of_a_member_that_failed(section, orders, tmp_path):
    (orders / "exit-2").touch()
    with pytest.warns(UserWarning, match="the matrix is singular"):
        mg.sweep(experiment_of(section), out=tmp_path / "sweep")
    (log,) = (tmp_path / "sweep" / "runs" / "00000" / "members" / "logs").iterdir()
    assert "the matrix is singular" in log.read_text()

"""Sweeps, trainings and the executor on a real Slurm cluster of one node."""

import concurrent.futures
import functools
import os
import pty
import shlex
import signal
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr
from slurm_cluster import free_ports, wait_until
from test_training import command, last_checkpoint

from mgenkf_torch import InputError
from mgenkf_torch.cli import main
from mgenkf_torch.external import slurm as jobs
from mgenkf_torch.external.jobs import with_portable_errors
from mgenkf_torch.external.slurm import JobError, SlurmExecutor
from mgenkf_torch.sweeps import srun

MGENKF = [sys.executable, "-m", "mgenkf_torch"]
PATIENCE = 300


def with_own_port():
    """Every private cluster counts its jobs from 1, so their default ports would collide."""
    return os.environ | {"MASTER_PORT": str(free_ports(1)[0])}


def queue(*options):
    return subprocess.check_output(["squeue", "--noheader", "--array", *options], text=True).split()


def test_a_sweep_under_srun_equals_the_local_one(slurm, tmp_path):
    def sweep(out):
        return ["sweep", "lorenz96", f"--out={tmp_path / out}", "--seeds=2", "--over=members=10,12", *brief]

    brief = ["--set=end_time=1", "--set=output.average_from=null"]
    shared = subprocess.check_output(
        ["srun", "--ntasks=2", *MGENKF, *sweep("shared")], env=with_own_port(), text=True, timeout=PATIENCE
    )
    assert shared.count("Results are in") == 1 and main(sweep("local")) == 0
    one, two = (xr.load_dataset(tmp_path / out / "sweep.nc").drop_vars("seconds") for out in ("local", "shared"))
    assert one.identical(two) and (one["failure"] == "").all()


def test_a_command_typed_in_an_interactive_step_runs_alone_unless_srun_starts_it(slurm, tmp_path):
    program = "from mgenkf_torch.sweeps.processes import *\nwith joined_processes() as own: print(own.count)"
    (tmp_path / "count.py").write_text(program)
    count = f"{shlex.quote(sys.executable)} count.py"
    keyboard, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    shell = ["srun", "--pty", "--ntasks=2", "bash", "--norc"]
    with subprocess.Popen(shell, env=with_own_port(), cwd=tmp_path, **streams) as job:
        try:
            os.write(keyboard, f"{count} > typed; srun --overlap --ntasks=2 {count} > started; exit\n".encode())
            job.wait(PATIENCE)
        finally:
            job.terminate()
            os.close(keyboard)
            os.close(terminal)
    assert [(tmp_path / name).read_text().split() for name in ("typed", "started")] == [["1"], ["2", "2"]]


@pytest.mark.parametrize("tasks", [1, 2])
def test_two_processes_train_in_a_job_and_save_on_a_signal(tasks, slurm, tmp_path):
    """With one task, the command starts the second process itself."""
    out, first = tmp_path / "out", tmp_path / "first"
    training = shlex.join([*MGENKF, *command(out, "devices=2")]).replace("epochs=3", "epochs=100000")
    script = f'[ "$SLURM_PROCID" != 0 ] || echo $$ > {shlex.quote(str(first))}; exec {training}'
    with subprocess.Popen(["srun", f"--ntasks={tasks}", "sh", "-c", script], env=with_own_port()) as job:
        try:
            wait_until(lambda: (out / "checkpoints" / "last.safetensors").exists() or job.poll(), "an epoch ends")
            os.kill(int(first.read_text()), signal.SIGTERM)
            assert job.wait(PATIENCE) == 128 + signal.SIGTERM
        finally:
            job.terminate()
    # An epoch is 5 steps for one process, and 3 for two.
    last = last_checkpoint(out)
    assert last["global_step"] == 3 * (last["epoch"] + 1) and (out / "correction.safetensors").exists()


def test_a_training_refuses_another_number_of_processes_than_was_started(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "one process")
    assert main(command(tmp_path / "out", "devices=2")) == 2
    assert "--set train.devices=1" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_tasks_on_several_nodes_meet_at_the_first_node_of_their_step(monkeypatch):
    step = {"NUM_NODES": "3", "NUM_TASKS": "28", "NODELIST": "a[07-08,12],b3", "TASKS_PER_NODE": "10(x2),8", "ID": "0"}
    task = {"SLURM_JOB_ID": "41", "SLURM_PROCID": "13", "SLURM_LOCALID": "3", "SLURM_NODEID": "1"}
    monkeypatch.setattr(os, "environ", task | {f"SLURM_STEP_{name}": value for name, value in step.items()})
    found = srun._as_torchrun()
    assert (found["MASTER_ADDR"], found["RANK"], found["LOCAL_WORLD_SIZE"]) == ("a07", "13", "10")
    os.environ["SLURM_STEP_ID"] = "1"
    assert srun._as_torchrun()["MASTER_PORT"] != found["MASTER_PORT"]


@pytest.fixture
def executor(slurm, tmp_path):
    """The folder holds a file of the user's, which must be all that is left."""
    folder = tmp_path / "my jobs"
    folder.mkdir()
    (folder / "1_0_notes.txt").touch()
    with SlurmExecutor(folder) as executor:
        yield executor
    assert os.listdir(folder) == ["1_0_notes.txt"]


def sleeper():
    """A local function travels by value, so the job need not import this module."""

    def sleep(started):
        started.touch()
        time.sleep(3 * PATIENCE)

    return sleep


def test_the_calls_before_a_wait_are_one_array_and_fail_alone(executor):
    def work(number, *, factor):
        if number == 1:
            raise InputError("no such entry")
        if number == 2:
            raise ValueError("holds a lock", threading.Lock())
        if number == 3:
            print("out of memory", file=sys.stderr, flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        return number * factor, os.environ["SLURM_ARRAY_JOB_ID"]

    calls = [functools.partial(work, number, factor=2) for number in range(6)]
    futures = [executor.submit(with_portable_errors, call) for call in calls]
    assert futures.pop().cancel()
    assert futures[4].result(PATIENCE) == (8, futures[0].result(PATIENCE)[1])
    assert type(error := futures[1].exception(PATIENCE)) is InputError and "in work" in error.__notes__[0]
    with pytest.raises(RuntimeError, match=r"ValueError.*holds a lock"):
        futures[2].result(PATIENCE)
    with pytest.raises(JobError, match=r"ended as FAILED.*out of memory"):
        futures[3].result(PATIENCE)
    assert executor.submit(abs, -3).result(PATIENCE) == 3


def test_jobs_end_when_cancelled_here_or_by_slurm_or_at_shutdown(executor, tmp_path):
    marks = [tmp_path / name for name in ("here", "outside", "shutdown")]
    here, outside, left = (executor.submit(sleeper(), mark) for mark in marks)
    with pytest.raises(TimeoutError):
        here.result(0)
    wait_until(lambda: all(mark.exists() for mark in marks), "the jobs run")
    assert here.cancel()
    with pytest.raises(concurrent.futures.CancelledError):
        here.result()
    subprocess.run(["scancel", outside.submitted.job_id], check=True)
    with pytest.raises(JobError, match="CANCELLED"):
        outside.result(PATIENCE)
    wait_until(lambda: queue("--format=%i") == [left.submitted.job_id], "one job is left")
    executor.shutdown()
    assert left.cancelled() and not queue()


def test_a_single_call_runs_once_from_within_another_array(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "9999")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    with SlurmExecutor(tmp_path, tasks_per_node=2, partition="main", timeout_min=10) as executor:
        assert executor.submit(lambda: os.environ["SLURM_NTASKS"]).result(PATIENCE) == "2"


def test_no_future_waits_for_what_cannot_come(executor, tmp_path, monkeypatch):
    with SlurmExecutor(tmp_path / "large", nodes=2) as large, pytest.raises(JobError, match="can never start"):
        large.submit(print).result(PATIENCE)
    monkeypatch.setattr(jobs, "_FILE_DELAY", 0)
    with pytest.raises(JobError, match="left no result"):
        executor.submit(os._exit, 0).result(PATIENCE)
    (squeue := tmp_path / "squeue").write_text("#!/bin/sh\necho Unable to contact slurm controller >&2; exit 1\n")
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(jobs, "_LONGEST_SILENCE", 0)
    with pytest.raises(JobError, match="Unable to contact"):
        executor.submit(time.sleep, 3 * PATIENCE).result(PATIENCE)


def test_wrong_parameters_are_refused_and_leave_nothing(slurm, tmp_path):
    with pytest.raises(InputError, match="slurm_partiton"):
        SlurmExecutor(tmp_path, partiton="main")
    with pytest.raises(InputError, match="misreads %"):
        SlurmExecutor(tmp_path / "%j")
    with SlurmExecutor(tmp_path, partition="absent") as executor, pytest.raises(InputError, match="nvalid partition"):
        executor.submit(print).result()
    assert not os.listdir(tmp_path)


def test_a_missing_slurm_or_submitit_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        SlurmExecutor(tmp_path)
    monkeypatch.setitem(sys.modules, "submitit", None)
    with pytest.raises(InputError, match="pip install submitit"):
        SlurmExecutor(tmp_path)

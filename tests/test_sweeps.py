import contextlib
import csv
import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from helpers import QUICK, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_long_runs import CASES

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.loading import read_config
from mgenkf_torch.devices import machine_bytes
from mgenkf_torch.sweeps import sweep as sweeps
from mgenkf_torch.sweeps.plan import batches, planned_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*the filter has diverged")

SETTINGS = [f"--set={key}={value}" for key, value in QUICK.items()]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:.*the readings say next to nothing")
def test_each_run_in_a_batch_equals_the_same_run_alone(case, tmp_path):
    preset, overrides = CASES[case]
    overrides = QUICK | overrides | {"end_time": 2.5, "outer.start": 0.5}
    over = {"observations.std": [1, 0.5]} if preset == "lorenz96" else {"truth.amplitude": [0.2, 0.12]}
    mg.sweep(preset, over, seeds=[4, 9], overrides=overrides, out=tmp_path, batch=4)
    for folder in sorted((tmp_path / "runs").iterdir())[1:3]:
        batched, alone = mg.Result.load(folder).dataset, mg.run(folder / "config.yaml").dataset
        for name in ("ensemble_mean", "parameter_mean", "parameter_std", "rmse_coarse"):
            # An inner loop magnifies rounding: it divides differences by small steps.
            np.testing.assert_allclose(batched[name], alone[name], atol=1e-10 if preset == "lorenz96" else 1e-6)


def test_only_runs_of_one_shape_share_a_batch():
    runs = planned_runs(read_config("burgers"), {"members": [10, 20], "truth.amplitude": [0.1, 0.2], "seed": [0, 1]})
    assert [[run.number for run in chunk] for chunk in batches(runs, 1, 3)] == [[0, 1, 2], [3], [4, 5, 6], [7]]


def test_a_lone_process_keeps_a_full_batch_however_many_cores_there_are(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    runs = planned_runs(read_config("burgers"), {"seed": list(range(64))})
    assert [[len(chunk) for chunk in batches(runs, count, None)] for count in (1, 4)] == [[64], [16] * 4]


@pytest.mark.parametrize(
    ("entry", "folder", "name"), [("0::", "", "memory.max"), ("7:memory:", "memory", "memory.limit_in_bytes")]
)
def test_the_memory_is_that_of_the_tightest_control_group(entry, folder, name, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/other\n{entry}/job/step\n")
    (step := tmp_path / "sys/fs/cgroup" / folder / "job/step").mkdir(parents=True)
    (step / name).write_text("max\n")
    assert machine_bytes(tmp_path) > 1e9
    (step.parent / name).write_text("123456\n")
    assert machine_bytes(tmp_path) == 123456


@pytest.mark.parametrize("damaged", [False, True])
def test_a_stopped_sweep_goes_on_within_its_runs(damaged, tmp_path, monkeypatch):
    def swept(out, **options):
        return mg.sweep("burgers", seeds=3, overrides=QUICK | {"end_time": 3}, out=tmp_path / out, **options)

    whole, times, step = swept("whole"), [], mg.MGEnKF.step

    def watched(self, reading):
        times.append(reading.time)
        if len(times) == 30:
            signal.raise_signal(signal.SIGTERM)
        return step(self, reading)

    monkeypatch.setattr(mg.MGEnKF, "step", watched)
    with pytest.raises(KeyboardInterrupt, match="mgenkf sweep --resume"):
        swept("stopped")
    if damaged:
        next(tmp_path.glob("stopped/checkpoints/*/*.safetensors")).write_bytes(b"half")
    with pytest.warns(UserWarning, match="start again") if damaged else contextlib.nullcontext():
        resumed = swept("stopped", batch=1)
    assert len(times) == 48 + 30 * damaged and not (tmp_path / "stopped" / "checkpoints").exists()
    assert resumed.drop_vars("seconds").identical(whole.drop_vars("seconds"))


def test_a_sweep_survives_a_failed_run_reports_and_resumes(tmp_path, monkeypatch):
    over = ["--over=truth.amplitude=0.2,40", "--over=inner.method=none,iterated", "--seeds=3", "--batch=6"]
    assert main(["sweep", "burgers", "--out", str(tmp_path), *over, *SETTINGS]) == 0
    data = xr.load_dataset(tmp_path / "sweep.nc")
    assert data["rmse.fine"].dims == ("truth.amplitude", "inner.method", "seed")
    assert all("true run blew up" in cause for cause in data.failure[1].values.flat)
    assert data["rmse.fine"][0].notnull().all() and data["rmse.fine"][1].isnull().all()
    assert data.parameter_mean_history.dims[-2:] == ("cycle_time", "parameter")
    row = next(
        row for row in csv.DictReader((tmp_path / "table.csv").read_text().splitlines()) if row["figure"] == "rmse.fine"
    )
    interval = scipy.stats.ttest_1samp(data["rmse.fine"][0, 0].values, 0).confidence_interval()
    assert (float(row["95% from"]), float(row["95% to"])) == pytest.approx(tuple(interval))
    assert EventAccumulator(str(tmp_path / "runs" / "00001" / "tensorboard")).Reload().PluginTagToContent("hparams")

    (tmp_path / "runs" / "00004" / "summary.json").unlink()
    repeated, original = [], sweeps._run_batch
    monkeypatch.setattr(
        sweeps, "_run_batch", lambda out, runs: (repeated.extend(run.number for run in runs), original(out, runs))
    )
    assert main(["sweep", "--resume", str(tmp_path)]) == 0
    assert set(repeated) == {4, *range(6, 12)}
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "sweep.nc")["rmse.fine"], data["rmse.fine"], atol=1e-8)


def test_a_mistyped_key_is_refused_before_any_run(tmp_path):
    with pytest.raises(mg.InputError, match="did you mean 'members'"):
        mg.sweep("burgers", {"member": [5, 6]}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_two_processes_give_what_one_gives(tmp_path):
    def command(out):
        return [
            "sweep",
            "burgers",
            "--out",
            str(tmp_path / out),
            "--seeds=3",
            "--batch=2",
            "--over=outer.reforecast=true,false",
            *SETTINGS,
        ]

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    subprocess.run([*torchrun, "-m", "mgenkf_torch", *command("two")], check=True, timeout=300)
    assert main(command("one")) == 0
    one, two = (xr.load_dataset(tmp_path / out / "sweep.nc").drop_vars("seconds") for out in ("one", "two"))
    assert one.identical(two)


def test_text_in_the_table_cannot_become_a_formula():
    assert sweeps.csv_text(["=key"], [["@value", -1.5]]).splitlines() == ["'=key,format_version", "'@value,-1.5,1"]


def test_a_sweep_planned_by_release_1_resumes(tmp_path):
    shutil.copy(ROOT / "tests" / "fixtures" / "version-1" / "sweep.yaml", tmp_path)
    swept = mg.sweep(
        "lorenz96", {"members": [10, 12]}, overrides={"end_time": 1, "output.average_from": None}, out=tmp_path
    )
    assert swept["rmse.coarse"].shape == (2, 1) and (swept["failure"] == "").all()

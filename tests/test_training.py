import inspect
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import QUICK, amplitude_prior, burgers_pair
from lightning.pytorch import Callback, Trainer

import mgenkf_torch as mg
from mgenkf_torch.cli import main
from mgenkf_torch.config.schema import TrainConfig
from mgenkf_torch.io.tensor_file import load_state

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

SMALL = ["runs=4", "cycles=24", "spin_up=1", "horizon=2", "epochs=3"]


def command(out, *settings):
    return ["train", "burgers-neural", "--out", str(out), *(f"--set=train.{each}" for each in [*SMALL, *settings])]


def last_checkpoint(out):
    return load_state(out / "checkpoints" / "last.safetensors", "training checkpoint")


def test_a_file_and_the_classes_have_the_same_defaults():
    in_python = {
        name.removesuffix("_size"): each.default
        for function in (mg.FineRunData, mg.FineRunData.simulate, mg.CorrectionModule)
        for name, each in inspect.signature(function).parameters.items()
    }
    in_a_file = TrainConfig().model_dump(exclude={"file", "epochs", "devices"})
    assert in_a_file == {name: in_python[name] for name in in_a_file}


def test_the_module_trains_under_the_users_own_trainer():
    class Scores(Callback):
        def __init__(self):
            self.seen = []

        def on_validation_end(self, trainer, module):
            self.seen.append(float(trainer.callback_metrics["val/free_run_error"]))

    fine, coarse = burgers_pair(length=3)
    data = mg.FineRunData.simulate(
        fine, coarse.grid, 1.0, interval=1 / 16, parameters=amplitude_prior(), runs=4, cycles=64, spin_up=3, horizon=4
    )
    scores, module = Scores(), mg.CorrectionModule(mg.Neural(coarse, 1 / 16, base=mg.Legendre(coarse, 0)))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    Trainer(max_epochs=30, check_val_every_n_epoch=30, callbacks=[scores], **quiet).fit(module, data)
    assert scores.seen[-1] < 0.4 * scores.seen[0]


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    assert main(command(tmp_path / "whole")) == 0

    def interrupt(self):
        if self.current_epoch == 2:
            raise OSError("power cut")

    with monkeypatch.context() as patch:
        patch.setattr(mg.CorrectionModule, "on_train_epoch_start", interrupt)
        assert main(command(tmp_path / "cut")) == 1
    assert main(["train", "--resume", str(tmp_path / "cut")]) == 0
    torch.testing.assert_close(
        *(last_checkpoint(tmp_path / name)["state_dict"] for name in ("whole", "cut")), rtol=0, atol=0
    )
    assert "Range of `amplitude`" in (tmp_path / "cut" / "card.md").read_text()
    tuned = QUICK | {"correction.file": tmp_path / "cut" / "correction.safetensors", "inner.method": "iterated"}
    assert mg.run("burgers", tuned).dataset.inner_accepted.sum() > 0


@pytest.mark.parametrize(("number", "step", "epochs"), [(signal.SIGTERM, 1, 1), (signal.SIGINT, 12, 2)])
def test_a_signal_saves_the_best_correction_and_the_training_resumes(
    number, step, epochs, tmp_path, monkeypatch, capsys
):
    assert main(command(tmp_path / "whole")) == 0
    out, handler = tmp_path / "cut", signal.getsignal(number)

    def interrupt(self, loss):
        if self.global_step == step:
            signal.raise_signal(number)

    with monkeypatch.context() as patch:
        patch.setattr(mg.CorrectionModule, "on_before_backward", interrupt)
        assert main(command(out)) == 128 + number
    assert f"mgenkf train --resume {out}" in capsys.readouterr().err and signal.getsignal(number) is handler
    assert f"after {epochs} of 3 epochs" in (out / "card.md").read_text()
    assert mg.load_correction(out / "correction.safetensors", burgers_pair(length=10)[1]).net.layers[-1].any()
    assert main(["train", "--resume", str(out)]) == 0
    assert "Stopped early" not in (out / "card.md").read_text()
    torch.testing.assert_close(
        *(last_checkpoint(each)["state_dict"] for each in (tmp_path / "whole", out)), rtol=0, atol=0
    )


def test_two_processes_share_the_batches(tmp_path):
    subprocess.run([sys.executable, "-m", "mgenkf_torch", *command(tmp_path, "devices=2")], check=True, timeout=300)
    # 3 runs of 23 windows in batches of 16 make 5 steps an epoch for one process, 3 for two.
    assert last_checkpoint(tmp_path)["global_step"] == 9
    assert mg.load_correction(tmp_path / "correction.safetensors", burgers_pair(length=10)[1]).net.layers[-1].any()


def test_training_on_the_users_snapshots(tmp_path):
    fine, _ = burgers_pair(length=10)
    times, states = np.arange(41) / 16, [torch.ones(641, dtype=torch.float64)]
    for time in times[:-1]:
        states.append(fine.advance(states[-1], {"amplitude": 0.17}, time, time + 1 / 16))
    snapshots = xr.Dataset(
        {"fine_state": (("time", "x"), torch.stack(states).numpy()), "amplitude": 0.17}, {"time": times}
    )
    snapshots.to_netcdf(tmp_path / "fine.nc")
    assert main(command(tmp_path / "out", f"file={tmp_path / 'fine.nc'}")) == 0
    assert "0.17 to 0.17" in (tmp_path / "out" / "card.md").read_text()

"""`mgenkf train`: a Trainer with checkpoints and TensorBoard, and a card for what it makes."""

import contextlib
import logging
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from mgenkf_torch.config.build import build_setup
from mgenkf_torch.config.initial import FirstState
from mgenkf_torch.config.inner import build_correction
from mgenkf_torch.config.loading import ConfigSource, load_config, load_stored, save_config
from mgenkf_torch.config.priors import parameters_of
from mgenkf_torch.config.schema import Config
from mgenkf_torch.corrections.stored import save_correction
from mgenkf_torch.devices import checked_device
from mgenkf_torch.errors import DivergenceError, require
from mgenkf_torch.io.atomic import write_text
from mgenkf_torch.io.tensor_file import load_state, save_state
from mgenkf_torch.io.versions import FORMAT_VERSION
from mgenkf_torch.runs.assimilation import tuned_for
from mgenkf_torch.runs.directory import CHECKPOINT_FILE, CORRECTION_FILE, SHARED_FILES, prepare
from mgenkf_torch.runs.inputs import check_output, with_own_correction
from mgenkf_torch.runs.interrupts import Interrupted, deferred_signals
from mgenkf_torch.training.data import FineRunData
from mgenkf_torch.training.launch import Launch, first_gpu, launched
from mgenkf_torch.training.module import BLOWN_UP, CorrectionModule

_OWN_FILES = (*SHARED_FILES, "checkpoints/best.safetensors", "checkpoints/last.safetensors", "card.md")
_KIND = "training checkpoint"
_SCORE = "val/free_run_error"


class _SafeCheckpoints(CheckpointIO):
    """Lightning's checkpoints, without pickle."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(exist_ok=True)
        save_state(Path(path), _KIND, checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_state(Path(path), _KIND)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _Checkpoint(ModelCheckpoint):
    """Remembers no paths, so that a training directory can be moved."""

    FILE_EXTENSION = ".safetensors"

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best_model_score}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["best"] is not None:
            self.best_model_path = self.kth_best_model_path = self.format_checkpoint_name({})
            self.best_model_score = self.kth_value = state_dict["best"]
            self.best_k_models = {self.best_model_path: self.kth_value}


class Stopped(Exception):
    """Leaves the epoch unfinished, and so without a checkpoint: a resumed training repeats it exactly."""


class StopOnSignal(Callback):
    """Stops all processes between two steps. The first epoch is finished, since there is no correction before it."""

    def __init__(self, signals: list[int]) -> None:
        """`signals` come from `deferred_signals`. One that only another process received is added to them."""
        self._signals = signals

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has just put in its own handler, which exits with 0 and can deadlock several processes.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        own = torch.tensor([self._signals[0] if self._signals else 0], device=pl_module.device)
        number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if number and trainer.current_epoch > 0:
            self._signals.append(number)
            raise Stopped


def _in_first_process(launch: Launch, action: Callable[[], None]) -> None:
    # Those that Lightning starts have not met yet, and each counts as alone.
    if launch.processes.count > 1 or getattr(rank_zero_only, "rank", 0) == 0:
        launch.processes.first_does(action)


def _devices(config: Config, launch: Launch) -> tuple[str, int | list[int]]:
    """Those of one node."""
    device, count = checked_device(config.device, getattr(torch, config.dtype)), config.train.devices // launch.nodes
    if device.type != "cuda":
        return device.type, count
    indices = list(range(first_gpu(config), first_gpu(config) + count))
    require(indices[-1] < torch.cuda.device_count(), f"there is no GPU {indices[-1]} here; lower train.devices")
    return "cuda", indices


def _module_and_data(config: Config, launch: Launch) -> tuple[CorrectionModule, FineRunData]:
    section = config.train
    _devices(config, launch)
    coarse, fine, _, interval, measured, config = build_setup(config)
    options: dict[str, Any] = {"horizon": section.horizon, "seed": config.seed, "batch_size": section.batch}
    options["dtype"] = getattr(torch, config.dtype)
    if section.file is not None:
        options["time_origin"] = config.read.get("time_origin")
        data = FineRunData.from_netcdf(section.file, coarse.grid, list(config.parameters), **options)
    else:
        options |= section.model_dump(include={"runs", "cycles", "spin_up"})
        options |= {"initial_std": config.initial.std, "start_time": config.start_time, "interval": interval}
        options |= {"initial_length": config.initial.length, "restriction": config.grid.restriction}
        initial = FirstState([config], fine, measured).on(fine.grid)
        data = FineRunData.simulate(fine, coarse.grid, initial, parameters=parameters_of([config]), **options)
    correction = build_correction(config, coarse, interval)
    return CorrectionModule(correction, section.learning_rate, through_solver=section.through_solver), data


def _card(config: Config, module: CorrectionModule, data: FineRunData, error: float, epochs: int) -> str:
    model = module.correction.model
    rows = {
        "Command": f"`{shlex.join(['mgenkf', *sys.argv[1:]])}`",
        "Equation": ", ".join(
            f"{key} = {value}".strip().replace("\n", "; ") for key, value in config.equation.model_dump().items()
        ),
        "Grid": ", ".join(f"{key} = {value}" for key, value in model.grid.describe().items()),
        "Time step": model.dt,
        "Correction": ", ".join(f"{key} = {value}" for key, value in module.correction.describe().items()),
        "Data": f"{len(data.states)} fine runs of {len(data.times) - 1} intervals, a quarter held out",
        **{f"Range of `{name}`": f"{each.min():.4g} to {each.max():.4g}" for name, each in data.parameters.items()},
        **(
            {"Stopped early": f"after {epochs} of {config.train.epochs} epochs"} if epochs < config.train.epochs else {}
        ),
        "Held-out free-run error": f"{error:.2%} of the field's standard deviation (RMS)",
        "Format version": FORMAT_VERSION,
    }
    return "# Trained correction\n\n| | |\n|---|---|\n" + "".join(
        f"| {key} | {value} |\n" for key, value in rows.items()
    )


def _trainer(config: Config, launch: Launch, out: Path, callbacks: list[Callback]) -> Trainer:
    accelerator, devices = _devices(config, launch)
    return Trainer(
        accelerator=accelerator,
        devices=devices,
        num_nodes=launch.nodes,
        strategy="ddp" if config.train.devices > 1 else "auto",
        max_epochs=config.train.epochs,
        callbacks=callbacks,
        plugins=[_SafeCheckpoints(), *([launch.environment] if launch.environment else [])],
        # Under Slurm, Lightning resumes unasked from any `hpc_ckpt_*` file in this folder.
        default_root_dir=out,
        logger=TensorBoardLogger(out, "tensorboard", "", default_hp_metric=False),
        log_every_n_steps=10,
        gradient_clip_val=1.0,
        enable_model_summary=False,
        enable_progress_bar=sys.stdout.isatty(),
        num_sanity_val_steps=0,
    )


def _fit(
    config: Config, launch: Launch, module: CorrectionModule, data: FineRunData, out: Path, resume_from: Path | None
) -> str | None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    folder = out.resolve() / "checkpoints"
    best = _Checkpoint(folder, "best", monitor=_SCORE, enable_version_counter=False)
    last = _Checkpoint(folder, "last", enable_version_counter=False)
    with deferred_signals(active=True) as signals:
        with warnings.catch_warnings(), tuned_for(data.batch_size * data.states.shape[-1]):
            # The data is in memory and small; Lightning's advice on loaders, folders and srun does not apply.
            warnings.filterwarnings("ignore", module="lightning")
            trainer = _trainer(config, launch, out, [best, last, StopOnSignal(signals)])
            with contextlib.suppress(Stopped, SIGTERMException):
                trainer.fit(module, datamodule=data, ckpt_path=resume_from)
        if not trainer.is_global_zero:
            # Also after a signal: on any other exit code, a launcher kills the first process while it saves.
            return None
        error = BLOWN_UP if best.best_model_score is None else float(best.best_model_score)
        if stable := error < BLOWN_UP / config.train.devices:
            module.load_state_dict(load_state(folder / "best.safetensors", _KIND)["state_dict"])
            save_correction(module.correction, out / CORRECTION_FILE)
            write_text(out / "card.md", card := _card(config, module, data, error, trainer.current_epoch))
    if signals:
        kept = f"the best correction so far is {out / CORRECTION_FILE}" if stable else "no epoch was stable yet"
        stopped = f"stopped after epoch {trainer.current_epoch} of {config.train.epochs}, and {kept}"
        raise Interrupted(signals[0], f"{stopped}; go on with: mgenkf train --resume {out}")
    if not stable:
        raise DivergenceError("no epoch gave a stable free run; train longer, or raise train.horizon")
    return f"{card}\nUse it with --set correction.file={out / CORRECTION_FILE}"


def train(experiment: ConfigSource, overrides: Mapping[str, Any], out: Path, overwrite: bool) -> str | None:
    """Returns the card, in the first process only. Under DDP each further process runs this too."""
    config = load_config(experiment, overrides, command="train")
    require(
        config.correction.file is None or Path(config.correction.file) != out.resolve() / CORRECTION_FILE,
        f"correction.file is in {out} and would be replaced; choose another --out",
    )

    def begin() -> None:
        stored = with_own_correction(config, out)
        prepare(out, True, _OWN_FILES)
        save_config(stored, out / "config.yaml")

    with launched(config) as launch:
        _in_first_process(launch, lambda: check_output(experiment, out, overwrite))
        module, data = _module_and_data(config, launch)
        _in_first_process(launch, begin)
        return _fit(config, launch, module, data, out, None)


def resume_training(directory: Path, overrides: Mapping[str, Any]) -> str | None:
    for key in overrides:
        require(
            key in ("train.epochs", "train.devices", "device"), f"{key} cannot change on resuming; start a new training"
        )
    is_run = any((directory / name).exists() for name in (CHECKPOINT_FILE, "results.nc"))
    require(
        (directory / "config.yaml").is_file() and not is_run, f"{directory} holds no training to resume; check the path"
    )
    config, last = (
        load_stored(directory / "config.yaml", overrides, command="train"),
        directory / "checkpoints" / "last.safetensors",
    )
    with launched(config) as launch:
        module, data = _module_and_data(config, launch)
        _in_first_process(launch, lambda: save_config(config, directory / "config.yaml"))
        return _fit(config, launch, module, data, directory, last if last.exists() else None)

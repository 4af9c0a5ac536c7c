"""A correction as a LightningModule."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.devices import checked_device, ieee_float32, moved, widest
from mgenkf_torch.errors import DivergenceError, require, require_positive
from mgenkf_torch.inner.gauss_newton import with_fitted_base
from mgenkf_torch.inner.replay import Replay, Windows, mismatches
from mgenkf_torch.inner.replay_fitter import calibrated
from mgenkf_torch.inner.tuning import TUNING
from mgenkf_torch.io.versions import FORMAT_VERSION, check_version
from mgenkf_torch.numerics.model import named_columns
from mgenkf_torch.training.data import FineRunData

_STEPS_PER_DOUBLING = 100
_MOST_FAILED_STEPS = 20
# Stands in for the error of a free run that blew up, so that checkpoints can still be ranked.
BLOWN_UP = 1e6


class CorrectionModule(LightningModule):
    """Trains `correction` in place by Adam, through rollouts that double up to the data's horizon.

    Logs `train/error` and `val/free_run_error`: RMS differences from the fine runs, over the
    field's standard deviation. If not `through_solver`, the scheme's coefficients are fitted once, without
    derivatives, and the net's gradients stop at the model's steps.
    """

    def __init__(self, correction: Correction, learning_rate: float = 0.01, *, through_solver: bool = True) -> None:
        super().__init__()
        require_positive("learning_rate", learning_rate)
        self.correction, self.learning_rate, self.through_solver = correction, learning_rate, through_solver
        self._failed_steps = 0

    def setup(self, stage: str) -> None:
        """Lightning calls this before it moves the weights to the device that it chose."""
        if widest(device := self.trainer.strategy.root_device) == torch.float64:
            return
        checked_device(device, torch.float32)
        self.correction.float()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, FineRunData) and data.states.dtype == torch.float64:
            advice = "give the data dtype=torch.float32, or the Trainer accelerator='cpu'"
            warnings.warn(f"{device} has no float64, so the correction trains in float32; {advice}", stacklevel=1)

    def transfer_batch_to_device(self, batch: dict[str, Any], device: torch.device, dataloader_idx: int) -> Any:
        """The times stay on the host, in float64."""
        dtype = batch["states"].dtype if widest(device) == torch.float64 else torch.float32
        named = {name: values.to(dtype).to(device) for name, values in batch["parameters"].items()}
        return batch | {"states": batch["states"].to(dtype).to(device), "parameters": named}

    def _windows(self, batch: dict[str, Any], horizon: int | None = None) -> Windows:
        times, states, named = batch["times"].cpu().numpy(), batch["states"], batch["parameters"]
        count, length = len(states), states.shape[1] - 1
        theta = torch.stack(list(named.values()), -1) if named else states.new_zeros(count, 0)
        replay = Replay(
            times[:, :-1].ravel(),
            times[:, 1:].ravel(),
            self.correction.model.grid,
            lambda columns, _: named_columns(list(named), columns),
            theta.repeat_interleave(length, 0)[None, :, None],
            states[:, :-1].flatten(0, 1)[None, :, None],
            states[:, 1:].flatten(0, 1)[None, :, None],
            np.arange(1),
        )
        return Windows(replay, length * np.arange(count), min(length, horizon or length))

    def _errors(self, windows: Windows) -> Tensor:
        psi = moved(self.correction.flat_weights(), windows.replay.forecast)[None, None]
        return windows.errors(self.correction, psi, through_solver=self.through_solver)

    @torch.no_grad()
    def on_train_batch_start(self, batch: dict[str, Any], batch_idx: int) -> None:
        if self.global_step == 0:
            replay = self._windows(batch).replay
            psi = moved(self.correction.flat_weights(), replay.forecast)[None, None]
            psi = psi if self.through_solver else with_fitted_base(self.correction, psi, self._windows(batch))
            psi = calibrated(self.correction, psi, replay)
            psi = self.correction.project(psi, replay.latest_parameters)
            self.correction.load_flat_weights(self.trainer.strategy.broadcast(psi[0, 0].cpu()))

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        windows = self._windows(batch, 2 ** min(20, self.global_step // _STEPS_PER_DOUBLING))
        error = self._errors(windows).square().mean().sqrt()
        require(error.requires_grad, "the coarse model gives no gradients; fit it with inner.method=iterated")
        self.log_dict(
            {"train/error": error.detach().nan_to_num(BLOWN_UP, BLOWN_UP), "train/horizon": float(windows.horizon)}
        )
        return error.log()

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        with ieee_float32():
            super().backward(loss, *arguments, **options)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A rollout that blew up must not poison the weights."""
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        if all(each.isfinite().all() for each in gradients):
            self._failed_steps = 0
            return
        self._failed_steps += 1
        if self._failed_steps == _MOST_FAILED_STEPS:
            raise DivergenceError(
                f"{_MOST_FAILED_STEPS} rollouts in a row blew up; lower the learning rate or the horizon"
            )
        optimizer.zero_grad()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: dict[str, Any], batch_idx: int) -> None:
        psi = self.correction.flat_weights()
        means = {
            name: torch.as_tensor(self.trainer.strategy.reduce(each.mean()))
            for name, each in batch["parameters"].items()
        }
        self.correction.load_flat_weights(self.correction.project(psi, means))

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> None:
        error = min(float(mismatches(self._errors(self._windows(batch)))[0]), BLOWN_UP)
        self.log("val/free_run_error", error, batch_size=len(batch["states"]), sync_dist=True, prog_bar=True)

    def configure_optimizers(self) -> Any:
        # The scheme's coefficients lead ψ, and take smaller steps than a net's weights.
        leading = self.correction.scheme_coefficients()
        groups: list[dict[str, Any]] = [
            {"params": [each for each in self.parameters() if each.requires_grad and each is not leading]}
        ]
        groups += [] if leading is None else [{"params": [leading], "lr": self.learning_rate * TUNING.coefficient_step}]
        optimiser = torch.optim.Adam(
            [group for group in groups if group["params"]], self.learning_rate, betas=(0.9, 0.99)
        )
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: 0.505 + 0.495 * math.cos(math.pi * min(1, step / steps))
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["mgenkf_format_version"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("mgenkf_format_version"), "the checkpoint")

"""Saving a run between two cycles, or a calibration between two iterations, and taking it up again."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mgenkf_torch.errors import require
from mgenkf_torch.external.workspace import current_workspace
from mgenkf_torch.filters.enkf import EnKF
from mgenkf_torch.io.tensor_file import load_state, save_state
from mgenkf_torch.observations.source import Source
from mgenkf_torch.report.history import History
from mgenkf_torch.runs.directory import CHECKPOINT_FILE

_KIND = "run checkpoint"
_DECIDED_SINCE = ("outer.bias", "outer.adaptation.fade")


def _setup(estimator: EnKF) -> dict[str, Any]:
    state = estimator.state_dict()
    shapes = {name: list(state[name].shape) for name in ("ensemble", "fine") if name in state}
    weights = 0 if state.get("psi") is None else state["psi"].shape[-1]
    inner = sorted(state.get("inner") or ())
    return shapes | {
        "parameters": list(estimator.parameters),
        "seed": np.asarray(estimator.seed).tolist(),
        "weights": weights,
        "lag": estimator.lag,
        "inner": inner,
    }


def read_checkpoint(directory: Path, kind: str, setup: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """Refuses one that was written with another `setup`. A key that it lacks was added by a later release."""
    path = directory / CHECKPOINT_FILE
    saved = load_state(path, kind, device)
    # Version 1 left these undecided, and a calibration does not use them.
    ignored = () if "stages" in saved.get("filter", ()) else _DECIDED_SINCE
    for key, value in setup.items():
        found = value if key in ignored else saved["setup"].get(key, value)
        require(found == value, f"{path} has {key} {found}, and this run {value}; go on with the original set-up")
    return saved


def write_checkpoint(directory: Path, kind: str, setup: dict[str, Any], state: dict[str, Any]) -> None:
    path = directory / CHECKPOINT_FILE
    try:
        save_state(path, kind, state | {"setup": setup})
    except OSError as error:
        raise OSError(
            f"cannot write {path} ({error.strerror}); the earlier one is kept: make room, then resume"
        ) from None


def load_filter(directory: Path, estimator: EnKF, settings: dict[str, Any]) -> dict[str, Any]:
    """Put a newly built filter where the checkpoint left off; returns the whole checkpoint."""
    saved = read_checkpoint(directory, _KIND, _setup(estimator) | settings, estimator.ensemble.device)
    models = estimator.model, getattr(estimator, "fine_model", estimator.model)
    if saved["filter"]["time"] > estimator.time and any(model.keeps_files for model in models):
        current_workspace().require_members_at(saved["filter"]["time"])
    estimator.load_state_dict(saved["filter"])
    return saved


class Checkpoints:
    """Remembers the last sound moment of a run, which is cheap, and writes it out when asked."""

    def __init__(
        self,
        directory: Path,
        period: float,
        estimator: EnKF,
        source: Source,
        history: History,
        settings: dict[str, Any],
    ) -> None:
        self.directory, self._period = directory, period
        self._estimator, self._source, self._history = estimator, source, history
        self._settings, self._setup = settings, _setup(estimator) | settings
        self._moment: dict[str, Any] | None = None
        self._written = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self._written >= self._period

    def mark(self, seconds: float) -> None:
        """Call between cycles, with the history flushed. Filters replace tensors and never change them."""
        self._moment = {
            "filter": self._estimator.state_dict(),
            "source": self._source.state_dict(),
            "lost_truths": list(self._source.failures.items()),
            "history": self._history.place(),
            "seconds": seconds,
            "timing": dict(self._estimator.stopwatch.seconds),
        }

    def write(self) -> None:
        if self._moment is None:
            return
        now = self._moment["filter"]["time"]
        rest = {"tables": self._history.tables_until(now), "readings": self._source.fingerprint(now)}
        write_checkpoint(self.directory, _KIND, self._setup, self._moment | rest)
        self._written = time.monotonic()

    def restore(self) -> float:
        """Go back to the file's moment, if there is a file. Returns the seconds run until then."""
        if not (self.directory / CHECKPOINT_FILE).exists():
            return 0.0
        saved, now = load_filter(self.directory, self._estimator, self._settings), self._estimator.time
        require(
            saved["readings"] == self._source.fingerprint(now),
            f"the observations up to t = {now:g} are not those that were assimilated; only append, or start a new run",
        )
        self._source.load_state_dict(saved["source"])
        self._source.failures = dict(saved.get("lost_truths", ()))
        self._history.restore(saved["history"], saved["tables"])
        self._estimator.stopwatch.seconds |= saved.get("timing", {})
        return saved["seconds"]

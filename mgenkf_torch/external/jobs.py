"""One member's work as a call that can run anywhere. Nothing here needs torch, so a job starts quickly."""

import pickle
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.errors import InputError
from mgenkf_torch.external.commands import ProgramError, Runner, log_end, quoted_log

STATE_FILE, WANTED_FILE = "state.npy", "wanted"
_KEPT_LOG_BYTES = 1 << 20

Work = Callable[[Runner, Path], np.ndarray]
"""Fills the runner's folder, runs the program and returns the new state. What it puts in the other folder is kept."""


def quoted(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, ProgramError) else f"{type(error).__name__}: {text[:1000]}"


def with_portable_errors(job: Callable[[], Any]) -> Any:
    """An exception that cannot be rebuilt in the parent process would break a whole process pool."""
    try:
        return job()
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RuntimeError(quoted(error)) from error
        raise


@dataclass(frozen=True)
class ProgramJob:
    """Works in a new folder under `scratch`. Its `result` appears whole or not at all, and is never made twice."""

    work: Work
    scratch: Path
    result: Path
    failure_log: Path | None
    timeout: float | None

    @property
    def finished(self) -> bool:
        return (self.result / STATE_FILE).is_file()

    def __call__(self) -> np.ndarray:
        if self.finished:
            try:
                return np.load(self.result / STATE_FILE)
            except (ValueError, EOFError):
                # A power cut can leave a file empty.
                shutil.rmtree(self.result)
        folder = Path(tempfile.mkdtemp(prefix="member-", dir=self.scratch))
        runner = Runner(folder / "case", folder / "log", self.timeout, wanted=self.scratch / WANTED_FILE)
        try:
            (kept := folder / "kept").mkdir()
            state = self.work(runner, kept)
            if not np.isfinite(state).all():
                raise ProgramError("its result holds NaN or infinity")
            np.save(kept / STATE_FILE, state)
            kept.rename(self.result)
            return state
        except InputError:
            raise
        except Exception as error:
            raise ProgramError(f"{quoted(error)}. {quoted_log(runner.log)}{self._kept(runner.log)}") from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _kept(self, log: Path) -> str:
        if self.failure_log is None or not (self.scratch / WANTED_FILE).exists():
            return ""
        self.failure_log.parent.mkdir(exist_ok=True)
        self.failure_log.write_bytes(log_end(log, _KEPT_LOG_BYTES))
        return f". See {self.failure_log}"

"""Calls as Slurm jobs, behind the interface of `concurrent.futures`.

submitit writes and submits the jobs. It follows them through `sacct`, which many clusters lack, so here they are
followed through their result files and `squeue`.
"""

import atexit
import contextlib
import os
import pickle
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mgenkf_torch.errors import InputError, MGEnKFError, require
from mgenkf_torch.external import janitor

# In seconds. Between these limits, the pause is a tenth of the time since the last submission.
_FILE_PAUSES = (0.05, 5.0)
_QUEUE_PAUSES = (1.0, 60.0)
# A shared file system may show a result only some time after its job has ended.
_FILE_DELAY = 60.0
_LONGEST_SILENCE = 900.0
_COMMAND_SECONDS = 120

_FAILED = {"BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
_NEVER_STARTS = re.compile(r"Partition(Config|NodeLimit|TimeLimit)|DependencyNeverSatisfied|launch.failed")
_UNLISTED = "no longer listed"
_GENERAL_PARAMETERS = {"name", "timeout_min", "mem_gb", "nodes", "cpus_per_task", "gpus_per_node", "tasks_per_node"}


class JobError(MGEnKFError):
    """A job that ended without a result."""


def _call(import_path: list[str], call: bytes) -> tuple[bytes, str | None]:
    """Runs in the job. Returns the pickled value, or the pickled exception and its traceback."""
    import cloudpickle

    # submitit ignores this signal, so a cancelled job would run on until it is killed.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.path[:0] = import_path
    try:
        function, args, kwargs = pickle.loads(call)
        return cloudpickle.dumps(function(*args, **kwargs)), None
    except Exception as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(raised := cloudpickle.dumps(error))
        except Exception:
            raised = pickle.dumps(JobError(f"{type(error).__name__}: {error}"))
        return raised, trace


def _slurm(*command: str) -> subprocess.CompletedProcess[str]:
    # The user's own filters, such as SQUEUE_PARTITION, would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _pause(limits: tuple[float, float], age: float) -> float:
    return min(max(limits[0], age / 10), limits[1])


class _JobFuture(Future[Any]):
    """It stays pending until its job ends, so that it can be cancelled while that runs."""

    def __init__(self, call: bytes) -> None:
        super().__init__()
        self.call: bytes | None = call
        self.job: Any = None
        self._cancelling = threading.RLock()
        self.batched_by: threading.Thread | None = None

    def cancel(self) -> bool:
        if self.abandon() and self.job is not None:
            _slurm("scancel", self.job.job_id)
        return self.cancelled()

    def abandon(self) -> bool:
        """Cancels the future alone. Returns whether it was pending."""
        with self._cancelling:
            if self.done() or not super().cancel():
                return False
        # This is what wakes `wait` and `as_completed`.
        self.set_running_or_notify_cancel()
        return True

    def fail(self, error: BaseException) -> None:
        with contextlib.suppress(InvalidStateError):
            self.set_exception(error)

    def result(self, timeout: float | None = None) -> Any:
        require(
            self.batched_by is not threading.current_thread(),
            "a batch is submitted only when it ends; ask for the result after the `with` block",
        )
        try:
            return super().result(timeout)
        except CancelledError:
            raise CancelledError(f"Slurm job {self.job.job_id if self.job else 'in a batch'} was cancelled") from None


@dataclass(eq=False)
class _Array:
    """The jobs of one `sbatch` call whose files are still in its `folder`."""

    folder: Path
    futures: dict[str, _JobFuture]
    missed_since: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._duty = "slurm", next(iter(self.futures)).split("_")[0], os.environ.get("SLURM_CONF", "")
        janitor.note(*self._duty)

    def collect(self) -> None:
        """Take the results that have arrived."""
        # One listing is cheaper than a look-up for each job, and refreshes a network file system's cache.
        names = set(os.listdir(self.folder))
        for number, future in list(self.futures.items()):
            if future.job.paths.result_pickle.name not in names:
                continue
            try:
                outcome, trace = future.job.result()
                value = pickle.loads(outcome)
            except Exception as error:
                value, trace = JobError(f"Slurm job {number} gave no readable result: {error}"), ""
            self._forget(number)
            if trace is None:
                with contextlib.suppress(InvalidStateError):
                    future.set_result(value)
            else:
                value.add_note(f"In Slurm job {number}:\n{trace}")
                future.fail(value)

    def judge(self, states: dict[str, tuple[str, str]]) -> None:
        """Fail the jobs that will give no result. `states` must be older than the last `collect`."""
        now = time.monotonic()
        for number, future in list(self.futures.items()):
            state, reason = states.get(number, (_UNLISTED, ""))
            if state in ("COMPLETED", _UNLISTED):
                if future.done() or now - self.missed_since.setdefault(number, now) >= _FILE_DELAY:
                    self.give_up(number, f"left no result ({state}); it was cancelled, or cannot write to its folder")
            elif state in _FAILED:
                self.give_up(number, f"ended as {state}" + f" ({reason})" * (reason not in ("", "None")))
            elif state == "PENDING" and _NEVER_STARTS.match(reason):
                _slurm("scancel", number)
                self.give_up(number, f"can never start ({reason}); ask for what the partition allows")

    def give_up(self, number: str, cause: str) -> None:
        future = self.futures[number]
        with contextlib.suppress(OSError), future.job.paths.stderr.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
            if lines := log.read().decode(errors="replace").strip().splitlines()[-5:]:
                cause += ". Its log ends: " + " | ".join(lines)
        self._forget(number)
        future.fail(JobError(f"Slurm job {number} {cause}"))

    def _forget(self, number: str) -> None:
        del self.futures[number]
        if not self.futures:
            janitor.note(*self._duty, pending=False)
            shutil.rmtree(self.folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            for path in list(self.folder.glob(f"{number}_*")):
                path.unlink()


def _queue_states(arrays: Sequence[_Array]) -> dict[str, tuple[str, str]]:
    """Each job's state, and Slurm's reason for it."""
    numbers = ",".join({number.split("_")[0] for array in arrays for number in array.futures})
    answer = _slurm("squeue", "--noheader", "--array", "--all", "--states=all", f"--jobs={numbers}", "-o%i|%T|%P|%r")
    if answer.returncode and "Invalid job id" not in answer.stderr:
        raise ConnectionError(answer.stderr.strip())
    rows = [line.strip().split("|", 3) for line in answer.stdout.splitlines() if line.count("|") >= 3]
    # With several partitions, the reason may hold for only one of them.
    return {number: (state, "" if "," in partitions else reason) for number, state, partitions, reason in rows}


def _for_submitit(parameters: dict[str, Any]) -> dict[str, Any]:
    named = {
        name if name in _GENERAL_PARAMETERS or name.startswith("slurm_") else f"slurm_{name}": value
        for name, value in parameters.items()
    }
    # A call runs once, and may start its own tasks. It has all of its time, by default the partition's.
    defaults: dict[str, Any] = {"slurm_use_srun": False, "slurm_signal_delay_s": 0}
    defaults |= {} if "timeout_min" in named else {"slurm_time": None}
    if own := os.environ.get("SLURM_ARRAY_JOB_ID"):
        # A single job would inherit this process's place in an array, and look for that job's files.
        reset = f'[ "$SLURM_ARRAY_JOB_ID" != {shlex.quote(own)} ] || unset SLURM_ARRAY_JOB_ID SLURM_ARRAY_TASK_ID'
        named["slurm_setup"] = [reset, *(named.get("slurm_setup") or [])]
    return defaults | named


class SlurmExecutor(Executor):
    """Runs each call as a Slurm job. `folder` holds the jobs' files while they run, and all nodes must share it.

    `submitit_parameters` are those of `submitit.AutoExecutor`, with or without their prefix `slurm_`: for example
    `timeout_min`, `partition` and `cpus_per_task`. A future raises what its call raised, or else a `JobError`
    that says why the job ended. Unlike other executors, this one cancels its jobs when it is shut down.
    """

    def __init__(self, folder: str | Path, **submitit_parameters: Any) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError("Slurm jobs need submitit, which is not installed; run: pip install submitit") from None
        for program in ("sbatch", "srun", "squeue", "scancel"):
            require(shutil.which(program), f"Slurm's {program} is not on the PATH; run this on a cluster's login node")
        self.folder = Path(folder).expanduser().resolve()
        require(not set("%\\") & set(str(self.folder)), f"Slurm misreads % and \\ in {self.folder}; choose another")
        self._submitit, self._parameters = submitit, _for_submitit(submitit_parameters)
        try:
            self._submitter(self.folder)
        except (NameError, ValueError, TypeError, AssertionError) as error:
            raise InputError(f"a Slurm parameter is wrong; mend it. submitit says: {error}") from None
        self._batch = threading.local()
        self._lock, self._wake = threading.RLock(), threading.Event()
        self._arrays: list[_Array] = []
        self._watcher: threading.Thread | None = None
        self._changed_at, self._closed = 0.0, False

    def _submitter(self, folder: Path) -> Any:
        parameters = dict(self._parameters)
        submitter = self._submitit.AutoExecutor(folder, "slurm", slurm_python=parameters.pop("slurm_python", None))
        submitter.update_parameters(**parameters)
        return submitter

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import cloudpickle

        self._require_open()
        future = _JobFuture(cloudpickle.dumps((fn, args, kwargs)))
        with self.batch():
            future.batched_by = threading.current_thread()
            self._batch.futures.append(future)
        return future

    @contextlib.contextmanager
    def batch(self) -> Iterator[None]:
        """This thread's calls become one job array when the block ends. If it raises, they are cancelled."""
        if hasattr(self._batch, "futures"):
            yield
            return
        futures: list[_JobFuture] = []
        self._batch.futures = futures
        try:
            yield
            if wanted := [future for future in futures if not future.done()]:
                self._start(wanted)
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        finally:
            del self._batch.futures
            for future in futures:
                future.batched_by = future.call = None

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("cannot schedule new futures after shutdown")

    def _start(self, futures: list[_JobFuture]) -> None:
        with self._lock:
            self._require_open()
            self.folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="jobs-", dir=self.folder))
            try:
                paths = [[os.path.abspath(each) for each in sys.path]] * len(futures)
                jobs = self._submitter(folder).map_array(_call, paths, [future.call for future in futures])
            except BaseException as error:
                shutil.rmtree(folder, ignore_errors=True)
                if isinstance(error, self._submitit.core.utils.FailedJobError):
                    raise InputError(f"Slurm did not take the job; check the parameters and sinfo. {error}") from None
                raise
            for future, job in zip(futures, jobs, strict=True):
                future.job = job.task(0)
            self._arrays.append(_Array(folder, {future.job.job_id: future for future in futures}))
            self._look_soon()
            if self._watcher is None:
                self._watcher = threading.Thread(target=self._watch, name="mgenkf-slurm", daemon=True)
                atexit.register(self.shutdown)
                self._watcher.start()
        # Another thread may have cancelled one before it had a job.
        if late := [future.job.job_id for future in futures if future.cancelled()]:
            _slurm("scancel", *late)

    def _look_soon(self) -> None:
        self._changed_at = time.monotonic()
        self._wake.set()

    def _open_arrays(self) -> list[_Array]:
        """If there are none, the watcher must end."""
        with self._lock:
            self._arrays = [array for array in self._arrays if array.futures]
            if not self._arrays:
                self._watcher = None
                atexit.unregister(self.shutdown)
            return list(self._arrays)

    def _watch(self) -> None:
        asked = answered = time.monotonic()
        while arrays := self._open_arrays():
            now, states = time.monotonic(), None
            age = now - self._changed_at
            try:
                if now - asked >= _pause(_QUEUE_PAUSES, age):
                    asked = now
                    try:
                        states, answered = _queue_states(arrays), now
                    except ConnectionError:
                        if now - answered >= _LONGEST_SILENCE:
                            raise
                for array in arrays:
                    array.collect()
                    if states is not None:
                        array.judge(states)
            except Exception as error:
                # Whatever went wrong, no future may be left waiting.
                if lost := [(array, number) for array in arrays for number in array.futures]:
                    _slurm("scancel", *(number for _, number in lost))
                for array, number in lost:
                    array.give_up(number, f"can no longer be followed ({error})")
            if any(array.futures for array in arrays):
                self._wake.wait(_pause(_FILE_PAUSES, age))
                self._wake.clear()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Cancels every unfinished job, whatever `cancel_futures` is. With `wait`, returns once they have ended."""
        with self._lock:
            self._closed, watcher = True, self._watcher
            futures = [future for array in self._arrays for future in list(array.futures.values())]
        for future in futures:
            future.abandon()
        if futures:
            _slurm("scancel", *(future.job.job_id for future in futures))
            self._look_soon()
        if wait and watcher not in (None, threading.current_thread()):
            watcher.join()

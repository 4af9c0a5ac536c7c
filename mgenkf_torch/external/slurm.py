"""Calls as Slurm jobs, behind the interface of `concurrent.futures`.

submitit writes and submits the jobs. It follows them through `sacct`, which many clusters lack, so here they are
followed through their result files and `squeue`.
"""

import contextlib
import math
import os
import pickle
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
import traceback
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from mgenkf_torch.errors import InputError, MGEnKFError, require
from mgenkf_torch.external import janitor
from mgenkf_torch.external.commands import quoted_log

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
        return cloudpickle.dumps(error), traceback.format_exc()


def _slurm(*command: str) -> subprocess.CompletedProcess[str]:
    # The user's own filters, such as SQUEUE_PARTITION, would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _queue_states(jobs: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Each job's state, and Slurm's reason for it."""
    arrays = ",".join({number.split("_")[0] for number in jobs})
    answer = _slurm("squeue", "--noheader", "--array", "--all", "--states=all", f"--jobs={arrays}", "-o%i|%T|%P|%r")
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


class _Job(Future[Any]):
    """It stays pending until it ends, so that it can be cancelled while it runs."""

    def __init__(self, executor: "SlurmExecutor") -> None:
        super().__init__()
        self._executor = executor
        self.submitted: Any = None
        self.missed_since = math.inf

    def result(self, timeout: float | None = None) -> Any:
        self._executor.follow(self.done, timeout)
        return super().result(0)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        self._executor.follow(self.done, timeout)
        return super().exception(0)

    def cancel(self) -> bool:
        if self.submitted is not None and not self.done():
            _slurm("scancel", self.submitted.job_id)
        return super().cancel()

    def collect(self) -> None:
        """Take the result that has arrived."""
        number = self.submitted.job_id
        try:
            outcome, trace = self.submitted.result()
            value = pickle.loads(outcome)
        except Exception as error:
            value, trace = JobError(f"Slurm job {number} gave no readable result: {error}"), ""
        if trace is None:
            self.set_result(value)
        else:
            value.add_note(f"In Slurm job {number}:\n{trace}")
            self.set_exception(value)

    def judge(self, state: str, reason: str) -> None:
        """Fail if no result will come."""
        if state in ("COMPLETED", _UNLISTED):
            self.missed_since = min(self.missed_since, time.monotonic())
            if time.monotonic() - self.missed_since >= _FILE_DELAY:
                self.give_up(f"left no result ({state}); it was cancelled, or cannot write to its folder")
        elif state in _FAILED:
            self.give_up(f"ended as {state}" + f" ({reason})" * (reason not in ("", "None")))
        elif state == "PENDING" and _NEVER_STARTS.match(reason):
            _slurm("scancel", self.submitted.job_id)
            self.give_up(f"can never start ({reason}); ask for what the partition allows")

    def give_up(self, cause: str) -> None:
        log = quoted_log(self.submitted.paths.stderr)
        self.set_exception(JobError(f"Slurm job {self.submitted.job_id} {cause}. {log}"))


class SlurmExecutor(Executor):
    """Runs each call as a Slurm job. `folder` holds the jobs' files while they run, and all nodes must share it.

    `submitit_parameters` are those of `submitit.AutoExecutor`, with or without their prefix `slurm_`: for example
    `timeout_min`, `partition` and `cpus_per_task`. A future raises what its call raised, or else a `JobError`
    that says why the job ended.

    It serves one thread, and works only while that waits for a future's `result` or `exception`. The calls made
    until then become one job array.
    """

    def __init__(self, folder: str | Path, **submitit_parameters: Any) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError("Slurm jobs need submitit, which is not installed; run: pip install submitit") from None
        for program in ("sbatch", "srun", "squeue", "scancel"):
            require(shutil.which(program), f"Slurm's {program} is not on the PATH; run this on a cluster's login node")
        self._parent, self._parameters = Path(folder).expanduser().resolve(), _for_submitit(submitit_parameters)
        require(not set("%\\") & set(str(self._parent)), f"Slurm misreads % and \\ in {self._parent}; choose another")
        self._submitit = submitit
        try:
            self._change_folder()
        except (NameError, ValueError, TypeError, AssertionError) as error:
            raise InputError(f"a Slurm parameter is wrong; mend it. submitit says: {error}") from None
        self._waiting: dict[_Job, bytes] = {}
        self._running: dict[str, _Job] = {}
        self._once_idle = contextlib.ExitStack()
        self._changed_at = self._asked_at = self._answered_at = 0.0

    def _change_folder(self) -> None:
        """Other nodes may remember a folder that has been removed, so no name is used twice."""
        self._folder, parameters = self._parent / f"jobs-{uuid.uuid4().hex}", dict(self._parameters)
        python = parameters.pop("slurm_python", None)
        self._submitter = self._submitit.AutoExecutor(self._folder, "slurm", slurm_python=python)
        self._submitter.update_parameters(**parameters)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import cloudpickle

        job = _Job(self)
        self._waiting[job] = cloudpickle.dumps((fn, args, kwargs))
        return job

    def follow(self, done: Callable[[], bool], timeout: float | None = None) -> None:
        """Start the waiting calls, and look after all jobs until `done`."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._start()
        while not done() and time.monotonic() < deadline:
            time.sleep(self._pause(_FILE_PAUSES))
            try:
                self._look()
            except OSError as error:
                _slurm("scancel", *self._running)
                for job in self._running.values():
                    if not job.done():
                        job.give_up(f"can no longer be followed ({error})")
                self._running = {}
        if not self._running:
            self._once_idle.close()

    def _start(self) -> None:
        calls = {job: call for job, call in self._waiting.items() if not job.cancelled()}
        self._waiting = {}
        if not calls:
            return
        if not self._running:
            self._change_folder()
            self._once_idle.callback(shutil.rmtree, self._folder, ignore_errors=True)
        import_path = [os.path.abspath(each) for each in sys.path]
        try:
            array = self._submitter.map_array(_call, [import_path] * len(calls), list(calls.values()))
        except (self._submitit.core.utils.FailedJobError, OSError) as error:
            for job in calls:
                job.set_exception(InputError(f"Slurm did not take the job; check the parameters and sinfo. {error}"))
            return
        duty = "slurm", array[0].job_id.split("_")[0], os.environ.get("SLURM_CONF", "")
        janitor.note(*duty)
        self._once_idle.callback(janitor.note, *duty, pending=False)
        for job, submitted in zip(calls, array, strict=True):
            job.submitted = submitted.task(0)
            self._running[submitted.job_id] = job
        self._changed_at = self._asked_at = self._answered_at = time.monotonic()

    def _pause(self, limits: tuple[float, float]) -> float:
        return min(max(limits[0], (time.monotonic() - self._changed_at) / 10), limits[1])

    def _states(self) -> dict[str, tuple[str, str]] | None:
        """`None` if it is too soon to ask again, or Slurm has been silent for a short while."""
        if time.monotonic() - self._asked_at < self._pause(_QUEUE_PAUSES):
            return None
        self._asked_at = time.monotonic()
        try:
            states, self._answered_at = _queue_states(self._running), self._asked_at
        except ConnectionError:
            if self._asked_at - self._answered_at >= _LONGEST_SILENCE:
                raise
            return None
        return states

    def _look(self) -> None:
        # The queue comes first, so that a job which ends in between is not taken to have left no result.
        states = self._states()
        # One listing is cheaper than a look-up for each job, and refreshes a network file system's cache.
        files = set(os.listdir(self._folder))
        for number, job in list(self._running.items()):
            state, reason = (states or {}).get(number, (_UNLISTED, ""))
            if not job.done() and job.submitted.paths.result_pickle.name in files:
                job.collect()
            if not job.done() and states is not None:
                job.judge(state, reason)
            has_left_queue = states is not None and state in ("COMPLETED", _UNLISTED, *_FAILED)
            if has_left_queue if job.cancelled() else job.done():
                del self._running[number]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Cancels every unfinished job, whatever `cancel_futures` is. With `wait`, returns once they have ended."""
        for job in (*self._waiting, *self._running.values()):
            job.cancel()
        self._changed_at = time.monotonic()
        self.follow(lambda: not (wait and self._running))

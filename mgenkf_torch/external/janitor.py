"""Clears up after this process however it ends, even by SIGKILL.

The janitor is a small process of its own, which runs this file. It is told through a pipe what there is to clear up,
and does so when the pipe closes.
"""

import atexit
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

_GRACE_SECONDS = 2.0
_lock = threading.Lock()
_pipe: int | None = None


def _started() -> int:
    reading, writing = os.pipe()
    command, quiet = [sys.executable, "-IS", __file__], subprocess.DEVNULL
    janitor = subprocess.Popen(command, stdin=reading, stdout=quiet, stderr=quiet, start_new_session=True)
    os.close(reading)
    # These run in reverse order.
    atexit.register(janitor.wait)
    atexit.register(_close_pipe)
    return writing


def note(*duty: str, pending: bool = True) -> None:
    """A duty is `"session", leader`, or `"slurm", job, its SLURM_CONF`, or `"folder", path`."""
    global _pipe
    with _lock, contextlib.suppress(BrokenPipeError):
        _pipe = _started() if _pipe is None else _pipe
        os.write(_pipe, json.dumps([pending, *duty]).encode() + b"\n")


def _close_pipe() -> None:
    """Also after a fork, whose copy would keep it open."""
    global _pipe, _lock
    if _pipe is not None:
        os.close(_pipe)
    _pipe, _lock = None, threading.Lock()


def end_session(leader: int) -> None:
    """MPI ranks leave their launcher's process group, but not its session."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
    for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if name.isdecimal() and os.getsid(int(name)) == leader:
                os.kill(int(name), signal.SIGKILL)


def ask_to_end(leaders: list[int]) -> None:
    """A launcher needs a moment to stop its ranks on other nodes."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for number in (signal.SIGTERM, 0):
        for leader in leaders:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(leader, number)
                while not number and time.monotonic() < deadline:
                    time.sleep(0.02)
                    with contextlib.suppress(ChildProcessError):
                        os.waitpid(leader, os.WNOHANG)
                    os.killpg(leader, 0)


def _serve() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    duties = set[tuple[str, ...]]()
    for line in sys.stdin:
        with contextlib.suppress(ValueError):
            pending, *duty = json.loads(line)
            (duties.add if pending else duties.discard)(tuple(duty))
    leaders = [int(duty[1]) for duty in duties if duty[0] == "session"]
    ask_to_end(leaders)
    for leader in leaders:
        end_session(leader)
    for _, job, settings in (duty for duty in duties if duty[0] == "slurm"):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("SCANCEL_")}
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(
                ["scancel", job], env=environment | ({"SLURM_CONF": settings} if settings else {}), timeout=60
            )
    for _, path in (duty for duty in duties if duty[0] == "folder"):
        shutil.rmtree(path, ignore_errors=True)


if __name__ == "__main__":
    _serve()
elif hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_pipe)

"""Runs a program without a shell, into a log, and leaves none of its processes behind."""

import math
import os
import re
import shlex
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mgenkf_torch.errors import InputError, MGEnKFError, require
from mgenkf_torch.external import janitor

_LOOK_SECONDS = 0.25
_FRAME = re.compile(r"(\[\d+\] )?#\d+ .*( at | in /)")
_QUOTED_LINES, _QUOTED_CHARACTERS = 6, 600


class ProgramError(MGEnKFError):
    """A program that gave no usable result."""


def words_of(command: str | Sequence[object]) -> list[str]:
    """A line is split as a shell would, but nothing in it is expanded."""
    try:
        words = shlex.split(command) if isinstance(command, str) else list(map(str, command))
    except ValueError as error:
        raise InputError(f"cannot split the command {command!r} ({error}); give it as a list of words") from None
    require(words, "a command is empty; give a program and its arguments")
    for word in words if isinstance(command, str) else ():
        require(
            not re.fullmatch(r"\d?[<>].*|[|&;]+", word),
            f"the command {command!r} needs a shell for '{word}', and none is used; put it in a script and run that",
        )
    return words


def log_end(path: Path, size: int = 20_000) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - size))
        return log.read()


def quoted_log(path: Path) -> str:
    """From its fatal error on, if it names one; else its last lines. The frames of a stack trace would hide both."""
    lines = [" ".join(line.split()) for line in log_end(path).decode(errors="replace").splitlines() if line.strip()]
    lines = [line for line in lines if not _FRAME.match(line)]
    fatal = [number for number, line in enumerate(lines) if "FATAL" in line]
    shown = lines[fatal[0] :][:_QUOTED_LINES] if fatal else lines[-_QUOTED_LINES:]
    text = " | ".join(line[: _QUOTED_CHARACTERS // 3] for line in shown)
    return f"Its log says: {text[:_QUOTED_CHARACTERS] if fatal else text[-_QUOTED_CHARACTERS:]}" if text else "No log"


@dataclass
class Runner:
    """Runs commands in `folder`. Together they get `timeout` seconds, and each may be silent for `silence`.

    They are stopped as soon as the file `wanted` is gone, which reaches them on any node.
    """

    folder: Path
    log: Path
    timeout: float | None = None
    silence: float = math.inf
    wanted: Path | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    _began: float = field(default_factory=time.monotonic)

    def __call__(self, command: Sequence[str]) -> None:
        name, environment = Path(command[0]).name, {**os.environ, **self.environment, "PWD": str(self.folder)}
        with self.log.open("ab") as log:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=self.folder,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except OSError as error:
                raise ProgramError(f"{name} could not be started ({error.strerror})") from None
        janitor.note("session", str(process.pid))
        try:
            code = self._awaited(process, name)
        finally:
            if process.poll() is None:
                janitor.ask_to_end([process.pid])
            janitor.end_session(process.pid)
            process.wait()
            janitor.note("session", str(process.pid), pending=False)
        if code < 0:
            raise ProgramError(f"{name} was ended by signal {-code} ({signal.strsignal(-code)})")
        if code:
            raise ProgramError(f"{name} exited with code {code}")

    def _awaited(self, process: subprocess.Popen[bytes], name: str) -> int:
        size, heard = -1, time.monotonic()
        while True:
            try:
                return process.wait(_LOOK_SECONDS)
            except subprocess.TimeoutExpired:
                now = time.monotonic()
            if self.wanted is not None and not self.wanted.exists():
                raise ProgramError(f"{name} was stopped, as the run has ended")
            if self.timeout is not None and now - self._began > self.timeout:
                raise ProgramError(f"{name} was stopped at the timeout of {self.timeout:g} s")
            if size != (size := self.log.stat().st_size):
                heard = now
            elif now - heard > self.silence:
                raise ProgramError(f"{name} was stopped after {self.silence:g} s without output; a timeout lifts that")

"""Models whose members are runs of an external program."""

import copy
import functools
import hashlib
import os
import re
import shutil
import weakref
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mgenkf_torch.errors import InputError, require, require_count, require_positive
from mgenkf_torch.external.commands import words_of
from mgenkf_torch.external.foam.case import copy_writable
from mgenkf_torch.external.jobs import WANTED_FILE, ProgramJob, Work
from mgenkf_torch.external.templates import PLACEHOLDER, TIMES, Reader, Recipe, Writer, text_of
from mgenkf_torch.external.workspace import TEMPLATES, Workspace, current_workspace, remove
from mgenkf_torch.models.members import Job, MemberModel
from mgenkf_torch.numerics.model import Parameters
from mgenkf_torch.numerics.space import Space


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ProgramModel(MemberModel):
    """Each member runs in a new copy of a template, in the run's workspace. A subclass says what its `work` is.

    Without an `executor`, `workers` members run at once on this machine. One that fails, or outlasts `timeout`
    seconds, is run again `retries` times.
    """

    runs_programs = True
    restart_loss = "the program needs more than its state to go on; put that into the state, or read less often"
    """Why a run in pieces may differ from an unbroken one, and what helps."""
    _original: "ProgramModel"

    def __init__(
        self,
        name: str,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        retries: int = 2,
        timeout: float | None = None,
        cores_each: int = 1,
    ) -> None:
        require(os.name == "posix", "external programs need Linux or macOS; on Windows, use WSL")
        require(executor is None or workers is None, "the executor decides how many members run at once; drop workers")
        require_count("workers", 1 if workers is None else workers)
        require_count("retries", retries, least=0)
        require_positive("timeout", 1 if timeout is None else timeout)
        self.workers = None if executor else workers or max(1, usable_cores() // cores_each)
        self.name, self.retries, self.timeout = re.sub(r"[^\w.-]", "_", name), retries, timeout
        # The grid may be known only once the template has been made.
        super().__init__(None, executor=executor or ThreadPoolExecutor(self.workers))  # type: ignore[arg-type]
        self._template, self._fingerprint = TEMPLATES.new_folder(self.name), ""
        self._staged: Path | None = None
        weakref.finalize(self, remove, self._template)

    @property
    def _workspace(self) -> Workspace:
        return current_workspace(shared=self.workers is None)

    def _seal(self, *settings: object) -> None:
        """Results are reused only while the template and these settings stay the same."""
        digest = hashlib.sha256(repr(settings).encode())
        for path in sorted(filter(Path.is_file, self._template.rglob("*"))):
            digest.update(os.fsencode(path.relative_to(self._template)))
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        self._fingerprint = digest.hexdigest()

    def apart(self, role: str) -> "ProgramModel":
        other = copy.copy(self)
        # The template lasts as long as the model that made it.
        other.name, other._original = f"{self.name}-{role}", self
        return other

    def sizes_on_disk(self) -> tuple[int, int]:
        """The bytes of the template, and of the largest result that is at hand."""

        def size(folder: Path) -> int:
            return sum(path.stat().st_size for path in folder.rglob("*"))

        return size(self._template), max(map(size, self._results.folder.iterdir()), default=0)

    @contextmanager
    def _call(self) -> Iterator[tuple[Path, Path]]:
        """The template where every node sees it, and a folder for one call. Leaving stops the call's programs."""
        workspace = self._workspace
        if self.workers:
            template = self._template
        else:
            if self._staged is None or not self._staged.is_relative_to(workspace.folder) or not self._staged.exists():
                self._staged = workspace.new_folder(self.name)
                weakref.finalize(self, remove, self._staged)
                copy_writable(self._template, self._staged)
            template = self._staged
        (wanted := (scratch := workspace.new_folder("call")) / WANTED_FILE).touch()
        try:
            yield template, scratch
        finally:
            wanted.unlink(missing_ok=True)
            remove(scratch)

    @abstractmethod
    def require_transient(self) -> None:
        """Raise `InputError` unless it can be stopped and taken up again at any time."""

    def advance(self, state: Tensor, parameters: Parameters, start: float, stop: float) -> Tensor:
        self.require_transient()
        return state.clone() if stop == start else self._run(state, parameters, start, stop, steady=False)

    def _run(self, state: Tensor, parameters: Parameters, start: float, stop: float, steady: bool) -> Tensor:
        self._results, self._is_steady = self._workspace.results(self, self.name, self._fingerprint), steady
        self._earlier = self._results.starting_at(None if steady else start)
        with self._call() as self._folders:
            return super().advance(state, parameters, start, stop)

    def _when(self, start: float, stop: float) -> str:
        return "" if self._is_steady else super()._when(start, stop)

    def job(self, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float) -> Job:
        key = hashlib.sha256(repr((self._fingerprint, member, start, sorted(parameters))).encode() + state.tobytes())
        for name in sorted(parameters):
            key.update(np.asarray(parameters[name]).tobytes())
        template, scratch = self._folders
        return ProgramJob(
            self.work(template, member, state, parameters, float(start), float(stop)),
            scratch,
            self._results.place(None if self._is_steady else stop, key.hexdigest()[:24]),
            self._workspace.failure_log(f"{self.name}-member-{member}"),
            self.timeout,
        )

    @abstractmethod
    def work(
        self, template: Path, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float
    ) -> Work:
        """To reach another process it must pickle, so it should not refer to the model."""


class Program(ProgramModel):
    """Any program as a model on `grid`. Each member runs `command`, without a shell, in a copy of `template`.

    In the command and in the files `fill`, `{{name}}` stands for a parameter, and `{{start}}`, `{{stop}}`,
    `{{duration}}` and `{{member}}` for what they say. The state goes in through the file `input` and comes back through
    `output`: `.npy`, `.bin` (raw float64) or text. In their place, `input(folder, state, parameters, start, stop)` and
    `output(folder)` may be functions. A program that is told no time is taken to solve for its steady state.

    Further `options` are `executor`, `workers`, `retries` and `timeout`.
    """

    def __init__(
        self,
        template: str | Path,
        command: str | Sequence[str],
        grid: Space,
        *,
        output: str | Reader,
        input: str | Writer | None = None,
        fill: Sequence[str] = (),
        name: str | None = None,
        **options: Any,
    ) -> None:
        template, words, fill = Path(template).resolve(), words_of(command), [fill] if isinstance(fill, str) else fill
        require(template.is_dir(), f"the template {template} is not a folder; give the one that holds the input files")
        current_workspace().require_outside(template)
        for file in (*fill, *(each for each in (input, output) if isinstance(each, str))):
            inside = not Path(file).is_absolute() and ".." not in Path(file).parts
            require(inside, f"{file} lies outside the member's folder; give a path within it")
            require(
                file not in fill or (template / file).is_file(), f"{template} has no {file} to fill; correct the name"
            )
        require(
            shutil.which(template / words[0] if "/" in words[0] else words[0]),
            f"the program {words[0]} is not found or may not be run; put it on the PATH, give its full path, "
            "or write ./NAME for an executable file in the template",
        )
        super().__init__(name or template.name, **options)
        copy_writable(template, self._template)
        self.grid, self._recipe = grid, Recipe(words, list(fill), input, output)
        texts = [*words, *(text_of(template / each) for each in fill)]
        self._named = {name for text in texts for name in PLACEHOLDER.findall(text)}
        self._has_time = callable(input) or bool(self._named & set(TIMES))
        self._seal(words, fill, *(getattr(each, "__qualname__", each) for each in (input, output)))

    def check(self, state: Tensor, parameters: Parameters) -> None:
        own = {*TIMES, "member"}
        require(not own & parameters.keys(), f"{', '.join(sorted(own))} are taken as names; rename the parameter")
        for name in sorted(self._named - own - parameters.keys()):
            raise InputError(f"the program is given {{{{{name}}}}}, which has no value; add it to parameters")
        if not callable(self._recipe.input):
            for name in sorted(parameters.keys() - self._named):
                raise InputError(
                    f"the program is never given '{name}'; write {{{{{name}}}}} in its command or a file of fill"
                )

    def require_transient(self) -> None:
        require(
            self._has_time and self._recipe.input is not None,
            "to run in time, a program needs an input for its state, and {{start}} and {{stop}} or {{duration}}; "
            "give them, or calibrate its steady state (calibrate.steady)",
        )

    def steady(self, state: Tensor, parameters: Parameters) -> Tensor | None:
        marches = self._has_time and self._recipe.input is not None
        return None if marches else self._run(state, parameters, 0.0, 1.0, steady=True)

    def work(
        self, template: Path, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float
    ) -> Work:
        return functools.partial(self._recipe.run, template, state, parameters, (start, stop), member)

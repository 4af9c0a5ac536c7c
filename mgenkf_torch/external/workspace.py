"""Where external programs work, and where their finished members wait for a checkpoint or a resume."""

import contextlib
import contextvars
import functools
import json
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external import janitor
from mgenkf_torch.io.versions import FORMAT_VERSION, check_version

MEMBERS_FOLDER = "members"
_MARK = "mgenkf.json"


def is_workspace(folder: Path) -> bool:
    return folder.name == MEMBERS_FOLDER and (folder / _MARK).is_file()


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


class Results:
    """One model's finished members, a folder each, named by the time reached and by all that went in.

    One is spent once the model starts from another time than its own. Until the next checkpoint a resume may still
    ask for it, so it goes only then.
    """

    def __init__(self, folder: Path, earlier: Path | None, await_checkpoint: bool) -> None:
        self.folder, self._earlier, self._await_checkpoint = folder, earlier, await_checkpoint
        self._live: dict[Path, float | None] = {}
        self._spent = set[Path]()
        folder.mkdir(parents=True, exist_ok=True)

    def starting_at(self, time: float | None) -> list[Path]:
        """Begins a call, and returns the results that it goes on from. A steady solve has no `time`."""
        if self._earlier is not None and time is not None:
            self._live = dict.fromkeys(self._earlier.glob(f"{time:.15g}_*"), time)
        self._earlier = None
        reached = {
            path: end for path, end in self._live.items() if time is not None and f"{end:.15g}" == f"{time:.15g}"
        }
        self._spent |= {path for path in self._live.keys() - reached.keys() if path.parent == self.folder}
        self._live = reached
        if not self._await_checkpoint:
            self.drop_spent()
        return sorted(filter(Path.is_dir, reached))

    def place(self, stop: float | None, key: str) -> Path:
        path = self.folder / f"{'steady' if stop is None else format(stop, '.15g')}_{key}"
        self._spent.discard(path)
        self._live[path] = stop if stop is not None else float("nan")
        return path

    def drop_spent(self) -> None:
        while self._spent:
            remove(self._spent.pop())

    def keep_only_live(self) -> None:
        for path in set(self.folder.iterdir()) - self._live.keys():
            remove(path)


class Workspace:
    """The folder `members` of a run's directory `out`, or else a temporary one in `parent`. It is made on first use.

    `earlier` is the directory of a run whose members this one goes on from.
    """

    def __init__(self, out: Path | None = None, earlier: Path | None = None) -> None:
        self._out, self._earlier = out and out.resolve(), earlier and earlier.resolve()
        self.parent: Path | None = None
        self._results = weakref.WeakKeyDictionary[object, Results]()
        self._names: list[str] = []
        self._kept: list[Results] = []
        self._lock: IO[str] | None = None
        self._made_out = False
        self.closing = contextlib.ExitStack()

    def require_outside(self, template: Path) -> None:
        require(
            self._out is None or not self._out.is_relative_to(template),
            f"the output would lie within {template}, which every member copies; choose another --out",
        )

    @functools.cached_property
    def folder(self) -> Path:
        if self._out is None:
            folder = Path(tempfile.mkdtemp(prefix="mgenkf-members-", dir=self.parent)).resolve()
            janitor.note("folder", str(folder))
        else:
            folder, self._made_out = self._out / MEMBERS_FOLDER, not self._out.exists()
            self._claim(folder)
            remove(folder / "scratch")
        (folder / "scratch").mkdir()
        return folder

    def _claim(self, folder: Path) -> None:
        import fcntl

        require(is_workspace(folder) or not folder.exists(), f"{folder} is not a run's own; move it, or change --out")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = mark = (folder / _MARK).open("a+")
        except OSError as error:
            raise InputError(f"cannot create {folder} ({error.strerror}); choose another directory") from None
        try:
            fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            mark.close()
            raise InputError(f"another run is at work in {self._out}; stop it, or choose another --out") from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        if mark.tell():
            check_version((folder / _MARK).read_text().strip('{}"\n').rpartition(" ")[2], folder / _MARK)
        else:
            print(json.dumps({"format_version": FORMAT_VERSION}), file=mark, flush=True)

    def new_folder(self, prefix: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{prefix}-", dir=self.folder / "scratch"))

    def failure_log(self, name: str) -> Path | None:
        return None if self._out is None else self.folder / "logs" / f"{name}.log"

    def results(self, model: object, name: str, fingerprint: str) -> Results:
        if model not in self._results:
            if not self._names and self._earlier is None:
                remove(self.folder / "finished")
                remove(self.folder / "logs")
            own = f"{name}-{self._names.count(name)}"
            self._names.append(name)
            earlier = self._earlier and self._earlier / MEMBERS_FOLDER / "finished" / own
            self._results[model] = results = Results(self.folder / "finished" / own, earlier, self._out is not None)
            if earlier and (mark := Path(f"{earlier}.sha256")).is_file() and mark.read_text() not in ("", fingerprint):
                message = f"the files or the program of {name} have changed since the run in {self._earlier} began"
                warnings.warn(f"{message}, so its results will mix both; undo that, or start anew", stacklevel=2)
            if self._out is None:
                weakref.finalize(model, remove, results.folder)
            else:
                Path(f"{results.folder}.sha256").write_text(fingerprint)
                self._kept.append(results)
        return self._results[model]

    def require_members_at(self, time: float) -> None:
        folder = (self._earlier or Path()) / MEMBERS_FOLDER / "finished"
        require(
            any(folder.glob(f"*/{time:.15g}_*")),
            f"{folder} lacks the solver's files of t = {time:g}; copy that folder along with the run, or start anew",
        )

    def checkpointed(self) -> None:
        for results in self._kept:
            results.drop_spent()

    def close(self, completed: bool, can_go_on: bool) -> None:
        self.closing.close()
        if "folder" not in vars(self):
            return
        remove(self.folder / "scratch")
        for results in self._kept if completed else ():
            results.keep_only_live()
        if completed and not can_go_on:
            remove(self.folder / "finished")
        if self._out is None or not any(self.folder.glob("*/*")):
            remove(self.folder)
            janitor.note("folder", str(self.folder), pending=False)
        if self._lock is not None:
            self._lock.close()
        if self._made_out and self._out is not None:
            with contextlib.suppress(OSError):
                self._out.rmdir()


TEMPLATES = Workspace()
"""Holds the models' prepared copies, as a model may outlast a run."""
_current = contextvars.ContextVar("workspace", default=Workspace())  # noqa: B039


def current_workspace(shared: bool = False) -> Workspace:
    """That of the run at hand, or else a temporary one. Other nodes can reach one that is `shared`."""
    workspace = _current.get()
    if shared:
        workspace.parent = Path.cwd()
    return workspace


@contextlib.contextmanager
def working_in(out: Path | None, earlier: Path | None = None, can_go_on: bool = True) -> Iterator[None]:
    """The members that a completed run has reached are kept if it `can_go_on`."""
    workspace, completed = Workspace(out, earlier), False
    token = _current.set(workspace)
    try:
        yield
        completed = True
    finally:
        _current.reset(token)
        workspace.close(completed, can_go_on)

"""The library's own copy of a user's case, made ready to run."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.commands import ProgramError, Runner, quoted_log
from mgenkf_torch.external.foam.dictionary import FoamFile, FoamFileError, stored
from mgenkf_torch.external.foam.entries import split_address
from mgenkf_torch.external.foam.fields import NotLiteralError, read_values
from mgenkf_torch.external.foam.mesh import coarsen_blocks

CONTROLS = Path("system/controlDict")
_TOOLS = ("snappyHexMesh", "extrudeMesh", "topoSet", "refineMesh", "createBaffles", "createPatch", "setFields")
_LARGEST_LOOSE_FILE = 1 << 20
_NO_INPUT = re.compile(r"log(\..*)?|.*\.(log|out|err|yaml|yml|foam|png)")


def time_folders(case: Path) -> dict[float, Path]:
    found = {}
    for path in filter(Path.is_dir, case.iterdir()):
        with contextlib.suppress(ValueError):
            found[float(path.name)] = path
    return dict(sorted(found.items()))


def copy_writable(source: Path, target: Path) -> None:
    """Links are followed, so that nothing leads back to the original."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for path in source.iterdir():
            copy_writable(path, target / path.name)
    elif source.is_file():
        shutil.copyfile(source, target)
        target.chmod(source.stat().st_mode | 0o600)


def environment_for(program: str) -> dict[str, str]:
    require(
        shutil.which(program),
        f"OpenFOAM's {program} is not on the PATH; load OpenFOAM (source its etc/bashrc), or install it "
        "(on Debian and Ubuntu: apt install openfoam)",
    )
    # Members run side by side, and each launcher would bind its ranks to the same cores.
    wanted = {"OMPI_MCA_hwloc_base_binding_policy": "none"}
    # Debian's programs are on the PATH without the variable that they need.
    home = Path(shutil.which("foamDictionary") or "/none/bin").parents[1] / "share/openfoam"
    if (home / "etc/controlDict").is_file():
        wanted["WM_PROJECT_DIR"] = str(home)
    return {name: value for name, value in wanted.items() if name not in os.environ}


class Case:
    """A case as it lies. Reading it changes nothing."""

    def __init__(self, folder: Path, solver: str | None = None) -> None:
        require(stored(folder / CONTROLS), f"{folder} has no {CONTROLS}; give the folder of an OpenFOAM case")
        self.folder, controls = folder, FoamFile.read(folder / CONTROLS)
        named = solver or controls.word("application") or (controls.word("solver") and "foamRun")
        require(named, f"{folder / CONTROLS} names no application; add it there, or give the solver")
        self.solver = str(named)

    def value(self, file: Path | str, *keys: str) -> str | None:
        """OpenFOAM itself is asked for one that comes from a macro or an included file."""
        parsed = FoamFile.read(self.folder / file)
        text = parsed.word(*keys)
        if set(text) & set("$#") if text else b"#include " in parsed.content:
            return self.expanded(file).word(*keys)
        return text

    def expanded(self, file: Path | str) -> FoamFile:
        with tempfile.TemporaryDirectory() as folder:
            runner = Runner(self.folder, Path(folder, "log"), environment=environment_for("foamDictionary"))
            try:
                runner(["foamDictionary", "-expand", str(file)])
            except ProgramError as error:
                raise FoamFileError(
                    f"the macros of {file} cannot be expanded: {error}. {quoted_log(runner.log)}"
                ) from None
            return FoamFile(runner.log.read_bytes(), str(file))

    def number(self, key: str) -> float:
        try:
            return float(text := self.value(CONTROLS, key) or "")
        except ValueError:
            raise InputError(f"{key} in {CONTROLS} is '{text}'; give it a number") from None

    def field_values(self, file: Path, count: int) -> np.ndarray:
        try:
            return read_values(FoamFile.read(self.folder / file), count)
        except NotLiteralError:
            return read_values(self.expanded(file), count)

    @property
    def is_steady(self) -> bool:
        scheme = self.value("system/fvSchemes", "ddtSchemes", "default") or ""
        return scheme.split()[-1:] in (["steadyState"], ["localEuler"])

    def first_time(self) -> tuple[float, Path]:
        """Where the case's own controls would start."""
        times, rule = time_folders(self.folder), self.value(CONTROLS, "startFrom")
        if not times and (self.folder / "0.orig").is_dir():
            times = {0.0: self.folder / "0.orig"}
        require(times, f"{self.folder} has no folder of first fields, such as 0; add it, or run reconstructPar")
        if rule in ("latestTime", None):
            time = max(times)
        else:
            time = min(times) if rule == "firstTime" else self.number("startTime")
        require(time in times, f"{self.folder} has no folder for its startTime, {time:g}; add it, or change startTime")
        return time, times[time]

    def copied(self, target: Path) -> "Case":
        """With the first fields as its only time, and without results."""
        _, first = self.first_time()
        for path in self.folder.iterdir():
            loose = path.is_file() and path.stat().st_size < _LARGEST_LOOSE_FILE
            if (loose and not _NO_INPUT.fullmatch(path.name)) or path.name in ("constant", "system"):
                copy_writable(path, target / path.name)
        copy_writable(first, folder := target / first.name.removesuffix(".orig"))
        for original in folder.glob("*.orig"):
            if not stored(original.with_suffix("")):
                original.rename(original.with_suffix(""))
        return Case(target, self.solver)

    def set(self, values: Mapping[str, Any]) -> list[str]:
        """Returns the entries that had to be added."""
        added = []
        for address, value in values.items():
            path, keys = split_address(self.folder, address)
            require(keys, f"the entry {address} is a whole file; add the keys, with slashes")
            file = FoamFile.read(self.folder / path)
            added += [address] * (file.find(*keys) is None)
            file.set(keys, _as_text(value).encode())
            file.write(self.folder / path)
        return added

    def run(self, commands: Sequence[Sequence[str]]) -> None:
        for command in commands:
            environment = environment_for(self.solver if "/" in command[0] else command[0])
            runner = Runner(self.folder, self.folder / "log", environment=environment)
            try:
                runner(command)
            except ProgramError as error:
                raise InputError(f"{error} on a copy of the case. {quoted_log(runner.log)}; mend the case") from None
            runner.log.unlink()

    @property
    def has_mesh(self) -> bool:
        return stored(self.folder / "constant/polyMesh/owner") is not None

    @property
    def blocks(self) -> Path | None:
        places = (Path("system/blockMeshDict"), Path("constant/polyMesh/blockMeshDict"))
        return next((path for path in places if stored(self.folder / path)), None)

    @property
    def further_tools(self) -> list[str]:
        """Those that would follow blockMesh, as the case has settings for them."""
        return [tool for tool in _TOOLS if any((self.folder / "system").glob(f"{tool}Dict*"))]

    def make_mesh(self, coarsen: float, commands: Sequence[Sequence[str]] | None) -> Sequence[Sequence[str]]:
        """Without `commands`, blockMesh makes a mesh that is missing or is to be coarser. Returns those that ran."""
        if commands is None and (coarsen != 1 or not self.has_mesh):
            require(
                self.blocks and not self.further_tools,
                f"blockMesh alone cannot make this case{' coarser' * (coarsen != 1)}; give a case that is ready, "
                f"or list the commands under prepare, such as [{', '.join(['blockMesh', *self.further_tools])}]",
            )
        self.coarsen(coarsen, commands)
        self.run(ran := [["blockMesh"]] * (coarsen != 1 or not self.has_mesh) if commands is None else commands)
        return ran

    def coarsen(self, factor: float, commands: Sequence[Sequence[str]] | None) -> None:
        """First fields that list their cells are mapped, unless one of the `commands` to come may see to them."""
        if factor == 1:
            return
        first = self.first_time()[1]
        files = [path for path in first.iterdir() if path.is_file() and ".orig" not in path.suffixes]
        varies = any(b"nonuniform" in FoamFile.read(path, body=False).content for path in files)
        if not varies or any(command[0] not in ("blockMesh", "topoSet", "setFields") for command in commands or ()):
            self._coarsen_blocks(factor)
            return
        with tempfile.TemporaryDirectory() as folder:
            (fine := self.copied(Path(folder))).run([["blockMesh"]] * (not fine.has_mesh))
            self._coarsen_blocks(factor)
            for path in files:
                path.unlink()
            method = ["-consistent", "-mapMethod", "cellPointInterpolate"]
            self.run([["blockMesh"], ["mapFields", folder, "-sourceTime", first.name, *method]])

    def _coarsen_blocks(self, factor: float) -> None:
        if self.blocks is None:
            raise InputError("coarsen needs a blockMeshDict, and the case has none; give a coarse case of its own")
        try:
            coarsen_blocks(file := FoamFile.read(self.folder / self.blocks), factor)
        except FoamFileError:
            coarsen_blocks(file := self.expanded(self.blocks), factor)
        file.write(self.folder / self.blocks)


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({' '.join(map(_as_text, value))})"
    return str(value).lower() if isinstance(value, bool) else str(value)

"""Parameters that a preparing command such as setFields reads, so that each member needs that command run anew."""

import hashlib
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.commands import Runner
from mgenkf_torch.external.foam.case import Case, copy_writable, environment_for
from mgenkf_torch.external.foam.dictionary import FoamFile, stored
from mgenkf_torch.external.foam.entries import Target
from mgenkf_torch.external.foam.fields import INTERNAL, kind_of, read_values
from mgenkf_torch.external.foam.mesh import read_mesh

UNPREPARED = "unprepared"
"""The template's folder with the case as it was before those commands."""

Place = tuple[str, tuple[str, ...]]
"""The name of a first field, and the keys of its values in the cells or on a patch."""


def _mesh_digest(case: Path) -> bytes:
    folder, digest = case / "constant/polyMesh", hashlib.sha256()
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        digest.update(path.read_bytes())
    return digest.digest()


def _fields(folder: Path) -> Iterator[tuple[str, FoamFile]]:
    for path in filter(Path.is_file, sorted(folder.iterdir())):
        name = path.name.removesuffix(".gz")
        if not name.endswith(".orig") and kind_of(FoamFile.read(folder / name, body=False)):
            yield name, FoamFile.read(folder / name)


def _values(folder: Path) -> dict[Place, bytes]:
    """Those in the cells, and those that a patch holds fixed. The solver works out the other patches' values."""
    found = {}
    for name, file in _fields(folder):
        patches = file.find("boundaryField")
        names = (patches and patches.entries) or ()
        fixed = [each for each in names if file.word("boundaryField", each, "type") == "fixedValue"]
        for keys in (INTERNAL, *(("boundaryField", each, "value") for each in fixed)):
            found[name, keys] = file.text(*keys)
    return found


def amounts_set(case: Case, coarsen: float, commands: Sequence[Sequence[str]]) -> dict[Place, float]:
    """For each field or patch of which the `commands` set a part, its mean distance from its lowest value."""
    with tempfile.TemporaryDirectory() as folder:
        (own := case.copied(Path(folder))).make_mesh(coarsen, commands)
        first, mesh, amounts = own.first_time()[1], read_mesh(own.folder / "constant/polyMesh"), {}
        for (name, keys), text in _values(first).items():
            volumes = mesh.volumes if keys == INTERNAL else mesh.volumes[mesh.patch_cells.get(keys[1], [])]
            if text.startswith(b"nonuniform") and len(volumes):
                values = read_values(FoamFile.read(first / name), len(volumes), keys)
                amounts[name, keys] = float(volumes @ (values - values.min(0)).sum(1) / volumes.sum())
    return {place: amount for place, amount in amounts.items() if amount}


def _is_settings_of(target: Target, command: Sequence[str]) -> bool:
    return target.file.name.startswith(f"{Path(command[0]).name}Dict") or str(target.file) in command


def _for_a_tool(target: Target) -> bool:
    return "Dict" in target.file.name and target.file.name not in ("controlDict", "decomposeParDict")


def _may_prepare(target: Target, case: Case, first: str) -> bool:
    """A tool's own settings, a file that these may include, or a patch's value of which a tool has set a part."""
    top = target.file.parts[0]
    if top == first:
        text = FoamFile.read(case.folder / target.file).text(*target.keys)
        return target.keys != INTERNAL and text.startswith(b"nonuniform")
    solvers_own = target.file.name == "controlDict" or target.file.name.startswith("fv")
    return _for_a_tool(target) or not (top == "constant" or solvers_own)


@dataclass
class Preparation:
    """The `commands` turn the unprepared case into the first fields. `places` are those that each parameter reaches."""

    commands: list[Sequence[str]]
    solver: str
    first: str
    targets: dict[str, list[Target]] = field(default_factory=dict)
    places: dict[str, set[Place]] = field(default_factory=dict)
    lasting: set[Place] = field(default_factory=set)
    """Those that the solver leaves as they are, so that a new value of the parameter acts at any time."""

    @classmethod
    def of(
        cls,
        case: Case,
        commands: Sequence[Sequence[str]],
        targets: Mapping[str, list[Target]],
        unprepared: Callable[[Path], Case],
    ) -> "Preparation | None":
        """Tries which of the `targets` the `commands` that made `case` read. `unprepared` makes it without them."""
        first, mesh = case.first_time()[1].name, _mesh_digest(case.folder)
        tried = [(name, each) for name in targets for each in targets[name] if _may_prepare(each, case, first)]
        tried = [(name, each) for name, each in tried if commands or _for_a_tool(each)]
        if not tried:
            return None
        for _, target in tried:
            require(
                target.file.name != "blockMeshDict",
                f"the entry {target.address} would change the mesh, which all members share; choose another entry",
            )
        (folder := case.folder / UNPREPARED).mkdir()
        before, own = unprepared(folder), cls(list(commands), case.solver, first)
        # A tool's own settings cannot reach the commands before it, so the mesh need not be made again.
        while own.commands and _mesh_digest(folder) != mesh:
            if not all(each.file.parts[0] == first or own._reads_later(each) for _, each in tried):
                break
            before.run([own.commands.pop(0)])
        for name, target in tried:
            if places := own._reached(case, target, mesh):
                own.targets.setdefault(name, []).append(target)
                own.places.setdefault(name, set()).update(places)
            elif _for_a_tool(target):
                tool = target.file.name.partition("Dict")[0]
                ran = any(_is_settings_of(target, each) for each in commands)
                fix = f"name a value that {tool} uses" if ran else f"list {tool} under prepare"
                raise InputError(f"a change of {target.address} changes no first field; {fix}")
        if not own.targets:
            shutil.rmtree(folder)
        return own if own.targets else None

    def _reads_later(self, target: Target) -> bool:
        return any(_is_settings_of(target, each) for each in self.commands[1:])

    def _reached(self, case: Case, target: Target, mesh: bytes) -> set[Place]:
        """A region's edge must pass a cell's centre before it shows, so several changes are tried."""
        value = target.number(FoamFile.read(case.folder / UNPREPARED / target.file))
        usual, places = _values(case.folder / self.first), set[Place]()
        for other in () if value is None else (1.25 * value, 0.5 * value, 4 * value, value + 1, -value - 1):
            with tempfile.TemporaryDirectory(dir=case.folder.parent) as folder:
                self._fill(case.folder, made := Path(folder), [(target, other)])
                try:
                    Case(made, self.solver).run(self.commands)
                except InputError:
                    continue
                require(
                    _mesh_digest(made) == mesh,
                    f"the entry {target.address} changes the mesh or its zones, which all members share; "
                    "choose another entry",
                )
                places = {place for place, text in _values(made / self.first).items() if text != usual.get(place)}
            if places:
                break
        return places

    def _fill(self, template: Path, folder: Path, values: list[tuple[Target, Any]]) -> None:
        copy_writable(template / UNPREPARED, folder)
        for target, value in values:
            target.put(file := FoamFile.read(folder / target.file), value)
            file.write(folder / target.file)

    def find_lasting(self, template: Path, written: Path, state: Sequence[str]) -> None:
        """`written` holds the fields after a step."""
        for name, keys in set().union(*self.places.values()):
            before = FoamFile.read(template / self.first / name).text(*keys)
            kept = not stored(written / name) or FoamFile.read(written / name).text(*keys) == before
            if keys != INTERNAL or (kept and name not in state):
                self.lasting.add((name, keys))

    def first_fields(self, template: Path, parameters: Mapping[str, Any], runner: Runner) -> Path:
        """The folder of those that the `parameters` give. It lies beside the runner's."""
        values = [(each, parameters[name]) for name in self.targets.keys() & parameters for each in self.targets[name]]
        self._fill(template, folder := runner.folder.with_name("prepared"), values)
        for command in self.commands:
            environment = environment_for(self.solver if "/" in command[0] else command[0])
            Runner(folder, runner.log, runner.timeout, wanted=runner.wanted, environment=environment)(command)
        return folder / self.first

    def renew(self, made: Path, now: Path) -> None:
        """Brings what lasts from the first fields `made` into those that the solver goes on from."""
        for name, keys in sorted(self.lasting):
            (file := FoamFile.read(now / name)).set(keys, FoamFile.read(made / name).text(*keys))
            file.write(now / name)

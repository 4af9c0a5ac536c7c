"""One run of an OpenFOAM solver: from a state and parameters to the next state."""

import math
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mgenkf_torch.external.commands import ProgramError, Runner, log_end
from mgenkf_torch.external.foam.case import CONTROLS, Case, copy_writable, environment_for, time_folders
from mgenkf_torch.external.foam.dictionary import FoamFile, stored
from mgenkf_torch.external.foam.entries import Target
from mgenkf_torch.external.foam.fields import has_dimensions, kind_of, read_values, write_values
from mgenkf_torch.external.foam.mesh import Faces
from mgenkf_torch.external.foam.preparation import UNPREPARED, Preparation

FACES_FILE, RESTART_FOLDER, UNCONVERGED_FILE = "faces.npz", "restart", "unconverged"
ADJUSTED_FILE = "adjusted"
OWN_CONTROLS = ("startTime", "endTime", "deltaT", "writeInterval", "purgeWrite", "writePrecision", "timePrecision")
# A solver reports every step.
_SILENCE_SECONDS = 1800
# These are large, and a solver only reads them.
_LINKED = ("polyMesh", "triSurface", "geometry", "boundaryData", UNPREPARED)
_ROUNDING = 16 * np.finfo(float).eps
_OLD_LEVELS = ("_0", "_0_0")
_LAST_KEYS = {"boundaryField", "value"}
_WRITE_DENSITY = (
    'functions { mgenkfDensity { type writeObjects; libs ("libutilityFunctionObjects.so"); objects (rho); '
    "writeControl writeTime; } }"
)


class Part(NamedTuple):
    """The components of one field that are rows of the state. A `derived` one is read, but never written."""

    name: str
    columns: list[int]
    derived: bool


class Reference(NamedTuple):
    """The section of `fvSolution` that gives a closed case's level of pressure, and the cell that it is given for."""

    section: str
    cell: int


class Course(NamedTuple):
    """A `steady` solver may stop before `stop`."""

    start: float
    stop: float
    step: float
    steady: bool = False


def _copy_beside(source: Path, target: Path) -> None:
    target.mkdir()
    for path in source.iterdir():
        if path.name in _LINKED:
            (target / path.name).symlink_to(path)
        elif path.is_dir():
            _copy_beside(path, target / path.name)
        else:
            shutil.copy(path, target)


@dataclass
class Solver:
    """What every member of one case shares. `first` is the name of the template's one time folder."""

    command: list[str]
    processes: int
    first: str
    cell_count: int
    longest_step: float | None
    """That of a solver which adjusts its step."""
    reference: Reference | None = None
    has_mass_flux: bool = False
    preparation: Preparation | None = None
    parts: list[Part] = field(default_factory=list)
    targets: dict[str, list[Target]] = field(default_factory=dict)

    def run(
        self,
        template: Path,
        restart: Path | None,
        state: np.ndarray | None,
        parameters: dict[str, Any],
        course: Course,
        runner: Runner,
        kept: Path,
    ) -> np.ndarray:
        """A `restart` holds all that the solver last wrote, so that it goes on as if it had never stopped.

        A trial has no `state`.
        """
        case, now = runner.folder, runner.folder / f"{course.start:.15g}"
        _copy_beside(template, case)
        (case / self.first).rename(now)
        if restart is None:
            if self.preparation:
                shutil.rmtree(now)
                self.preparation.first_fields(template, parameters, runner).rename(now)
            shutil.rmtree(now / "uniform", ignore_errors=True)
        else:
            copy_writable(restart / RESTART_FOLDER, now)
            if self.preparation and self.preparation.lasting:
                self.preparation.renew(self.preparation.first_fields(template, parameters, runner), now)
        self._put_parameters(template, case, now, parameters)
        if state is not None:
            self._put_state(Case(case, self.command[0]), now, state.reshape(-1, self.cell_count), template / FACES_FILE)
        if restart is not None and self.reference:
            self._keep_pressure_level(case, now, self.reference)
        self._put_controls(case, course)
        self._solve(runner)
        time, last = max(time_folders(case).items())
        if last == now or (not course.steady and abs(time - course.stop) > 0.01 * course.step):
            raise ProgramError(f"its last fields are at t = {time:g}, not {course.stop:g}")
        rows = [read_values(FoamFile.read(last / part.name), self.cell_count).T[part.columns] for part in self.parts]
        if not course.steady:
            self._require_whole(last)
            last.rename(kept / RESTART_FOLDER)
        elif b"converged in" not in log_end(runner.log) and abs(time - course.stop) < course.step / 2:
            (kept / UNCONVERGED_FILE).touch()
        if state is None and b"deltaT = " in runner.log.read_bytes():
            (kept / ADJUSTED_FILE).touch()
        return np.concatenate(rows) if rows else np.zeros(0)

    def first_state(self, template: Path, parameters: dict[str, Any], runner: Runner, kept: Path) -> np.ndarray:
        assert self.preparation is not None
        case = Case(self.preparation.first_fields(template, parameters, runner).parent, self.command[0])
        rows = (case.field_values(Path(self.first, each.name), self.cell_count).T[each.columns] for each in self.parts)
        return np.concatenate(list(rows))

    def _require_whole(self, folder: Path) -> None:
        """Half a file would otherwise fail the next interval, which no retry could mend."""
        for path in filter(Path.is_file, folder.iterdir()):
            header = FoamFile.read(path, body=False) if path.stat().st_size else None
            if header is None or (kind_of(header) and not _LAST_KEYS & set(FoamFile.read(path).root.entries or ())):
                raise ProgramError(f"{path.name} is cut short")

    def _put_parameters(self, template: Path, case: Path, now: Path, parameters: dict[str, Any]) -> None:
        prepared, restored = self.preparation.targets if self.preparation else {}, set()
        for name, value in parameters.items():
            for target in self.targets.get(name, ()):
                top, *rest = target.file.parts
                if top == self.first and any(each.address == target.address for each in prepared.get(name, ())):
                    continue
                path = now.joinpath(*rest) if top == self.first else case / target.file
                file, place = FoamFile.read(path), (path, target.keys)
                if top == self.first and target.cells is None and target.component is not None:
                    # The solver writes a table with its length in front, which would shift the count of its numbers.
                    if place not in restored:
                        file.set(target.keys, FoamFile.read(template / target.file).text(*target.keys))
                    restored.add(place)
                if isinstance(value, bytes):
                    file.set(target.keys, value)
                else:
                    target.put(file, value)
                file.write(path)

    def _put_state(self, case: Case, now: Path, rows: np.ndarray, faces: Path) -> None:
        """What the filter has added to a field is also added to its old time levels and to its flux."""
        changes = {}
        ends = np.cumsum([len(part.columns) for part in self.parts])
        for part, own in zip(self.parts, np.split(rows, ends), strict=False):
            if not part.derived:
                values = case.field_values(Path(now.name, part.name), self.cell_count)
                change = np.zeros_like(values)
                change[:, part.columns] = own.T - values[:, part.columns]
                # Rounding would roughen a uniform field, and some linear solvers then divide by zero.
                if (np.abs(change) > _ROUNDING * np.abs(values)).any():
                    changes[part.name] = change
                    write_values(file := FoamFile.read(now / part.name), values + change)
                    file.write(now / part.name)
        velocities, fluxes = [name for name in changes if name.partition(".")[0] == "U"], {}
        for name in velocities:
            if stored(path := now / f"phi{name[1:]}"):
                by_mass = has_dimensions(FoamFile.read(path), 1, 0, -1)
                if not by_mass or stored(now / "rho"):
                    density = case.field_values(Path(now.name, "rho"), self.cell_count) if by_mass else 1
                    fluxes[path.name] = Faces.load(faces).solenoidal_flux(density * changes[name])[:, None]
        if changes.keys() - {*velocities, "rho"} and "rho" not in changes:
            # Only the solver knows the density of the new state, and it works out one that is missing.
            for level in ("", *_OLD_LEVELS):
                (stored(now / f"rho{level}") or now / "rho").unlink(missing_ok=True)
        for name, change in (changes | fluxes).items():
            for level in ("",) * (name in fluxes) + _OLD_LEVELS:
                if stored(path := now / f"{name}{level}"):
                    file = FoamFile.read(path)
                    write_values(file, read_values(file, len(change)) + change)
                    file.write(path)

    def _keep_pressure_level(self, case: Path, now: Path, reference: Reference) -> None:
        """At each start the solver shifts the pressure to `pRefValue`, which would undo a closed gas's compression."""
        level = read_values(FoamFile.read(now / "p"), self.cell_count)[reference.cell].item()
        file = FoamFile.read(case / "system/fvSolution")
        file.append([reference.section, "pRefValue"], repr(level).encode())
        file.write(case / "system/fvSolution")

    def _put_controls(self, case: Path, course: Course) -> None:
        controls = {
            "startFrom": "latestTime",
            "stopAt": "endTime",
            "endTime": course.stop,
            "deltaT": course.step,
            "writeControl": "runTime",
            "writeInterval": course.stop - course.start,
            "purgeWrite": 0,
            "writeFormat": "binary",
            "writePrecision": 17,
            "writeCompression": "off",
            "timeFormat": "general",
            "timePrecision": 15,
            "runTimeModifiable": "false",
        }
        if self.longest_step is None or course.steady:
            controls["adjustTimeStep"] = "no"
        else:
            # The solver goes on with the step that it last took, and would not begin if endTime were within half that.
            longest = min(self.longest_step, course.stop - course.start)
            controls |= {"stopAt": "nextWrite", "writeControl": "adjustableRunTime", "maxDeltaT": longest}
        file = FoamFile.read(case / CONTROLS)
        text = "".join(f"\n{key} {value};" for key, value in controls.items())
        text += f"\n{_WRITE_DENSITY}" * (self.has_mass_flux and not course.steady)
        # Later entries override earlier ones, while macros that referred to those keep their value.
        file.content += text.encode() + b"\n"
        file.write(case / CONTROLS)

    def _solve(self, runner: Runner) -> None:
        runner.environment = environment_for(self.command[-1 - (self.processes > 1)])
        runner.silence = _SILENCE_SECONDS if runner.timeout is None else math.inf
        if self.processes > 1:
            runner(["decomposePar", "-fields"])
        runner(self.command)
        if self.processes > 1:
            runner(["reconstructPar", "-latestTime"])

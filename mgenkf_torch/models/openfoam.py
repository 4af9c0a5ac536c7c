"""An unchanged OpenFOAM case as a model."""

import functools
import math
import re
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import DivergenceError, InputError, require, require_count
from mgenkf_torch.external.commands import ProgramError, words_of
from mgenkf_torch.external.foam.case import CONTROLS, Case, environment_for, time_folders
from mgenkf_torch.external.foam.dictionary import FoamFile, FoamFileError, stored
from mgenkf_torch.external.foam.entries import Target
from mgenkf_torch.external.foam.fields import INTERNAL, has_dimensions, kind_of, read_values
from mgenkf_torch.external.foam.member import (
    ADJUSTED_FILE,
    FACES_FILE,
    OWN_CONTROLS,
    RESTART_FOLDER,
    UNCONVERGED_FILE,
    Course,
    Part,
    Reference,
    Solver,
)
from mgenkf_torch.external.foam.mesh import PolyMesh, read_mesh
from mgenkf_torch.external.foam.preparation import Preparation
from mgenkf_torch.external.foam.variables import traits_of
from mgenkf_torch.external.jobs import STATE_FILE, ProgramJob, Work
from mgenkf_torch.external.workspace import current_workspace, remove
from mgenkf_torch.models.members import results_of
from mgenkf_torch.models.programs import ProgramModel
from mgenkf_torch.numerics.mesh import Mesh
from mgenkf_torch.numerics.model import Parameters, is_varying, split_interval
from mgenkf_torch.numerics.space import VELOCITIES, Variable

_PROBE = "mgenkfProbe"
_FIRST = re.compile(r"^0(\.orig)?/")
_DERIVED = ("nut", "alphat")
_CELL_FIELDS = ("volScalarField", "volVectorField")
_RANDOM = re.compile(rb"\btype\s+(turbulent(?:DFSEM|DigitalFilter)?Inlet)\s*;")
_ON = ("yes", "on", "true", "y", "1")


class OpenFOAM(ProgramModel):
    """The case in the folder `case`, which is only read. Its `grid` is a `Mesh`, and `initial` holds its first fields.

    `entries` gives each parameter's place, or a list of places, such as `constant/transportProperties/nu`, and `set`
    gives fixed values by place. `fields` make the state. `coarsen` divides the cell counts of `blockMeshDict`, and
    `prepare` lists commands to run once in place of blockMesh. With several `processes`, `launcher` starts the solver.

    Further `options` are `executor`, `workers`, `retries` and `timeout`.
    """

    grid: Mesh
    keeps_files = True

    def __init__(
        self,
        case: str | Path,
        entries: Mapping[str, str | Sequence[str]] | None = None,
        *,
        fields: Sequence[str] | None = None,
        solver: str | None = None,
        set: Mapping[str, Any] | None = None,
        coarsen: float = 1,
        prepare: Sequence[str | Sequence[str]] | None = None,
        processes: int = 1,
        launcher: str | Sequence[str] = "mpirun",
        name: str | None = None,
        **options: Any,
    ) -> None:
        require_count("processes", processes)
        require(coarsen >= 1, f"coarsen is {coarsen:g}; give a factor from 1 up")
        self.case = Path(case).resolve()
        try:
            original = Case(self.case, solver)
            environment_for(original.solver)
            for part in (self.case / "constant", self.case / "system", original.first_time()[1]):
                current_workspace().require_outside(part)
            super().__init__(name or self.case.name, cores_each=processes, **options)
            own, fixed = original.copied(self._template), {f"{CONTROLS}/writeFormat": "binary"}

            given = None if prepare is None else list(map(words_of, prepare))

            def unprepared(folder: Path) -> Case:
                (case := original.copied(folder)).set({**fixed, **(set or {})})
                case.coarsen(coarsen, given)
                return case

            own.set(fixed)
            for address in own.set(set or {}):
                warnings.warn(f"{address} is not in the case, and is added; check its spelling", stacklevel=2)
            commands = own.make_mesh(coarsen, given)
            mesh = read_mesh(own.folder / "constant/polyMesh")
            require(len(mesh.centres) > 1, f"the mesh of {self.name} has a single cell; lower coarsen, or refine it")
            self._read_controls(own, coarsen)
            self._solver = self._solver_for(own, mesh, processes, words_of(launcher))
            self._find_entries(entries or {}, mesh)
            self._solver.preparation = Preparation.of(own, commands, self._solver.targets, unprepared)
            self._try_one_step(own, mesh, fields)
            self.own_initial = self.initial.copy()
        except FoamFileError as error:
            text = str(error).replace(f"{getattr(self, '_template', self.case)}/", "")
            raise InputError(f"in the case {self.case}, {text}; mend that file") from None
        self._seal(original.solver, self._solver.parts, entries)
        self._warned = False

    def _read_controls(self, case: Case, coarsen: float) -> None:
        self.is_steady, self._start = case.is_steady, case.first_time()[0]
        self._step = case.number("deltaT") * (1 if self.is_steady else coarsen)
        self._end = case.number("endTime")
        require(self._step > 0, f"deltaT in {CONTROLS} is {self._step:g}; give a positive number")
        require(not self.is_steady or self._end > self._start, f"{self.case} starts at its endTime; raise that")
        self.dt = None if self.is_steady else self._step
        self._tests_residuals = b"residualControl" in FoamFile.read(case.folder / "system/fvSolution").content

    def _solver_for(self, case: Case, mesh: PolyMesh, processes: int, launcher: list[str]) -> Solver:
        command, first = [case.solver], case.first_time()[1].name
        mesh.faces.save(case.folder / FACES_FILE)
        if processes > 1:
            require(shutil.which(launcher[0]), f"{launcher[0]} is not on the PATH; load MPI, or name your launcher")
            command = [*launcher, "-n", str(processes), case.solver, "-parallel"]
            _decompose(case, mesh, processes)
        longest = None
        if case.value(CONTROLS, "adjustTimeStep") in _ON:
            longest = case.number("maxDeltaT") if case.value(CONTROLS, "maxDeltaT") else math.inf
        return Solver(command, processes, first, len(mesh.centres), longest, _reference(case, mesh, processes))

    def _find_entries(self, entries: Mapping[str, str | Sequence[str]], mesh: PolyMesh) -> None:
        self._placed: list[Target] = []
        taken: dict[tuple[Any, ...], str] = {}
        for name, given in entries.items():
            addresses = [given] if isinstance(given, str) else given
            addresses = [_FIRST.sub(f"{self._solver.first}/", address) for address in addresses]
            targets = [Target.at(self._template, each, len(mesh.centres), mesh.patch_cells) for each in addresses]
            self._solver.targets[name] = targets
            self._placed += targets
            for target in targets:
                require(
                    target.file != CONTROLS or target.keys[0] not in OWN_CONTROLS,
                    f"{target.address} is set anew for every run of the solver; choose another entry",
                )
                other = taken.setdefault((target.file, target.keys, target.component), name)
                require(other == name, f"'{other}' and '{name}' both set {target.address}; keep one")

    def _trial_job(
        self, template: Path, scratch: Path, label: str, parameters: dict[str, Any], after: Path | None = None
    ) -> ProgramJob:
        start = self._start + self._step * (after is not None)
        course = Course(start, start + self._step, self._step)
        work = functools.partial(self._solver.run, template, after, None, parameters, course)
        return ProgramJob(work, scratch, scratch / label, None, self.timeout)

    def _try_one_step(self, case: Case, mesh: PolyMesh, fields: Sequence[str] | None) -> None:
        """It shows whether the case runs, what the solver writes, and whether it reads the entries that are added."""
        assert self.executor is not None
        with self._call() as (template, scratch):
            trial = self._trial_job(template, scratch, "trial", {})
            try:
                results_of({0: trial}, self.executor, "", retries=self.retries)
            except DivergenceError as error:
                require(
                    "stripInvalid" not in str(error),
                    f"OpenFOAM cannot work in {scratch.parents[1]}; choose an --out whose path has no space or quote",
                )
                raise InputError(f"{self.case} fails in its first step: {error.__cause__}; mend the case") from None
            written = scratch / "trial" / RESTART_FOLDER
            require(not (written / "polyMesh").exists(), f"the mesh of {self.case} moves; use a case with a fixed mesh")
            self._lay_out(case, mesh, written, fields)
            self._learn_from(trial.result, template)
            self._lost = [each for each in self._placed if self._is_lost(case, each, written)]
            for name, targets in self._solver.targets.items():
                for target in (each for each in targets if each.missing):
                    job = self._trial_job(template, scratch, "probe", {name: f"{_PROBE} {_PROBE}".encode()})
                    try:
                        self.executor.submit(job).result()
                    except ProgramError as error:
                        # A solver that reads the entry trips over a word in place of its number.
                        if _PROBE in str(error):
                            continue
                    raise InputError(
                        f"the entry {target.address} is not in the case, and {case.solver} does not read it; "
                        f"{target.missing}"
                    )
            self._warn_of_idle_patches(template, scratch)

    def _learn_from(self, trial: Path, template: Path) -> None:
        solver, written = self._solver, trial / RESTART_FOLDER
        solver.has_mass_flux = bool(stored(written / "phi")) and has_dimensions(
            FoamFile.read(written / "phi"), 1, 0, -1
        )
        if not (trial / ADJUSTED_FILE).exists():
            # Some solvers ignore adjustTimeStep.
            solver.longest_step = None
        contents = (FoamFile.read(path, body=False).content for path in sorted(written.iterdir()) if path.is_file())
        self._random = next((found[1].decode() for each in contents if (found := _RANDOM.search(each))), None)
        if self._random:
            self.restart_loss = (
                f"{self._random} draws the same random numbers at each start, so its noise repeats after every "
                "reading; prescribe the inflow with timeVaryingMappedFixedValue, or read less often"
            )
        else:
            step = ", and fits its steps to each stop; lower maxCo" if solver.longest_step else "; lower deltaT"
            self.restart_loss = f"the solver does not write all that its next step needs{step}, or read less often"
        if solver.preparation:
            state = [part.name for part in solver.parts]
            solver.preparation.find_lasting(template, written, state)
            places = solver.preparation.places
            self.first_state_parameters = [
                name for name in places if any((each, INTERNAL) in places[name] for each in state)
            ]

    def _warn_of_idle_patches(self, template: Path, scratch: Path) -> None:
        """Many conditions work out their own `value`, and some solvers read it only for their first flux."""
        assert self.executor is not None
        after, count = None if self.is_steady else scratch / "trial", self._solver.cell_count
        for number, (name, targets) in enumerate(self._solver.targets.items()):
            if all(each.keys[0] == "boundaryField" and each.cells is not None for each in targets):
                jobs = [self._trial_job(template, scratch, f"{number}-{x}", {name: x}, after) for x in (1.0, 2.0)]
                if any([run.exception() for run in list(map(self.executor.submit, jobs))]):
                    continue
                one, other = (_cell_values(scratch / f"{number}-{x}" / RESTART_FOLDER, count) for x in (1.0, 2.0))
                if one == other:
                    message = f"a change of {targets[0].address} has no effect on the next step of {self.name}"
                    warnings.warn(f"{message}; name the entry that acts, such as uniformValue", stacklevel=4)

    def _is_lost(self, case: Case, target: Target, written: Path) -> bool:
        """Whether an entry among the first fields is gone or changed once the solver has written them again."""
        top, *rest = target.file.parts
        if top != self._solver.first:
            return False
        if not stored(path := written.joinpath(*rest)):
            return kind_of(FoamFile.read(case.folder / target.file)) is None
        file, count = FoamFile.read(path), self._solver.cell_count
        if target.keys == INTERNAL:
            return not np.array_equal(read_values(file, count), case.field_values(target.file, count))
        return file.find(*target.keys) is None

    def _lay_out(self, case: Case, mesh: PolyMesh, written: Path, fields: Sequence[str] | None) -> None:
        first = Path(self._solver.first)
        given = (path for path in sorted(written.iterdir()) if stored(case.folder / first / path.name))
        files = {path.name: FoamFile.read(path) for path in given if path.is_file() and not path.name.endswith("_0")}
        files = {name: file for name, file in files.items() if file.word("FoamFile", "class") in _CELL_FIELDS}
        incompressible = "U" in files and "p" in files and has_dimensions(files["p"], 0, 2, -2)
        derived = {*_DERIVED, *["p"] * incompressible}
        if fields is None and incompressible:
            fields = [name for name in ("U", "T", "p") if name in files]
        elif fields is None:
            fields = sorted(files.keys() - derived, key=lambda name: (name != "U", name))
        for name in fields:
            require(
                name in files, f"{case.solver} does not read and write a field {name}; choose from {', '.join(files)}"
            )
        require(set(fields) - derived, f"the fields {list(fields)} hold none that the solver evolves; add one")
        lowest, highest = mesh.boxes[..., 0].min(0), mesh.boxes[..., 1].max(0)
        self.axes = np.flatnonzero(np.ptp(mesh.centres, axis=0) > 1e-4 * (highest - lowest)).tolist()
        traits = traits_of(written, fields, len(mesh.centres), incompressible)
        variables, rows, moving = [], [], mesh.moving_axes
        for name in sorted(dict.fromkeys(fields), key=lambda name: name in derived):
            columns = moving if kind_of(files[name]) == "vector" else [0]
            labels = VELOCITIES if name == "U" else [name + axis for axis in "xyz"] if columns is moving else [name]
            variables += [Variable(labels[each], derived=name in derived, **traits[name]) for each in columns]
            rows.append(case.field_values(first / name, len(mesh.centres)).T[columns])
            self._solver.parts.append(Part(name, columns, name in derived))
            for target in self._placed:
                require(
                    (target.file, target.keys) != (first / name, INTERNAL),
                    f"the entry {target.address} is part of the state; drop {name} from the fields, or use initial.std",
                )
        domain = np.stack([lowest, highest], -1)[self.axes]
        shapes = {"boxes": mesh.boxes[:, self.axes], "vertices": mesh.points[:, self.axes], "corners": mesh.corners}
        self.grid = Mesh(mesh.centres[:, self.axes], variables, volumes=mesh.volumes, domain=domain, **shapes)
        self.grid.plane = [math.nan if axis in self.axes else mesh.centres[:, axis].mean() for axis in range(3)]
        self.initial = np.concatenate(rows).reshape(self.grid.shape)

    def check(self, state: Tensor, parameters: Parameters) -> None:
        for name in sorted(self._solver.targets.keys() - parameters.keys()):
            raise InputError(f"'{name}' has an entry and no value; add it to parameters")
        for name, value in parameters.items():
            targets = self._solver.targets.get(name)
            require(targets is not None, f"parameter '{name}' has no place in the case; give its entry, or remove it")
            for target in targets or () if is_varying(value) else ():
                target.put(FoamFile.read(self._template / target.file), np.ones(len(self.grid.centres)))

    def prepared(self, state: Tensor, parameters: Parameters, time: float) -> Tensor:
        """The first fields that each member's parameters give, plus what `state` has beyond the case's own."""
        preparation = self._solver.preparation
        if preparation is None or not self.first_state_parameters:
            return state
        self.check(state, parameters)
        leading = state.shape[: -len(self.grid.shape)]
        columns = {name: self._by_member(parameters[name], leading) for name in preparation.targets}
        with self._call() as (template, scratch):
            jobs = {}
            for member in range(math.prod(leading)):
                own = {name: column[member] for name, column in columns.items()}
                work = functools.partial(self._solver.first_state, template, own)
                jobs[member] = ProgramJob(work, scratch, scratch / str(member), None, self.timeout)
            made = results_of(jobs, self.executor, " while it was prepared", retries=self.retries)
        first = (as_array(state) - self.own_initial).reshape(len(jobs), len(self.grid.layout), -1)
        first += np.stack([made.get(member, np.full(first.shape[1:], np.nan)) for member in jobs])
        lower, upper = np.array([[[each.lower], [each.upper]] for each in self.grid.layout]).swapaxes(0, 1)
        return torch.from_numpy(first.clip(lower, upper)).to(state).reshape(state.shape)

    def require_transient(self) -> None:
        require(not self.is_steady, f"{self.case} is steady; set calibrate.steady to true, and use mgenkf calibrate")
        for target in self._lost:
            raise InputError(
                f"the entry {target.address} does not last once the solver has written the fields; "
                "name the value where it acts, such as 0/U/boundaryField/inlet/value/x"
            )

    def steady(self, state: Tensor, parameters: Parameters) -> Tensor | None:
        if not self.is_steady:
            return None
        solved = self._run(state, parameters, self._start, self._end, steady=True)
        if self._tests_residuals and not self._warned and any(self._results.folder.glob(f"*/{UNCONVERGED_FILE}")):
            self._warned = True
            message = f"a solve of {self.name} reached its endTime before its residualControl, and is used as it is"
            warnings.warn(f"{message}; raise the endTime", stacklevel=2)
        return solved

    def work(
        self, template: Path, member: int, state: np.ndarray, parameters: dict[str, Any], start: float, stop: float
    ) -> Work:
        step = self._step if self._is_steady else split_interval(stop - start, self._step, start)[1]
        course = Course(start, stop, step, self._is_steady)
        # An analysis may mix the members, so each goes on from the solver's files that are nearest to its new state.
        evolved = slice(self.grid.evolved)
        distances = {path: np.square(last - state.ravel())[evolved].sum() for path, last in self._last_states().items()}
        restart = min(distances, key=distances.__getitem__, default=None)
        if restart and self._random and not self._warned:
            self._warned = True
            warnings.warn(f"in {self.name}, {self.restart_loss}", stacklevel=2)
        return functools.partial(self._solver.run, template, restart, state, parameters, course)

    def _last_states(self) -> dict[Path, np.ndarray]:
        if list(getattr(self, "_loaded", ())) != self._earlier or not self._earlier:
            self._loaded = {path: np.load(path / STATE_FILE).ravel() for path in self._earlier}
        return self._loaded


def _cell_values(folder: Path, count: int) -> list[bytes]:
    files = (FoamFile.read(path) for path in sorted(folder.iterdir()) if path.is_file())
    return [read_values(file, count).tobytes() for file in files if file.word("FoamFile", "class") in _CELL_FIELDS]


def _reference(case: Case, mesh: PolyMesh, processes: int) -> Reference | None:
    """For a fluid whose density depends on its pressure. To any other, the level means nothing."""
    first, solution = case.first_time()[1], "system/fvSolution"
    if not (stored(first / "p") and any(case.folder.glob("constant/thermophysicalProperties*"))):
        return None
    for section in (each for each in ("PIMPLE", "PISO") if case.value(solution, each, "pRefValue")):
        if label := case.value(solution, section, "pRefCell"):
            # In parallel, it counts the cells of the first rank.
            own = case.folder / "processor0/constant/polyMesh/cellProcAddressing"
            cells = (
                FoamFile.read(own, body=False).next_list("label")[:, 0] if processes > 1 else range(len(mesh.centres))
            )
            return Reference(section, int(cells[int(label)])) if 0 <= int(label) < len(cells) else None
        if point := case.value(solution, section, "pRefPoint"):
            distances = np.linalg.norm(mesh.centres - np.array(point.strip("()").split(), float), axis=1)
            return Reference(section, int(distances.argmin()))
    return None


def _decompose(case: Case, mesh: PolyMesh, processes: int) -> None:
    """By the case's own method if that is for as many processes, else in slabs along the longest axis."""
    settings = Path("system/decomposeParDict")
    if not stored(case.folder / settings) or case.value(settings, "numberOfSubdomains") != str(processes):
        counts = " ".join(str(processes if axis == np.ptp(mesh.centres, axis=0).argmax() else 1) for axis in range(3))
        text = (
            "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }\n"
            f"numberOfSubdomains {processes}; method simple; simpleCoeffs {{ n ({counts}); delta 0.001; }}\n"
        )
        FoamFile(text.encode(), str(settings)).write(case.folder / settings)
    case.run([["decomposePar"]])
    for part in case.folder.glob("processor[0-9]*"):
        for folder in time_folders(part).values():
            remove(folder)

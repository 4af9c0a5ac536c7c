"""`mgenkf init CASE`: a first experiment for an OpenFOAM case."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.foam.case import CONTROLS, Case
from mgenkf_torch.external.foam.dictionary import FoamFile, FoamFileError, stored
from mgenkf_torch.external.foam.entries import numbers_of
from mgenkf_torch.io.versions import FORMAT_VERSION

_PROPERTIES = ("constant/transportProperties", "constant/physicalProperties")
_SPREAD, _READINGS, _SENSORS = 0.2, 20, 12

Candidate = tuple[str, str, float]
"""A name, an entry and its value."""


def _speeds(case: Case) -> Iterator[Candidate]:
    path = Path(case.first_time()[1].name, "U")
    file = FoamFile.read(case.folder / path) if stored(case.folder / path) else None
    patches = file and file.find("boundaryField")
    for name in (patches and patches.entries) or ():
        assert file is not None
        value = file.find("boundaryField", name, "value")
        value = file.find("internalField") if value and value.words == ["$internalField"] else value
        if value and file.word("boundaryField", name, "type") == "fixedValue" and name.isidentifier():
            numbers = [float(token.text) for token in numbers_of(value)]
            if len(numbers) == 3 and (speed := max(numbers, key=abs)):
                yield name, f"{path}/boundaryField/{name}/value/{'xyz'[numbers.index(speed)]}", speed


def _properties(case: Case) -> Iterator[Candidate]:
    for path in (path for path in _PROPERTIES if stored(case.folder / path)):
        for name, entry in (FoamFile.read(case.folder / path).root.entries or {}).items():
            if len(numbers := numbers_of(entry)) == 1 and float(numbers[0].text) and name.isidentifier():
                yield name, f"{path}/{name}", float(numbers[0].text)


def _lines(case: Case, place: str) -> Iterator[str]:
    speeds = list(_speeds(case))
    candidates = {name: (entry, value) for name, entry, value in (*speeds, *_properties(case))}
    yield "# A twin: its readings come from a run of the case itself. For your own, replace truth and twin by"
    yield "# `data: FILE`, a table with the columns time, x, y, u, v. docs/openfoam.md describes every key."
    yield f"format_version: {FORMAT_VERSION}"
    tools = [] if case.has_mesh else case.further_tools
    prepare = f", prepare: [{', '.join(['blockMesh', *tools])}]}}  # check these against its Allrun" if tools else "}"
    yield f"fine: {{openfoam: {json.dumps(place, ensure_ascii=False)}{prepare}"
    if case.blocks and (tools or not case.further_tools):
        yield "coarse: {coarsen: 2}  # half the cells along each axis"
    else:
        yield "# coarse: {openfoam: FOLDER}  # the same case on a coarser mesh makes the ensemble cheap"
    yield "parameters:" if candidates else "parameters: {}  # NAME: {entry: constant/FILE/KEY, mean: 1, std: 0.2}"
    for name, (entry, value) in candidates.items():
        kind = "prior: log-normal, " * (value > 0)
        yield f"  {json.dumps(name)}: {{entry: {entry}, {kind}mean: {value:.6g}, std: {_SPREAD * abs(value):.2g}}}"
    truth = (f"{json.dumps(name)}: {(1 + _SPREAD / 2) * value:.6g}" for name, (_, value) in candidates.items())
    yield f"truth: {{{', '.join(truth)}}}"
    error = 0.01 * max((abs(value) for *_, value in speeds), default=1.0)
    yield f"observations: {{std: {error:.2g}}}  # the sensors' error, in the units of the fields"
    # One std cannot serve for velocities, temperatures and pressures alike.
    mixed = any(stored(case.first_time()[1] / name) for name in ("p_rgh", "alphat"))
    sensors = f"random: {_SENSORS}" + ", variables: [u, v]" * mixed
    if case.is_steady:
        yield f"twin: {{{sensors}}}"
        yield "calibrate: {steady: true}"
    else:
        start, end, step = case.first_time()[0], case.number("endTime"), case.number("deltaT")
        require(end > start and step > 0, f"{case.folder / CONTROLS} leaves no time to run; raise its endTime")
        steps = 2 * max(1, round((end - start) / _READINGS / step / 2))
        yield f"twin: {{{sensors}, interval: {steps * step:.12g}}}"
        yield f"start_time: {start:.12g}"
        yield f"end_time: {end:.12g}"
    yield "members: 16"


def experiment_of(folder: Path, beside: Path) -> tuple[str, str]:
    """The text of an experiment file that lies in the folder `beside`, and the command that it is for."""
    try:
        case = Case(folder.resolve())
        text = "\n".join(_lines(case, os.path.relpath(case.folder, beside.resolve()))) + "\n"
        return text, "calibrate" if case.is_steady else "run"
    except FoamFileError as error:
        raise InputError(f"{error}; mend that file") from None

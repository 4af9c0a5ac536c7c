"""The values of a case that drive its flow, as the unknowns of a first experiment."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mgenkf_torch.external.foam.case import Case
from mgenkf_torch.external.foam.dictionary import Entry, FoamFile, stored
from mgenkf_torch.external.foam.entries import numbers_of

_SPREAD, _MOST = 0.2, 4
_SET_FIELDS = "system/setFieldsDict"
_PROPERTIES = ("constant/transportProperties", "constant/physicalProperties")
_MATERIAL = ("nu", "DT", "sigma", "mu")
# By a condition's type, the entries that may hold what it prescribes.
_PRESCRIBED = {
    "fixedValue": ("value",),
    "uniformFixedValue": ("uniformValue",),
    "turbulentInlet": ("referenceField",),
    "surfaceNormalFixedValue": ("refValue",),
    "flowRateInletVelocity": ("massFlowRate", "volumetricFlowRate"),
    "rotatingWallVelocity": ("omega",),
    "totalPressure": ("p0",),
    "uniformTotalPressure": ("p0",),
}


class Unknown(NamedTuple):
    name: str
    entry: str
    value: float
    std: float
    positive: bool
    field: str = ""
    """The one whose values it is among."""


def _file(case: Case, path: Path | str) -> FoamFile:
    return FoamFile.read(case.folder / path) if stored(case.folder / path) else FoamFile(b"", str(path))


def _numbers(entry: Entry | None) -> list[float]:
    literal = entry and not any(word.startswith(("$", "#", "nonuniform")) for word in entry.words)
    return [float(token.text) for token in numbers_of(entry)] if entry and literal else []


def _on_patches(case: Case, field: str) -> Iterator[tuple[str, str, list[float], bool]]:
    """Each patch that prescribes the field, with the entry, its numbers, and whether they are a table."""
    file = _file(case, path := Path(case.first_time()[1].name, field))
    patches = file.find("boundaryField")
    for name in filter(str.isidentifier, (patches and patches.entries) or ()):
        for key in _PRESCRIBED.get(file.word("boundaryField", name, "type") or "", ()):
            entry = file.find("boundaryField", name, key)
            entry = file.find("internalField") if entry and entry.words == ["$internalField"] else entry
            if entry and (numbers := _numbers(entry)):
                yield name, f"{path}/boundaryField/{name}/{key}", numbers, "table" in entry.words


def _speeds(case: Case) -> Iterator[Unknown]:
    for field in sorted({path.name.removesuffix(".gz") for path in case.first_time()[1].glob("U*")} - {"U.orig"}):
        for patch, entry, numbers, is_table in _on_patches(case, field):
            if not is_table and len(numbers) in (1, 3) and (speed := max(numbers, key=abs)):
                entry += f"/{'xyz'[numbers.index(speed)]}" * (len(numbers) == 3)
                name, kind = patch + field[1:].replace(".", "_"), "" if "Rate" in entry or "omega" in entry else "U"
                yield Unknown(name, entry, speed, _SPREAD * abs(speed), speed > 0, kind)


def _set_values(entry: Entry | None, field: str) -> list[tuple[float, bool]]:
    """Each value that setFields gives the field there, and whether that is to cells."""
    words, found, in_cells = entry.words if entry else [], [], True
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        in_cells = in_cells if after != "{" else not word.endswith("Face")
        if (before, word) == ("volScalarFieldValue", field) and after[0] not in "$#":
            found.append((float(after), in_cells))
    return found


def _levels(case: Case, field: str, prepared: bool) -> Iterator[Unknown]:
    """Temperatures or pressures that differ from the fluid's at rest. It is that difference which drives the flow."""
    settings = _file(case, _SET_FIELDS if prepared else "none")
    default, regions = (_set_values(settings.find(key), field) for key in ("defaultFieldValues", "regions"))
    inside = _numbers(_file(case, Path(case.first_time()[1].name, field)).find("internalField"))
    if not (default or len(inside) == 1):
        return
    usual, found = default[0][0] if default else inside[0], []
    if default and (others := [value for value, in_cells in regions if in_cells]):
        furthest = max(abs(value - usual) for value in others)
        found.append((f"{field}_default", f"{_SET_FIELDS}/defaultFieldValues/{field}", usual, furthest))
    for number, (value, _) in enumerate(regions, 1):
        suffix, count = (str(number), f"#{number}") if len(regions) > 1 else ("", "")
        found.append((f"{field}_region{suffix}", f"{_SET_FIELDS}/regions/{field}{count}", value, abs(value - usual)))
    for patch, entry, numbers, is_table in _on_patches(case, field):
        # A table's values follow their times, and it may begin with its length.
        places = range(1 + len(numbers) % 2, len(numbers), 2) if is_table else range(len(numbers) == 1)
        if (place := max(places, key=lambda each: abs(numbers[each] - usual), default=None)) is not None:
            found.append(
                (f"{field}_{patch}", entry + f"/{place}" * is_table, numbers[place], abs(numbers[place] - usual))
            )
    absolute = any(case.folder.glob("constant/thermophysicalProperties*"))
    for name, entry, value, difference in sorted(found, key=lambda each: -each[3]):
        if std := _SPREAD * (min(difference, value / 2) if absolute and value > 0 else difference):
            yield Unknown(name, entry, value, std, absolute and value > 0, field)


def _properties(case: Case) -> Iterator[Unknown]:
    """Of the fluid, or of the first of two."""
    for path in _PROPERTIES:
        file = _file(case, path)
        phase = (file.word("phases") or "").strip("() ").split()[:1]
        for keys in ([*section, name] for section in ([], phase) for name in _MATERIAL):
            if len(numbers := _numbers(file.find(*keys))) == 1 and numbers[0] > 0:
                yield Unknown("_".join(keys[::-1]), "/".join([path, *keys]), numbers[0], _SPREAD * numbers[0], True)
    # In a turbulent gas the molecular viscosity does next to nothing.
    if _file(case, "constant/turbulenceProperties").word("simulationType") == "laminar":
        path, keys = "constant/thermophysicalProperties", ["mixture", "transport", "mu"]
        if len(numbers := _numbers(_file(case, path).find(*keys))) == 1 and numbers[0] > 0:
            yield Unknown("mu", "/".join([path, *keys]), numbers[0], _SPREAD * numbers[0], True)


def unknowns_of(case: Case, prepared: bool) -> list[Unknown]:
    """A few, of as many kinds as there are. Unless the case is to be `prepared`, setFields has already run."""
    pressure = "p_rgh" if stored(case.first_time()[1] / "p_rgh") else "p"
    # A solver for both takes the cells' values from p, and the patches' from p_rgh.
    pressures = [each for each in _levels(case, "p", prepared) if pressure == "p" or _SET_FIELDS in each.entry]
    pressures += _levels(case, pressure, False) if pressure != "p" else []
    kinds = (_speeds(case), pressures, _levels(case, "T", prepared), _properties(case))
    in_turn = (each for row in itertools.zip_longest(*kinds) for each in row if each)
    return list({each.name: each for each in in_turn}.values())[:_MOST]

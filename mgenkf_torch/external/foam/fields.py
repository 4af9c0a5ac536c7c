"""The values of an OpenFOAM field, in its cells or on a patch."""

import re
from collections.abc import Sequence

import numpy as np

from mgenkf_torch.external.foam.dictionary import WIDTHS, FoamFile, FoamFileError

INTERNAL = ("internalField",)


class NotLiteralError(FoamFileError):
    """A value that only OpenFOAM can work out, as it comes from a macro or another file."""


def kind_of(file: FoamFile) -> str | None:
    """`vector` for a `volVectorField`, and so on. `None` if the file is not a field."""
    found = re.fullmatch(r"(?:vol|surface)(\w)(\w+)Field(?:::Internal)?", file.word("FoamFile", "class") or "")
    return kind if found and (kind := found[1].lower() + found[2]) in WIDTHS else None


def has_dimensions(file: FoamFile, *powers: int) -> bool:
    """Of mass, length and time."""
    return (file.word("dimensions") or "").split()[1:4] == list(map(str, powers))


def read_values(file: FoamFile, count: int, keys: Sequence[str] = INTERNAL) -> np.ndarray:
    """`(count, component)`."""
    kind, entry, name = kind_of(file), file.find(*keys), "/".join(keys)
    if kind is None:
        raise FoamFileError(f"{file.name} is not a field: its header gives the class {file.word('FoamFile', 'class')}")
    if entry is None or any(word.startswith(("$", "#")) for word in entry.words):
        raise NotLiteralError(f"{file.name} does not give {name} in numbers")
    form, rest = next(iter(entry.tokens), None), entry.tokens[1:]
    if form and form.text == b"uniform" and rest:
        values = file.numbers(rest[0].start, entry.stop)
        if len(values) == WIDTHS[kind]:
            return np.tile(values, (count, 1))
    elif form and form.text == b"nonuniform" and rest:
        typed = rest[0].text == f"List<{kind}>".encode()
        file.place = rest[0].start + len(rest[0].text) * typed
        values = file.next_list(kind)
        if len(values) != count:
            raise file.fault(f"{name} has {len(values)} values, and the mesh {count}", form.start)
        if (after := file.next_token()) and after.start == entry.stop:
            return values.copy()
    raise file.fault(f"{name} is neither one uniform {kind} nor a nonuniform list of them, up to a ';'", entry.stop)


def write_values(file: FoamFile, values: np.ndarray, keys: Sequence[str] = INTERNAL) -> None:
    kind, entry = kind_of(file), file.find(*keys)
    assert kind is not None
    text = b"nonuniform " + file.list_text(kind, values)
    # Patches may refer to a uniform value as $internalField, and must keep it.
    (file.set if entry and entry.words[:1] == ["nonuniform"] else file.append)(keys, text)

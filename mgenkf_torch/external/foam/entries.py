"""Parameters as places in a case: a number in a dictionary, a whole field, or a patch's profile."""

import difflib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mgenkf_torch.errors import InputError, require
from mgenkf_torch.external.foam.dictionary import Entry, FoamFile, Token, stored
from mgenkf_torch.external.foam.fields import INTERNAL, kind_of, read_values, write_values

_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMPONENTS = {"x": 0, "y": 1, "z": 2}


def numbers_of(entry: Entry) -> list[Token]:
    """Without those of its dimensions."""
    numbers, bracketed = [], False
    for token in entry.tokens:
        bracketed = token.text == b"[" or (bracketed and token.text != b"]")
        if not bracketed and _NUMBER.fullmatch(token.text):
            numbers.append(token)
    return numbers


def _nearest(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known[:30])}"


def split_address(case: Path, address: str) -> tuple[Path, list[str]]:
    """`constant/transportProperties/nu` as a file of the case and the keys in it."""
    parts, file = address.strip("/").split("/"), Path()
    require(not {"", ".", ".."} & set(parts), f"the entry {address} is not a path within the case; write it as one")
    while parts and (case / file).is_dir():
        known = sorted(path.name.removesuffix(".gz") for path in (case / file).iterdir())
        require(
            parts[0] in known,
            f"the entry {address} is wrong: there is no {file / parts[0]}; {_nearest(parts[0], known)}",
        )
        file /= parts.pop(0)
    require(stored(case / file), f"the entry {address} is a folder; add the file and the keys, with slashes")
    return file, parts


@dataclass(frozen=True)
class Target:
    """`component` counts the numbers of the value. `cells` are those whose values a field parameter takes there."""

    address: str
    file: Path
    keys: tuple[str, ...]
    component: int | None
    cells: np.ndarray | None = None
    missing: str | None = None
    """If the file lacks the entry, what may have been meant."""

    @classmethod
    def at(cls, case: Path, address: str, cell_count: int, patch_cells: dict[str, np.ndarray]) -> "Target":
        path, keys = split_address(case, address)
        file, component = FoamFile.read(case / path), None
        is_field = kind_of(file) is not None
        holder = file.find(*keys[:-1])
        holds_numbers = holder is not None and (holder.entries is None or (is_field and len(keys) == 1))
        if holds_numbers and (keys[-1] in _COMPONENTS or keys[-1].isdecimal()):
            last = keys.pop()
            component = _COMPONENTS[last] if last in _COMPONENTS else int(last)
        require(keys or is_field, f"the entry {address} is a whole dictionary; add the keys, with slashes")
        target = cls(address, path, tuple(keys) or INTERNAL, component)
        if (entry := file.find(*target.keys)) is None:
            depth = max(depth for depth in range(len(target.keys)) if file.find(*target.keys[:depth]))
            known = [key for key in file.find(*target.keys[:depth]).entries or () if key != "FoamFile"]  # type: ignore[union-attr]
            require(
                known or not depth, f"the entry {address} is wrong: {target.keys[depth - 1]} has no keys; end there"
            )
            return replace(target, missing=_nearest(target.keys[depth], known))
        require(
            entry.entries is None, f"the entry {address} is a dictionary; add one of {', '.join(entry.entries or ())}"
        )
        if is_field and entry.words[:1] in (["uniform"], ["nonuniform"], ["$internalField"]):
            on_patch = patch_cells.get(keys[1]) if len(keys) == 3 and keys[0] == "boundaryField" else None
            target = replace(target, cells=np.arange(cell_count) if target.keys == INTERNAL else on_patch)
        target.put(file, 1.0)
        return target

    def put(self, file: FoamFile, value: Any) -> None:
        entry = file.find(*self.keys)
        if entry is not None and entry.words == ["$internalField"] and (internal := file.find(*INTERNAL)):
            file.set(self.keys, " ".join(internal.words).encode())
            entry = file.find(*self.keys)
        if entry is None:
            require(not np.ndim(value), f"{self.file} lacks {self.address}, which a field needs; add it")
            file.append(self.keys, repr(value).encode())
        elif np.ndim(value) or entry.words[:1] == ["nonuniform"]:
            self._put_values(file, value)
        else:
            numbers = numbers_of(entry)
            if not numbers or any(word.startswith(("$", "#")) for word in entry.words):
                raise InputError(
                    f"the entry {self.address} is '{' '.join(entry.words):.60}', not a number; "
                    "name the entry that holds the number"
                )
            token = numbers[self._column(len(numbers))]
            file.splice(token.start, token.stop, repr(value).encode())

    def _column(self, count: int) -> int:
        require(
            count == 1 if self.component is None else self.component < count,
            f"the entry {self.address} is among {count} numbers; end it with /x, /y or /z, or with /0 to /{count - 1}",
        )
        return self.component or 0

    def _put_values(self, file: FoamFile, value: Any) -> None:
        if self.cells is None:
            raise InputError(
                f"the entry {self.address} cannot vary in space; drop the parameter's length, or name a field or a "
                "patch's value"
            )
        values = read_values(file, len(self.cells), self.keys)
        values[:, self._column(values.shape[1])] = value[self.cells] if np.ndim(value) else value
        write_values(file, values, self.keys)

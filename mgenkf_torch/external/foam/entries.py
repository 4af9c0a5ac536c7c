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


def _following(tokens: list[Token]) -> list[Token]:
    """The value that a word stands before: a dictionary, or all up to a `;` or to the word after its numbers."""
    depth, begun = 0, False
    for count, token in enumerate(tokens):
        is_word = token.text not in b"(){}[]" and not _NUMBER.fullmatch(token.text)
        if not depth and (token.text in b";)}" or (is_word and begun)):
            return tokens[:count]
        depth += (token.text in b"({") - (token.text in b")}")
        begun = begun or not is_word
    return tokens


def _number_within(entry: Entry, keys: list[str], address: str) -> int:
    """Which of the entry's numbers the words and counts in `keys` lead to, as in `box/max/y` or `boxToCell#2/T`."""
    tokens, every = entry.tokens, numbers_of(entry)
    for key in keys:
        (word, _, count), numbers = key.partition("#"), [each for each in tokens if each in every]
        places = [place for place, each in enumerate(tokens) if each.text.decode(errors="replace") == word]
        if key.isdecimal() or (key in _COMPONENTS and not places):
            index = _COMPONENTS[key] if key in _COMPONENTS else int(key)
            tokens = numbers[index : index + 1]
        elif key in ("min", "max") and not places and len(numbers) == 6:
            tokens = numbers[:3] if key == "min" else numbers[3:]
        else:
            words = [each.text.decode(errors="replace") for each in tokens if each.text[:1].isalpha()]
            hint = _nearest(word, list(dict.fromkeys(words))) if words else "count the numbers, from /0"
            require(places, f"the entry {address} is wrong: there is no {word} there; {hint}")
            require(
                count in map(str, range(1, len(places) + 1)) or (not count and len(places) == 1),
                f"the entry {address} has {len(places)} of {word} there; write {word}#1 to {word}#{len(places)}",
            )
            tokens = _following(tokens[places[int(count or 1) - 1] + 1 :])
    numbers = [each for each in tokens if each in every]
    require(
        len(numbers) == 1,
        f"the entry {address} leads to {len(numbers)} numbers; lead to one, as with /T, /box/max/y, /x or /0",
    )
    return every.index(numbers[0])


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
        for depth in range(1, len(keys)):
            held, rest = file.find(*keys[:depth]), keys[depth:]
            if held and len(numbers_of(held)) > 1 and not (rest[0] in _COMPONENTS or rest[0].isdecimal()):
                keys = [*keys[:depth], str(_number_within(held, rest, address))]
                break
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

    def number(self, file: FoamFile) -> float | None:
        """What the file has there, if that is one number."""
        entry = file.find(*self.keys)
        entry = file.find(*INTERNAL) if entry and entry.words == ["$internalField"] else entry
        numbers = numbers_of(entry) if entry and entry.words[:1] != ["nonuniform"] else []
        return float(numbers[self._column(len(numbers))].text) if numbers else None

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

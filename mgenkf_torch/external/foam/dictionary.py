"""Finds entries in an OpenFOAM file and replaces them, leaving every other byte as it is.

Macros and directives are passed over, not expanded.
"""

import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgenkf_torch.errors import MGEnKFError

MOST_BYTES, MOST_DEPTH = 1 << 32, 64
WIDTHS = {"label": 1, "scalar": 1, "vector": 3, "sphericalTensor": 1, "symmTensor": 6, "tensor": 9}

_COMMENT = rb"//[^\n]*|/\*.*?\*/"
_GAP = rb"(?:\s|" + _COMMENT + rb")*+"
_SKIP, _COMMENTS = re.compile(_GAP, re.DOTALL), re.compile(_COMMENT, re.DOTALL)
_TOKEN = re.compile(
    rb'"(?:[^"\\]|\\.)*+"|#\{.*?#\}|\$\{[^}]*\}|[{}()\[\];]|(?:[^\s{}()\[\];"/]|/(?![/*]))++', re.DOTALL
)
_SIZE = re.compile(_GAP + rb"(\d{1,12})?" + _GAP + rb"([({])?", re.DOTALL)
_LIST_ENDS = {
    False: re.compile(rb"(?:[^)/]++|" + _COMMENT + rb")*+\)", re.DOTALL),
    True: re.compile(rb"(?:\([^)]*+\)|\s++|" + _COMMENT + rb")*+\)", re.DOTALL),
}
_LIST_KINDS = {f"List<{kind}>".encode(): kind for kind in WIDTHS}
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")


class FoamFileError(MGEnKFError):
    """A file that is cut short, or is not in a form that can be read."""


class Token(NamedTuple):
    """A whole list of numbers is one token, whose `text` is its type, such as `List<vector>`."""

    text: bytes
    start: int
    stop: int


@dataclass
class Entry:
    """A value's `tokens`, or a dictionary's `entries`. `stop` is the place of its closing `;` or `}`."""

    tokens: list[Token] = field(default_factory=list)
    entries: "dict[str, Entry] | None" = None
    stop: int = 0

    @property
    def words(self) -> list[str]:
        return [token.text.decode(errors="replace").strip('"') for token in self.tokens]


def stored(path: Path) -> Path | None:
    """The file, or its compressed form."""
    return next(filter(Path.is_file, (path, path.with_name(f"{path.name}.gz"))), None)


class FoamFile:
    """With `body` false only the header is parsed, as a mesh's files hold bare lists after it."""

    def __init__(self, content: bytes, name: str, body: bool = True) -> None:
        self.name, self._body = name, body
        self._parse(content)

    @classmethod
    def read(cls, path: Path, body: bool = True) -> "FoamFile":
        if (found := stored(path)) is None:
            raise FoamFileError(f"{path} does not exist")
        try:
            with (gzip.open if found.suffix == ".gz" else open)(found, "rb") as file:
                blocks, size = [], 0
                while size <= MOST_BYTES and (block := file.read(1 << 20)):
                    blocks.append(block)
                    size += len(block)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FoamFileError(f"{found} is damaged ({error})") from None
        if size > MOST_BYTES:
            raise FoamFileError(f"{found} holds more than {MOST_BYTES:,} bytes, which is the limit")
        return cls(b"".join(blocks), str(path), body)

    def write(self, path: Path) -> None:
        for old in (path, path.with_name(f"{path.name}.gz")):
            old.unlink(missing_ok=True)
        path.write_bytes(self.content)

    def _parse(self, content: bytes) -> None:
        self.content, self.binary, self.place = content.removeprefix(b"\xef\xbb\xbf"), False, 0
        self._types: dict[str, np.dtype] = {"label": np.dtype("<i4"), "scalar": np.dtype("<f8")}
        if content.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in content[:16]:
            raise FoamFileError(
                f"{self.name} is in UTF-16 or is not text, so OpenFOAM cannot read it; save it as UTF-8"
            )
        self.root = Entry(entries={}, stop=len(self.content))
        self.read_entries(self.root, None)

    def fault(self, what: str, place: int | None = None) -> FoamFileError:
        line = 1 + self.content.count(b"\n", 0, self.place if place is None else place)
        return FoamFileError(f"{self.name}{f', line {line}' * (not self.binary)}: {what}")

    def next_token(self) -> Token | None:
        start = _SKIP.match(self.content, self.place).end()  # type: ignore[union-attr]
        if start == len(self.content):
            return None
        if (found := _TOKEN.match(self.content, start)) is None:
            raise self.fault("a comment or a string is never closed", start)
        self.place = found.end()
        if found[0] in _LIST_KINDS:
            self.next_list(_LIST_KINDS[found[0]], convert=False)
        return Token(found[0], start, self.place)

    def _needed_token(self) -> Token:
        if (token := self.next_token()) is None:
            raise self.fault("the file ends within an entry")
        return token

    def _until(self, end: bytes) -> Iterator[Token]:
        depth = 0
        while (token := self._needed_token()).text != end or depth:
            depth += (token.text in b"({[") - (token.text in b")}]")
            if depth < 0:
                raise self.fault(f"'{end.decode()}' is missing before '{token.text.decode()}'")
            yield token

    def read_entries(self, section: Entry, end: bytes | None, depth: int = 0) -> None:
        if depth > MOST_DEPTH:
            raise self.fault(f"dictionaries are nested more than {MOST_DEPTH} deep")
        assert section.entries is not None
        while (token := self._needed_token() if end else self.next_token()) and token.text != end:
            if token.text in b")}]":
                raise self.fault(f"'{token.text.decode()}' closes nothing")
            if token.text == b"(":
                list(self._until(b")"))
            elif token.text.startswith(b"#"):
                self._pass_directive()
            elif token.text != b";":
                key = self._key(token)
                self._read_entry(section.entries, key, depth)
                if key == "FoamFile" and not depth:
                    self._take_format()
                    if not self._body:
                        return
        section.stop = token.start if token else len(self.content)

    def _pass_directive(self) -> None:
        """Its arguments end with the line, or with the dictionary around it."""
        while True:
            before, token = self.place, self.next_token()
            if token is None or token.text == b"}" or b"\n" in self.content[before : token.start]:
                self.place = before
                return
            if token.text in b"({":
                list(self._until(b")" if token.text == b"(" else b"}"))

    def _key(self, token: Token) -> str:
        """It may have brackets, as `div(phi,U)` has."""
        if self.content.startswith(b"(", self.place) and not token.text.startswith(b'"'):
            self.place += 1
            list(self._until(b")"))
        return self.content[token.start : self.place].decode(errors="replace").strip('"')

    def _read_entry(self, entries: dict[str, Entry], key: str, depth: int) -> None:
        before = self.place
        if self._needed_token().text == b"{":
            # A dictionary that is given twice is merged.
            if key not in entries or entries[key].entries is None:
                entries[key] = Entry(entries={})
            self.read_entries(entries[key], b"}", depth + 1)
        else:
            self.place = before
            entries[key] = Entry(list(self._until(b";")), stop=self.place - 1)

    def _take_format(self) -> None:
        self.binary = self.word("FoamFile", "format") == "binary"
        architecture = self.word("FoamFile", "arch") or ""
        for kind, letter, usual in (("label", "i", "32"), ("scalar", "f", "64")):
            bits = (re.findall(rf"{kind}=(\d+)", architecture) or [usual])[0]
            if bits not in ("32", "64"):
                raise self.fault(f"a {kind} of {bits} bits cannot be read, only of 32 or 64")
            self._types[kind] = np.dtype(f"{'>' if 'MSB' in architecture else '<'}{letter}{int(bits) // 8}")

    def next_list(self, kind: str, convert: bool = True) -> np.ndarray:
        """`(item, component)`, from `3(a b c)`, `(a b c)`, `3{a}` or the binary form."""
        head = _SIZE.match(self.content, self.place)
        assert head is not None
        count, width, start = int(head[1]) if head[1] else None, WIDTHS[kind], head.end()
        stored_as, read_as = (self._types["label"], np.int64) if kind == "label" else (self._types["scalar"], float)
        if head[2] is None:
            if count != 0:
                raise self.fault(f"a list of {kind}s has no opening bracket")
            self.place = head.end(1)
            return np.zeros((0, width), read_as)
        if head[2] == b"(" and self.binary and count:
            self.place = start + count * width * stored_as.itemsize + 1
            if self.content[self.place - 1 : self.place] != b")":
                raise self.fault(
                    f"a list of {count} {kind}s is cut short, or its numbers have another size than `arch`"
                )
            values = np.frombuffer(self.content, stored_as, count * width * convert, start)
            return values.astype(read_as).reshape(-1, width)
        if head[2] == b"{":
            self.place = self.content.find(b"}", start) + 1
        else:
            found = _LIST_ENDS[kind not in ("label", "scalar")].match(self.content, start)
            self.place = found.end() if found else 0
        if not self.place:
            raise self.fault(f"a list of {kind}s is cut short or malformed", start)
        if not convert:
            return np.zeros((0, width))
        values = self.numbers(start, self.place - 1, read_as)
        wanted = 1 if head[2] == b"{" else len(values) // width if count is None else count
        if len(values) != wanted * width:
            raise self.fault(f"a list of {wanted} {kind}s holds {len(values)} numbers", start)
        return np.broadcast_to(values.reshape(-1, width), (wanted if count is None else count, width))

    def numbers(self, start: int, stop: int, kind: type = float) -> np.ndarray:
        try:
            return np.array(_COMMENTS.sub(b" ", self.content[start:stop]).translate(_NO_BRACKETS).split(), kind)
        except (ValueError, OverflowError) as error:
            raise self.fault(f"a list holds more than numbers ({str(error)[:80]})", start) from None

    def list_text(self, kind: str, values: np.ndarray) -> bytes:
        if self.binary:
            body = values.astype(self._types["scalar"]).tobytes()
        else:
            row = "%r\n" if kind == "scalar" else f"({' '.join(['%r'] * WIDTHS[kind])})\n"
            body = ("\n" + row * len(values) % tuple(values.ravel().tolist())).encode()
        return f"List<{kind}>\n{len(values)}\n(".encode() + body + b")"

    def find(self, *keys: str) -> Entry | None:
        entry: Entry | None = self.root
        for key in keys:
            entry = (entry.entries or {}).get(key) if entry else None
        return entry

    def word(self, *keys: str) -> str | None:
        entry = self.find(*keys)
        return " ".join(entry.words) if entry and entry.tokens else None

    def text(self, *keys: str) -> bytes:
        """A value as it stands in the file."""
        entry = self.find(*keys)
        return self.content[entry.tokens[0].start : entry.stop] if entry and entry.tokens else b""

    def splice(self, start: int, stop: int, text: bytes) -> None:
        self._parse(self.content[:start] + text + self.content[stop:])

    def set(self, keys: Sequence[str], value: bytes) -> None:
        """An entry that is missing is added, with the dictionaries around it."""
        if (entry := self.find(*keys)) is not None and entry.entries is None:
            start = entry.tokens[0].start if entry.tokens else entry.stop
            self.splice(start, entry.stop, value if entry.tokens else b" " + value)
        else:
            self.append(keys, value)

    def append(self, keys: Sequence[str], value: bytes) -> None:
        """It overrides what came before, also from included files. Macros that referred to that keep their value."""
        sections = [self.find(*keys[:depth]) for depth in range(len(keys))]
        ends = [section.stop for section in sections if section and section.entries is not None]
        known, place = len(ends) - 1, ends[-1]
        *outer, last = (key.encode() for key in keys[known:])
        text = b"".join(key + b" { " for key in outer) + last + b" " + value + b";" + b" }" * len(outer)
        self.splice(place, place, b"\n" + text + b"\n")

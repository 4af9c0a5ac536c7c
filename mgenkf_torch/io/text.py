"""Text files in whatever encoding they were saved, plain or gzipped."""

import gzip
import io
import stat
import zlib
from pathlib import Path

from mgenkf_torch.errors import InputError, require

MOST_BYTES = 1 << 30

# UTF-32 LE comes first, because its mark begins with that of UTF-16 LE.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_ZERO_BYTES = {"utf-32-le": "0111", "utf-32-be": "1110", "utf-16-le": "0101", "utf-16-be": "1010"}
_SAMPLE = 4096


def read_bytes(path: str | Path, *, most_bytes: int = MOST_BYTES, count: int = -1) -> bytes:
    """The first `count` bytes of a regular file, or all of them."""
    try:
        status = Path(path).stat()
        require(not stat.S_ISDIR(status.st_mode), f"{path} is a directory; give the path of a file in it")
        require(stat.S_ISREG(status.st_mode), f"{path} is not a regular file; save its content to one")
        require(
            status.st_size <= most_bytes,
            f"{path} is too large: {status.st_size:,} bytes, and the limit is {most_bytes:,}; give a smaller file",
        )
        with open(path, "rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path and its permissions") from None


def read_text(path: str | Path, *, encoding: str | None = None, most_bytes: int = MOST_BYTES) -> tuple[str, str]:
    """The text, with every line ending as a line feed, and the name of its encoding.

    A byte-order mark outranks `encoding`. Text that is not Unicode is taken as Windows-1252: digits
    and punctuation are the same in every legacy code page, so only names can come out wrong.
    """
    data = read_bytes(path, most_bytes=most_bytes)
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(data, path, most_bytes)
    marked = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)
    known = marked or encoding or _wide_encoding(data[:_SAMPLE])
    for name in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(name)
            break
        except LookupError:
            raise InputError(f"encoding '{name}' is not known; use for example utf-8, utf-16 or cp1252") from None
        except UnicodeError as error:
            if known or (name == "utf-8" and _mostly_utf8(data)):
                line = data[: getattr(error, "start", 0)].count(b"\n") + 1
                raise InputError(
                    f"{path}, line {line}: not valid {name}; save the file as UTF-8, or set encoding"
                ) from None
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    controls = sum(character < "\t" or "\r" < character < " " for character in text[:_SAMPLE])
    require(
        "\0" not in text and controls <= 0.02 * min(len(text), _SAMPLE),
        f"{path} is binary or damaged, not text; unpack it, or export it as text (CSV from a spreadsheet)",
    )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, name


def _unpacked(data: bytes, path: str | Path, most_bytes: int) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}); copy or pack it again") from None
    require(len(data) <= most_bytes, f"{path} unpacks to more than {most_bytes:,} bytes; give a smaller file")
    return data


def _mostly_utf8(data: bytes) -> bool:
    """A code page would turn the valid letters of such a file into others."""
    text = data.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def _wide_encoding(sample: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 or UTF-32 has its zero bytes in fixed places."""
    zeros = "".join(str(int(2 * sample[place::4].count(0) > len(sample[place::4]))) for place in range(4))
    return next((name for name, pattern in _ZERO_BYTES.items() if pattern == zeros), None)

"""Read a text file however it was saved: gzipped, with a byte-order mark, with any line ends."""

from __future__ import annotations

import codecs
import gzip
import os
import zlib
from pathlib import Path

from dro_toolkit.errors import InvalidArgumentError, TooLargeError

FilePath = str | os.PathLike[str]

MAX_BYTES = 2**30
"""The largest file that is read, after unpacking."""

_GZIP_MARK = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DOS_END_OF_FILE = "\x1a"


def read_text(path: FilePath, encoding: str | None = None, *, fallback: str | None = None) -> str:
    """The text of a file, with ``\\n`` for every line end and without a byte-order mark.

    Gzip is told from the content, not the name. A byte-order mark decides the encoding; without
    one it is ``encoding``, or else UTF-8 or UTF-16. Other bytes are refused, unless the format
    gives them no meaning and the caller names a ``fallback`` such as ``"latin-1"``.
    Every error names the file.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgumentError(
            f"path is a {type(path).__name__}, but must be a file's name as a str or a Path."
        )
    name = os.fspath(path)
    text = _decode(name, _read_bytes(name), encoding, fallback)
    text = _unix_line_ends(text).lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\0" in text:
        raise _not_text(name)
    if not text.strip():
        raise InvalidArgumentError(f"{name} is empty; check that it was saved or copied whole.")
    return text


def _read_bytes(name: str) -> bytes:
    chunks: list[bytes] = []
    size = 0
    try:
        with Path(name).expanduser().open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_MARK else file
            while size <= MAX_BYTES and (chunk := stream.read(2**20)):
                chunks.append(chunk)
                size += len(chunk)
    except FileNotFoundError:
        raise InvalidArgumentError(f"{name} does not exist; check the path.") from None
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InvalidArgumentError(
            f"{name} is a truncated or damaged gzip file; fetch or pack it again."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = "it is a folder" if os.path.isdir(name) else getattr(error, "strerror", error)
        raise InvalidArgumentError(
            f"{name} cannot be read ({cause}); give the path of a readable file."
        ) from None
    if size > MAX_BYTES:
        raise TooLargeError(f"{name} holds more than {MAX_BYTES:,} bytes, the most that is read.")
    return b"".join(chunks)


def _decode(name: str, data: bytes, encoding: str | None, fallback: str | None) -> str:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data) or "utf-8"
    try:
        return data.decode(codec)
    except (LookupError, TypeError):
        raise InvalidArgumentError(
            f"encoding is {encoding!r}, but must name a text encoding, such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if codec == "utf-8" and b"\0" in data:
            raise _not_text(name) from None
        if codec == "utf-8" and fallback is not None:
            return _decode(name, data.removeprefix(codecs.BOM_UTF8), fallback, None)
        line = _unix_line_ends(data[: error.start].decode(codec, "replace")).count("\n") + 1
        option = "" if fallback else ", or name its code page, as in encoding='cp1252'"
        raise InvalidArgumentError(
            f"{name}, line {line}: the byte {data[error.start]:#04x} is not {codec.upper()} text; "
            f"save the file as UTF-8{option}."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    even, odd = data[0:400:2], data[1:400:2]
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) == 0:
            return codec
    return None


def _unix_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _not_text(name: str) -> InvalidArgumentError:
    return InvalidArgumentError(
        f"{name} is not a text file; unpack it, or export it as plain text."
    )

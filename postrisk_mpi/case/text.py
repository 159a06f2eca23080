"""Users' text files, in whichever encoding an editor or a spreadsheet saved them.

A byte-order mark decides where there is one. Without it, UTF-16 shows in its zero bytes and UTF-8 in being
valid. Anything else is taken as Windows code page 1252: other code pages differ from it in letters only,
never in a digit or a separator, so at worst a name looks odd, and there is a warning where that is likely.
"""

import codecs
import logging
import re
from pathlib import Path

from postrisk_mpi.errors import InputError

MAX_BYTES = 64_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins with the mark of UTF-16, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Words of bytes that are not UTF-8: in an alphabet of one byte a letter, or in one of two.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{3}|[\udc81-\udc9f].[\udc81-\udc9f].[\udc81-\udc9f]")
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "compressed",
    b"{\\rtf": "rich text",
}


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a file of at most `max_bytes`. Lines end in a plain line feed."""
    raw = _read(path, max_bytes)
    text = _decode(raw, path)
    if b"\0" not in raw and _NOT_WESTERN.search(raw.decode(errors="surrogateescape")):
        logging.getLogger("postrisk").warning(
            "%s is not UTF-8 and was read as Western Windows text, so its names may look wrong. Its numbers "
            "are not affected. Save it as UTF-8 to put that right.",
            path,
        )
    return _tidy(text)


def read_bytewise(path: Path) -> str:
    """Like `read_text`, with one character for each byte: for text that a simulator reads by column."""
    raw = _read(path, 8 * MAX_BYTES)
    text = _decode(raw, path)
    raw = text.encode() if b"\0" in raw else raw
    return _tidy(raw.removeprefix(codecs.BOM_UTF8).decode("latin-1"))


def _read(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = b"" if (large := path.stat().st_size > max_bytes) else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check its name and its folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    if large or len(raw) > max_bytes:
        raise InputError(
            f"{path}: larger than the limit of {max_bytes / 1e6:g} MB. Check that this is the right file."
        )
    return raw


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _western(raw: bytes) -> str:
    """Bytes that are not UTF-8 are read in code page 1252, so text pasted together from both is right too."""
    text = raw.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _decode(raw: bytes, path: Path) -> str:
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError(f"{path}: this file is {kind}. Save it as plain text; a table as .csv or .xlsx.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else _western(raw)
    if "\0" in text or (encoding and text.isalpha() and not text.isascii()):
        raise InputError(f"{path}: not a text file, or a damaged one. Save it again as UTF-8 text.")
    return text

"""Users' text files, in whichever encoding an editor or a spreadsheet saved them.

A byte-order mark decides, and without one the first of ENCODINGS in which the bytes are valid. Detectors that
go by statistics are of no use here: a table has so few letters that they take valid UTF-8 for a code page.
"""

import logging
import re
from pathlib import Path

from postrisk_mpi.errors import InputError

MAX_BYTES = 64_000_000

# Other code pages differ from these in letters only, never in a digit or a separator. So at worst a name
# looks odd. The last one fits any bytes.
ENCODINGS = ("utf-8", "cp1252", "latin-1")
# What Western words lack: the traces of another alphabet, of one with two bytes a letter, and of UTF-8.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|([^\0-\x7f\xa0-\xff].){3}|[\xc2\xc3][^\0-\x7f]")


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a file of at most `max_bytes`. Lines end in a plain line feed."""
    text, encoding = _decoded(path, max_bytes)
    if not encoding.startswith("utf") and _GARBLED.search(text):
        logging.getLogger("postrisk").warning(
            "%s is not UTF-8 and was read as Western Windows text, so its names may look wrong. Its numbers "
            "are not affected. Save it as UTF-8 to put that right.",
            path,
        )
    return text


def read_bytewise(path: Path) -> str:
    """Like `read_text`, with one character for each byte: for text that a simulator reads by column."""
    text, encoding = _decoded(path, 8 * MAX_BYTES)
    return text.encode(encoding if encoding in ENCODINGS else "utf-8").decode("latin-1")


def decode(raw: bytes) -> tuple[str, str]:
    """Return the text and the name of its encoding."""
    from bs4 import UnicodeDammit

    if not raw:
        return "", "utf-8"
    decoded = UnicodeDammit(raw, user_encodings=ENCODINGS)
    return decoded.unicode_markup or "", str(decoded.original_encoding)


def _decoded(path: Path, max_bytes: int) -> tuple[str, str]:
    """Like `decode` for a file, with plain line ends."""
    text, encoding = decode(_read(path, max_bytes))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}, line {line}: a zero byte. This is not a text file, or it is UTF-16 without a "
            "byte-order mark. Save it as UTF-8 text; a workbook as .csv or .xlsx."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub("\r\r\n|\r\n?", "\n", text), encoding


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

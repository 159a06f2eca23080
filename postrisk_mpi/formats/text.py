"""Users' text files, in whichever encoding an editor or a spreadsheet saved them.

Beautiful Soup's UnicodeDammit decodes them: by a byte-order mark, or else in the first of ENCODINGS that
fits. Detectors that go by statistics see too few letters in a table, and take valid UTF-8 for a code page.
"""

import re
from pathlib import Path

from postrisk_mpi.errors import InputError

MAX_BYTES = 64_000_000

# Other code pages differ from these in letters only, never in a digit or a separator. So at worst a name
# looks odd. The last one fits any bytes.
ENCODINGS = ("utf-8", "cp1252", "latin-1")


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a file of at most `max_bytes`. Lines end in a plain line feed."""
    return _read(path, max_bytes)[0]


def read_bytewise(path: Path) -> str:
    """Like `read_text`, with one character for each byte: for text that a simulator reads by column."""
    text, encoding = _read(path, 8 * MAX_BYTES)
    return text.encode(encoding if encoding in ENCODINGS else "utf-8").decode("latin-1")


def decode(raw: bytes) -> tuple[str, str]:
    """Return the text and the name of its encoding."""
    from bs4 import UnicodeDammit

    if not raw:
        return "", "utf-8"
    decoded = UnicodeDammit(raw, user_encodings=ENCODINGS)
    return decoded.unicode_markup or "", str(decoded.original_encoding)


def _read(path: Path, max_bytes: int) -> tuple[str, str]:
    try:
        with path.open("rb") as file:  # a pipe states no size, so it is read up to the limit
            raw = None if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check its name and its folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    if raw is None or len(raw) > max_bytes:
        raise InputError(
            f"{path}: larger than the limit of {max_bytes / 1e6:g} MB. Check that this is the right file."
        )
    text, encoding = decode(raw)
    if "\0" in text:
        raise InputError(
            f"{path}, line {line_at(text, text.index(chr(0)))}: a zero byte. This is not a text file, or it "
            "is UTF-16 without a byte-order mark. Save it as UTF-8 text; a workbook as .csv or .xlsx."
        )
    return re.sub("\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a")), encoding


def line_at(text: str, position: int) -> int:
    """Return the line of a character, counted from 1."""
    return text.count("\n", 0, position) + 1

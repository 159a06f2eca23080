"""A field or a matrix, from a NumPy file or from text in MODFLOW's free format.

Text holds the cells row by row and layer by layer, with any line breaks. Commas are decimal marks if
something else separates the numbers, or if the count of cells says so.
"""

import math
import re
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import decimal_marks, to_number
from postrisk_mpi.formats.text import MAX_BYTES, read_text

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #DIV/0!
_EMPTY = re.compile(r"(^|[,;]) *[,;]")


def read_array(path: Path, shape: tuple[int, ...], active: Bools | None = None) -> Floats:
    """Read an array of this shape. Inactive cells may hold NaN or any no-data value; they get the average."""
    reader = _read_npy if path.suffix.lower() == ".npy" else _read_text
    values = reader(path, shape).reshape(shape)
    has_no_number = ~(np.abs(values) < 1e30)
    for index in np.argwhere(has_no_number if active is None else has_no_number & active)[:1]:
        cell = ", ".join(map(str, index + 1))
        raise InputError(f"{path}: the value of cell ({cell}) is {values[tuple(index)]:g}. Give it a number.")
    return values if active is None else np.where(active, values, values[active].mean())


def _read_npy(path: Path, shape: tuple[int, ...]) -> Floats:
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its name and folder.") from None
    except ValueError:
        raise InputError(f"{path}: not a NumPy array of numbers. Save it with numpy.save.") from None
    if stored.dtype.kind not in "fiu":
        raise InputError(f"{path}: holds {stored.dtype}, not real numbers. Save an array of floats.")
    if stored.squeeze().shape not in (tuple(n for n in shape if n > 1), (math.prod(shape),)):
        raise InputError(f"{path}: its shape is {stored.shape}. Save an array of the shape {shape}.")
    return np.array(stored, dtype=np.float64, order="C")


def _read_text(path: Path, shape: tuple[int, ...]) -> Floats:
    size = math.prod(shape)
    text = read_text(path, max(MAX_BYTES, 64 * size))
    rows = _words(path, [_COMMENT.sub("", line).strip() for line in text.split("\n")], size)
    words = [word for row in rows for word in row]
    parts = {word: _repeated(word) for word in dict.fromkeys(words)}
    numerals = (numeral for _, numeral in parts.values()) if "," in text else ()
    marks = decimal_marks(numerals) or frozenset(".")
    numbers = {}
    for word, (_, numeral) in parts.items():
        try:
            numbers[word] = math.nan if numeral.lower() == "nan" else to_number(numeral, marks)
        except ValueError as error:
            line = next(line for line, row in enumerate(rows, 1) if word in row)
            remedy = "Keep only numbers in the file, and begin other lines with #"
            raise InputError(f"{path}, line {line}: {word[:40]!r} {error}. {remedy}.") from None
    counts = [_count(row) for row in rows if row]
    wanted = " x ".join(map(str, shape))
    if sum(counts) != size:
        raise InputError(f"{path}: {sum(counts):,} numbers for {wanted} cells. Give one for each cell.")
    if len(shape) > 1 and shape[-2] not in (1, shape[-1]) and set(counts) == {shape[-2]}:
        raise InputError(
            f"{path}: every line has {shape[-2]} numbers, so the array may be transposed for {wanted} cells. "
            f"Write a row of {shape[-1]} numbers on each line."
        )
    return np.repeat([numbers[word] for word in words], [parts[word][0] for word in words])


def _words(path: Path, lines: list[str], size: int) -> list[list[str]]:
    """Return the numbers of each line, still as text."""
    for number, line in enumerate(lines, 1):
        if _EMPTY.search(line.rstrip(",;\t ")):
            raise InputError(
                f"{path}, line {number}: an empty cell. Give it a number, or nan if it is inactive."
            )
    rows = [[word.strip(",") for word in re.split(r'[\s;"]+', line) if word.strip(",")] for line in lines]
    words = [word for row in rows for word in row]
    may_be_decimal = not any("." in word or word.count(",") > 1 for word in words)
    if may_be_decimal and (_count(words) == size or any(len(row) > 1 for row in rows)):
        return rows
    return [[part for word in row for part in word.split(",")] for row in rows]


def _repeated(word: str) -> tuple[int, str]:
    """Return the count and the number in Fortran's 12*0.5. Any other word counts once."""
    repeat = re.fullmatch(r"([0-9]{1,9})\*(.+)", word) if "*" in word else None
    return (int(repeat[1]), repeat[2]) if repeat else (1, word)


def _count(words: list[str]) -> int:
    return sum(_repeated(word)[0] if "*" in word else 1 for word in words)

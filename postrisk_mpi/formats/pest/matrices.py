"""PEST's matrix files: Jacobians, covariances and ensembles, as text, CSV or binary.

A binary file begins with three integers, and their signs tell its form:

    -columns, -rows, entries    PEST's .jco: each entry's place in column order, from 1, and its value
    columns, rows, entries      PEST++'s .jcb: each entry's row and column, from 0, and its value
    0, -columns, -columns       PEST++'s .bin: the columns' names, then each row's name and values

In the first two the names follow: of the columns, then of the rows, in 12 and 20 bytes or in 200 each.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.rows import folded
from postrisk_mpi.formats.pest.sections import MAX_BYTES
from postrisk_mpi.formats.text import decode, read_text

NAME_BYTES = 200
ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_JCO_ENTRY = np.dtype([("place", "<i4"), ("value", "<f8")])
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b(?!\.))")  # Fortran writes 1e-100 as 0.1-099
_JOINED = re.compile(r"(?<=e[+-]\d\d)(?=-)|(?<=e[+-]\d\d\d)(?=-)")  # a number that fills its width


@dataclass(frozen=True, eq=False)
class Matrix:
    path: Path
    rows: list[str]
    columns: list[str]
    values: Any  # a sparse array of SciPy, by rows

    def take(self, rows: Sequence[str], columns: Sequence[str]) -> Floats:
        """Zero for a name that it lacks."""
        (to_rows, own_rows), (to_columns, own_columns) = (
            shared(rows, self.rows),
            shared(columns, self.columns),
        )
        taken = np.zeros((len(rows), len(columns)))
        taken[np.ix_(to_rows, to_columns)] = self.values[own_rows][:, own_columns].toarray()
        return taken


def shared(first: Sequence[str], second: Sequence[str]) -> tuple[Ints, Ints]:
    """The places in each list of the names that both have."""
    places = {name: at for at, name in enumerate(second)}
    pairs = np.array([(at, places[name]) for at, name in enumerate(first) if name in places], np.int64)
    return pairs.reshape(-1, 2)[:, 0], pairs.reshape(-1, 2)[:, 1]


def read_matrix(path: Path) -> Matrix:
    """The form is told by the content."""
    from scipy import sparse

    try:
        with path.open("rb") as file:
            start = file.read(12)
        marked = start[:2] in (b"\xff\xfe", b"\xfe\xff") and not any(start[2:][start[0] == 0xFF :: 2])
        rows, columns, values = (
            _binary(path.read_bytes()) if _is_binary(start) and not marked else _text(path)
        )
        matrix = Matrix(path, list(map(folded, rows)), list(map(folded, columns)), sparse.csr_array(values))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}. Write the file again with PEST, PEST++ or pyEMU.") from None
    return matrix


def _is_binary(start: bytes) -> bool:
    return b"\0" in start or b"\xff" in start


def _binary(raw: bytes) -> tuple[list[str], list[str], Any]:
    from scipy import sparse

    cut = ValueError("it is cut short, or is no binary matrix of PEST")
    if len(raw) < 12:
        raise cut
    columns, rows, count = np.frombuffer(raw, "<i4", 3).tolist()
    if columns == 0 and rows == count:
        return _dense(raw, abs(count))
    entry, widths = (ENTRY, (NAME_BYTES, NAME_BYTES)) if columns > 0 else (_JCO_ENTRY, (12, 20))
    columns, rows, first = abs(columns), abs(rows), 12 + count * entry.itemsize
    if count < 0 or not rows or len(raw) < first + columns * widths[0] + rows * widths[1]:
        raise cut
    entries = np.frombuffer(raw, entry, count, 12)
    at = (
        (entries["row"], entries["column"]) if entry == ENTRY else np.divmod(entries["place"] - 1, rows)[::-1]
    )
    column_names = np.frombuffer(raw, f"S{widths[0]}", columns, first)
    row_names = np.frombuffer(raw, f"S{widths[1]}", rows, first + column_names.nbytes)
    values = sparse.coo_array((entries["value"].copy(), at), shape=(rows, columns))
    return _names(row_names.tolist()), _names(column_names.tolist()), values


def _names(raw: Sequence[bytes]) -> list[str]:
    """A name ends at its first zero byte."""
    joined = b"".join(name.partition(b"\0")[0] + b"\0" for name in raw)
    return decode(joined)[0].split("\0")[:-1]


def _dense(raw: bytes, width: int) -> tuple[list[str], list[str], Floats]:
    """A run that was stopped leaves its last row unfinished. That one is dropped."""
    ends = (12 + 4 * width + np.cumsum([0, *np.frombuffer(raw, "<i4", width, 12)])).tolist()
    columns = [raw[ends[at] : ends[at + 1]] for at in range(width)]
    rows = []
    values = []
    at = ends[-1]
    while (first := at + 4 + int.from_bytes(raw[at : at + 4], "little")) + 8 * width <= len(raw):
        rows.append(raw[at + 4 : first])
        values.append(np.frombuffer(raw, "<f8", width, first))
        at = first + 8 * width
    return _names(rows), _names(columns), np.reshape(values, (len(rows), width))


def numbers_in(text: str) -> Floats:
    """Numbers in Fortran's forms, between blanks or commas. Raises ValueError."""
    text = text.lower().replace("d", "e").replace(",", " ")
    try:
        return np.array(text.split(), np.float64)
    except ValueError:
        return np.array(_BARE_EXPONENT.sub("e", _JOINED.sub(" ", text)).split(), np.float64)


def _text(path: Path) -> tuple[list[str], list[str], Any]:
    from scipy import sparse

    text = read_text(path, MAX_BYTES).lstrip()
    if not (header := re.match(r"(\d+)[ \t]+(\d+)[ \t]+(-1|1|2)\b.*\n", text)):
        return _csv(text)
    rows, columns, code = map(int, header.groups())
    body, *lists = re.split(r"(?m)^\s*\*.*", text[header.end() :])
    values, names = numbers_in(body), [part.split() for part in lists]
    if len(values) != (wanted := rows if code == -1 else rows * columns):
        raise ValueError(f"its first line calls for {wanted:,} numbers, but it has {len(values):,}")
    if not names or (len(names[0]), len(names[-1])) != (rows, columns):
        raise ValueError(f"after the numbers it must list the names of {rows:,} rows and {columns:,} columns")
    diagonal = sparse.dia_array((values[None], [0]), shape=(rows, rows)) if code == -1 else None
    return names[0], names[-1], values.reshape(rows, columns) if diagonal is None else diagonal


def _csv(text: str) -> tuple[list[str], list[str], Floats]:
    lines = text.split("\n")
    separator = max(",;\t", key=lines[0].count)
    reader, rows, values = csv.reader(lines, delimiter=separator), [], []
    if len(header := next(reader)) < 2:
        raise ValueError("it begins neither with the numbers of rows and columns and a code, nor with names")
    for cells in (cells for cells in reader if any(map(str.strip, cells))):
        try:
            if len(cells) != len(header):
                raise ValueError(f"{len(cells):,} cells, but the header has {len(header):,}")
            values.append(np.array([cell.replace(",", ".") or "nan" for cell in cells[1:]], np.float64))
        except ValueError as error:
            raise ValueError(f"on line {reader.line_num}, {error}") from None
        rows.append(cells[0])
    return rows, header[1:], np.reshape(values, (len(rows), len(header) - 1))

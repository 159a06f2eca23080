"""PEST's matrix files: Jacobians, covariances and ensembles, as text, CSV or binary.

A binary file begins with three integers, and their signs tell its form:

    -columns, -rows, entries    PEST's .jco: each entry's place in column order, from 1, and its value
    columns, rows, entries      PEST++'s .jcb: each entry's row and column, from 0, and its value
    0, -columns, -columns       PEST++'s .bin: the columns' names, then each row's name and values

In the first two the names follow: of the columns, then of the rows, in 12 and 20 bytes or in 200 each.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.names import folded, shared
from postrisk_mpi.formats.pest.sections import MAX_BYTES
from postrisk_mpi.formats.text import decode, read_text

if TYPE_CHECKING:
    from scipy.sparse import sparray

Sparse: TypeAlias = "sparray"
JCO_NAME_BYTES = (12, 20)  # of a column's name, and of a row's

_NAME_BYTES = 200
_ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_JCO_ENTRY = np.dtype([("place", "<i4"), ("value", "<f8")])
BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b(?!\.))")  # Fortran writes 1e-100 as 0.1-099
_JOINED = re.compile(r"(?<=e[+-]\d\d)(?=-)|(?<=e[+-]\d\d\d)(?=-)")  # a number that fills its width


@dataclass(frozen=True, eq=False)
class Matrix:
    path: Path
    rows: list[str]
    columns: list[str]
    values: Sparse  # stored by rows

    def take(self, rows: Sequence[str], columns: Sequence[str]) -> Floats:
        """Return the values for these names, with zeros for one that the matrix lacks."""
        to_rows, from_rows = shared(rows, self.rows)
        to_columns, from_columns = shared(columns, self.columns)
        taken = np.zeros((len(rows), len(columns)))
        taken[np.ix_(to_rows, to_columns)] = self.values[from_rows][:, from_columns].toarray()
        return taken

    def places(self, names: Sequence[str], listed: Sequence[str], what: str) -> Ints:
        """Return where each name is in `listed`, the rows or the columns. `what` says what a name is."""
        counts = Counter(listed)
        if missing := [name for name in names if name not in counts]:
            more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
            raise InputError(f"{self.path} lacks the {what} {missing[0]}{more}. It must cover each {what}.")
        if len(counts) < len(listed):
            raise InputError(f"{self.path} has {counts.most_common(1)[0][0]} twice. Delete one.")
        return shared(names, listed)[1]


def read_matrix(path: Path) -> Matrix:
    """Return the matrix in a file of any form, with folded names. The content tells the form."""
    from scipy import sparse

    try:
        with path.open("rb") as file:
            start = file.read(12)
        rows, columns, values = _binary(path.read_bytes()) if _is_binary(start) else _text(path)
        return Matrix(path, list(map(folded, rows)), list(map(folded, columns)), sparse.csr_array(values))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}. Write the file again with PEST, PEST++ or pyEMU.") from None


def write_jcb(path: Path, rows: Sequence[str], columns: Sequence[str], values: Floats) -> None:
    with open(path, "wb") as file:
        file.write(np.array([len(columns), len(rows), values.size], "<i4").tobytes())
        entries = np.zeros(len(columns), _ENTRY)
        entries["column"] = np.arange(len(columns))
        for row, numbers in enumerate(values):
            entries["row"] = row
            entries["value"] = numbers
            file.write(entries.tobytes())
        file.writelines(name.encode()[:_NAME_BYTES].ljust(_NAME_BYTES) for name in (*columns, *rows))


def _is_binary(start: bytes) -> bool:
    """Three integers hold a byte that no text has, unless that is in UTF-16."""
    is_text = re.fullmatch(rb"(?s)[^\0\xff]*|\xff\xfe(.\0)*|\xfe\xff(\0.)*", start)
    return not is_text


def _binary(raw: bytes) -> tuple[list[str], list[str], Sparse]:
    from scipy import sparse

    cut = ValueError("it is cut short, or is no binary matrix of PEST")
    if len(raw) < 12:
        raise cut
    columns, rows, count = np.frombuffer(raw, "<i4", 3).tolist()
    if columns == 0 and rows == count:
        return _dense(raw, abs(count))
    is_jcb = columns > 0
    entry = _ENTRY if is_jcb else _JCO_ENTRY
    column_bytes, row_bytes = (_NAME_BYTES, _NAME_BYTES) if is_jcb else JCO_NAME_BYTES
    columns, rows = abs(columns), abs(rows)
    names_start = 12 + count * entry.itemsize
    if count < 0 or not rows or len(raw) < names_start + columns * column_bytes + rows * row_bytes:
        raise cut
    entries = np.frombuffer(raw, entry, count, 12)
    places = (entries["row"], entries["column"]) if is_jcb else np.divmod(entries["place"] - 1, rows)[::-1]
    column_names = np.frombuffer(raw, f"S{column_bytes}", columns, names_start)
    row_names = np.frombuffer(raw, f"S{row_bytes}", rows, names_start + column_names.nbytes)
    values = sparse.coo_array((entries["value"].copy(), places), shape=(rows, columns))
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
    """Return the numbers in Fortran's forms, between blanks or commas. Raises ValueError."""
    text = text.lower().replace("d", "e").replace(",", " ")
    try:
        return np.array(text.split(), np.float64)
    except ValueError:
        return np.array(BARE_EXPONENT.sub("e", _JOINED.sub(" ", text)).split(), np.float64)


def _text(path: Path) -> tuple[list[str], list[str], Sparse]:
    from scipy import sparse

    text = read_text(path, MAX_BYTES).lstrip()
    if not (header := re.match(r"(\d+)[ \t]+(\d+)[ \t]+(-1|1|2)\b.*\n", text)):
        return _csv(text)
    rows, columns, code = map(int, header.groups())
    body, *lists = re.split(r"(?m)^\s*\*.*", text[header.end() :])
    values = numbers_in(body)
    names = [part.split() for part in lists]
    if len(values) != (wanted := rows if code == -1 else rows * columns):
        raise ValueError(f"its first line calls for {wanted:,} numbers, but it has {len(values):,}")
    if not names or (len(names[0]), len(names[-1])) != (rows, columns):
        raise ValueError(f"after the numbers it must list the names of {rows:,} rows and {columns:,} columns")
    if code == -1:  # a diagonal matrix
        return names[0], names[-1], sparse.dia_array((values[None], [0]), shape=(rows, rows))
    return names[0], names[-1], values.reshape(rows, columns)


def _csv(text: str) -> tuple[list[str], list[str], Floats]:
    lines = text.split("\n")
    reader = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    rows = []
    values = []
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

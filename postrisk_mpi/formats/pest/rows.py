"""The table of one section of a control file, whether it stands there or in external files."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import decimal_marks
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.sections import MAX_BYTES, ControlFile, Line
from postrisk_mpi.formats.tables.delimited import NoTable, parse_table
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import read_text

Columns = Mapping[str, str]  # PEST's name for each column, in the order of a line, and PEST++'s plain one

_MAX_ROWS = 5_000_000


@dataclass(frozen=True)
class Rows:
    """The rows of all its tables, one table after another."""

    tables: Sequence[Table]

    def __len__(self) -> int:
        return sum(map(len, self.tables))

    @property
    def paths(self) -> list[Path]:
        return [table.path for table in self.tables]

    def error(self, row: int, message: str) -> InputError:
        for table in self.tables:
            if row < len(table):
                break
            row -= len(table)
        return table.error(row, message)

    def refuse(self, faulty: Bools, names: Sequence[str], message: str) -> None:
        """Raise an InputError for the first faulty row, if there is one."""
        for row in np.flatnonzero(faulty).tolist():
            raise self.error(row, f"{names[row]}: {message}")

    def has(self, column: str) -> bool:
        return any(column in table.columns for table in self.tables)

    def texts(self, column: str, blank: str | None = None) -> list[str]:
        """Return a column. `blank` stands for an empty cell or an absent column; else they are errors."""
        texts: list[str] = []
        for table in self.tables:
            absent = blank is not None and column not in table.columns
            texts += [blank or ""] * len(table) if absent else table.texts(column, blank)
        return texts

    def names(self, column: str) -> list[str]:
        return list(map(folded, self.texts(column)))

    def unique_names(self, column: str) -> list[str]:
        names = self.names(column)
        seen = set()
        for row, name in enumerate(names):
            if name in seen:
                raise self.error(row, f"{name} is listed twice, in some letter case. Delete or rename one.")
            seen.add(name)
        return names

    def numbers(self, column: str, blank: float | None = None) -> Floats:
        """Like `texts`, for a column of numbers."""
        parts = []
        for table in self.tables:
            absent = blank is not None and column not in table.columns
            parts.append(np.full(len(table), blank) if absent else table.numbers(column, blank))
        return np.concatenate(parts)


def section_rows(control: ControlFile, name: str, columns: Columns, fewest: int) -> Rows:
    """Return the rows of a section. The columns beyond the first `fewest` may be left out."""
    section = control.required(name)
    if section.external:
        return Rows([_external_table(control, line, columns, fewest) for line in section.lines])
    return inline_rows(control, section.lines, list(columns), fewest)


def inline_rows(control: ControlFile, lines: Sequence[Line], columns: Sequence[str], fewest: int) -> Rows:
    """Like `section_rows`, for some lines of the control file itself."""
    cells = [line.words[: len(columns)] for line in lines]
    for line, words in zip(lines, cells, strict=True):
        if len(words) < fewest:
            wanted = " ".join(columns[:fewest]).upper()
            raise control.error(line.number, f"the line has {len(words)} items of {fewest}. Give {wanted}.")
        words += [""] * (len(columns) - len(words))
    numbers = [line.number for line in lines]
    return Rows([Table(control.path, tuple(columns), cells, numbers, headers=tuple(columns))])


def _external_table(control: ControlFile, line: Line, columns: Columns, fewest: int) -> Table:
    """Return the table of a line that has a file's name, then pairs such as `sep ;` or `missing_value -9`."""
    name, *rest = (word.strip("\"'") for word in re.findall(r"\"[^\"]*\"|'[^']*'|[^\s=]+", line.text))
    options = dict(zip((key.lower().rstrip("s") for key in rest[::2]), rest[1::2], strict=False))
    if len(rest) % 2 or set(options) - {"sep", "missing_value"}:
        raise control.error(
            line.number,
            "only sep and missing_value may follow the file's name, each with its value. Put a name that has "
            "spaces in quotation marks.",
        )
    path = control.existing(name, line.number)
    text = read_text(path, MAX_BYTES)
    separator = options.get("sep", ",")
    if separator.lower() not in (",", ";", "|", "w", "\\t"):  # those are recognised by themselves
        text = text.replace(separator, ",")
    expected = [name for name in (*columns, *columns.values()) if name != "value"]
    try:
        table = parse_table(path, text.split("\n"), expected, _MAX_ROWS)
    except NoTable:
        raise InputError(
            f"{path}, line 1: this is no table. Give the header {','.join(columns)} and rows below it."
        ) from None
    formal = {plain: pests for pests, plain in columns.items() if pests not in table.columns}
    names = tuple(formal.get(name, name) for name in table.columns)
    for name in list(columns)[:fewest]:
        if name not in names:
            raise table.error(None, f"no column {name!r}; the header has {table.listed}. Add or rename one.")
    gaps = {"nan", options.get("missing_value", "nan").lower()}
    further = [at for at, name in enumerate(names) if name not in columns]
    for cells in table.cells:
        for at in further:
            cells[at] = "" if cells[at].lower() in gaps else cells[at]
    marks = decimal_marks(cell for cells in table.cells[:1000] for cell in cells) or frozenset(".")
    return dataclasses.replace(table, columns=names, marks=marks)


def require_count(control: ControlFile, stated: tuple[int, int] | None, name: str, listed: int) -> None:
    """Refuse a wrong count from `ControlFile.count`. That is often the sign of lost lines."""
    if stated is not None and stated[0] != listed:
        raise control.error(
            stated[1], f"{name} is {stated[0]}, but the file lists {listed}. Correct the count or the list."
        )

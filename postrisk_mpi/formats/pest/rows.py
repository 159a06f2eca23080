"""The table of one section of a control file, whether it stands there or in external files."""

import dataclasses
import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import decimal_marks
from postrisk_mpi.formats.pest.sections import MAX_BYTES, ControlFile, Line
from postrisk_mpi.formats.tables.delimited import NoTable, parse_table
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import read_text

Columns = Mapping[str, str]  # PEST's name for each column, in the order of a line, and PEST++'s plain one

_MAX_ROWS = 5_000_000
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def folded(name: str) -> str:
    """PEST ignores the letter case of names, in the letters of ASCII."""
    return name.strip().translate(_LOWER)


@dataclass(frozen=True)
class Rows:
    """The rows of all its tables, one table after another."""

    tables: Sequence[Table]

    def __len__(self) -> int:
        return sum(map(len, self.tables))

    def error(self, row: int, message: str) -> InputError:
        for table in self.tables:
            if row < len(table):
                break
            row -= len(table)
        return table.error(row, message)

    def refuse(self, faulty: Bools, names: Sequence[str], message: str) -> None:
        for row in np.flatnonzero(faulty).tolist():
            raise self.error(row, f"{names[row]}: {message}")

    def has(self, column: str) -> bool:
        return any(column in table.columns for table in self.tables)

    def texts(self, column: str, blank: str | None = None) -> list[str]:
        """`blank` stands for an empty cell or an absent column. Without it, they are errors."""
        return [
            text
            for table in self.tables
            for text in (
                [blank] * len(table) if _absent(table, column, blank) else table.texts(column, blank)
            )
            if text is not None
        ]

    def names(self, column: str, blank: str | None = None) -> list[str]:
        return list(map(folded, self.texts(column, blank)))

    def unique_names(self, column: str) -> list[str]:
        names, seen = self.names(column), set[str]()
        for row, name in enumerate(names):
            if name in seen:
                raise self.error(row, f"{name} is listed twice, in some letter case. Delete or rename one.")
            seen.add(name)
        return names

    def numbers(self, column: str, blank: float | None = None) -> Floats:
        return np.concatenate(
            [
                np.full(len(table), blank) if _absent(table, column, blank) else table.numbers(column, blank)
                for table in self.tables
            ]
        )


def _absent(table: Table, column: str, blank: object) -> bool:
    return blank is not None and column not in table.columns


def inline_table(control: ControlFile, lines: Sequence[Line], columns: Sequence[str], fewest: int) -> Table:
    """The columns beyond the first `fewest` may be left out."""
    cells = [line.words[: len(columns)] for line in lines]
    for line, words in zip(lines, cells, strict=True):
        if len(words) < fewest:
            wanted = " ".join(columns[:fewest]).upper()
            raise control.error(line.number, f"the line has {len(words)} items of {fewest}. Give {wanted}.")
        words += [""] * (len(columns) - len(words))
    return Table(control.path, tuple(columns), cells, [line.number for line in lines], headers=tuple(columns))


def external_table(control: ControlFile, line: Line, columns: Columns, fewest: int) -> Table:
    """The line has a file's name, and then pairs such as `sep ;` and `missing_value -999`."""
    name, *rest = (word.strip("\"'") for word in re.findall(r"\"[^\"]*\"|'[^']*'|[^\s=]+", line.text))
    options = dict(zip((key.lower().rstrip("s") for key in rest[::2]), rest[1::2], strict=False))
    if len(rest) % 2 or set(options) - {"sep", "missing_value"}:
        raise control.error(
            line.number,
            "only sep and missing_value may follow the file's name, each with its value. Put a name that has "
            "spaces in quotation marks.",
        )
    path = control.existing(name, line.number)
    text, separator = read_text(path, MAX_BYTES), options.get("sep", ",")
    if separator.lower() not in (",", ";", "|", "w", "\\t"):  # those are recognised by themselves
        text = text.replace(separator, ",")
    expected = [name for name in (*columns, *columns.values()) if name != "value"]
    try:
        table = parse_table(path, text.split("\n"), expected, _MAX_ROWS)
    except NoTable:
        raise InputError(
            f"{path}, line 1: this is no table. Give the header {','.join(columns)} and rows below it."
        ) from None
    formal = {plain: own for own, plain in columns.items() if own not in table.columns}
    gaps = {"nan", options.get("missing_value", "nan").lower()}
    further = [at for at, name in enumerate(table.columns) if formal.get(name, name) not in columns]
    for cells in table.cells:
        for at in further:
            cells[at] = "" if cells[at].lower() in gaps else cells[at]
    marks = decimal_marks(cell for cells in table.cells[:1000] for cell in cells) or frozenset(".")
    names = tuple(formal.get(name, name) for name in table.columns)
    for missing in (name for name in list(columns)[:fewest] if name not in names):
        raise table.error(None, f"no column {missing!r}; the header has {table.listed}. Add or rename one.")
    return dataclasses.replace(table, columns=names, marks=marks)


def section_rows(control: ControlFile, name: str, columns: Columns, fewest: int) -> Rows:
    section = control.required(name)
    if section.external:
        return Rows([external_table(control, line, columns, fewest) for line in section.lines])
    return Rows([inline_table(control, section.lines, list(columns), fewest)])


def require_count(control: ControlFile, stated: tuple[int, int] | None, name: str, found: int) -> None:
    """A count that is off is often the sign of lost lines."""
    if stated is not None and stated[0] != found:
        raise control.error(
            stated[1], f"{name} is {stated[0]}, but the file lists {found}. Correct the count or the list."
        )

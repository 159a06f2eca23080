"""A table that has been read from a file, with errors that name the file and the line.

Cells stay text until a column is asked for, so an extra column may hold anything.
"""

import dataclasses
import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.dates import Order
from postrisk_mpi.formats.numerals import decimal_marks, to_number
from postrisk_mpi.formats.tables import headers

NUMERIC = ("value", "std", "x", "y", "z", "layer", "row", "column", "time")
KNOWN = ("name", "kind", *NUMERIC)
PLACES = ("layer", "row", "column", "x", "y")
NAMED_PLACES = ("model", "cell", "node", "package", "boundname", "reach", "segment")
SHORT = {"col": "column", "lay": "layer"}
UNIT_SUFFIX = re.compile(r"\s*[(\[/].*")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows count from 0 here; messages give the line of the file.

    `columns` are the names in lower case, until `columns.with_roles` puts the roles in their place.
    """

    path: Path
    columns: tuple[str, ...]
    cells: list[list[str]]  # by row
    lines: list[int]
    header_line: int = 1
    # The decimal marks in use, for a column that does not show its own.
    marks: frozenset[str] = frozenset(".")
    headers: tuple[str, ...] = ()  # the names as written; "" for a column that is not in the file
    title: str = ""  # what stands above the header, and the comments between it and the first row
    comments: tuple[list[str], ...] = ()  # the cells of those comments, which may be units
    sheet: str | None = None  # of a workbook
    units: dict[str, str] = field(default_factory=dict)  # as stated in the header, by role
    settled: frozenset[str] = frozenset()  # the roles whose column has the role's own name, or was chosen
    date_order: Order | None = None
    kind: str = ""  # of the rows that state none, if the case gives it; likewise their `unit`
    unit: str = ""
    for_groundwater: bool = False  # the model gives heads unless told otherwise, and has units of its own
    wide: bool = False  # the file has a column for each well
    sources: list[str] = field(default_factory=list)  # for messages: where each row's place came from
    kept: Ints | None = None  # the rows' places among the `total` rows of the file, if some were left out
    total: int = 0
    used: set[str] = field(default_factory=set)  # the columns asked for so far, also through derived tables
    corrections: frozenset[str] = frozenset()  # see `Context`

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def files(self) -> tuple["Table", ...]:
        """A table for each file. Each has columns, units and forms of its own; see `joined_tables`."""
        return (self,)

    def place(self, row: int | None) -> str:
        """The file and the line of one row, or of the header for None."""
        line = self.header_line if row is None else self.lines[row]
        return (
            f"{self.path}, line {line}"
            if self.sheet is None
            else f"{self.path}, sheet {self.sheet}, row {line}"
        )

    def error(self, row: int | None, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def find(self, header: str) -> int | None:
        """The column that a case file means by this header. Its unit may be left out."""
        bare = [headers.split(name.removeprefix("'"))[0] for name in self.headers]
        for names in (self.headers, bare, map(headers.stem, self.headers)):
            fitting = [at for at, name in enumerate(names) if name.lower() == header.strip().lower()]
            if len(different := dict.fromkeys(repr(self.headers[at]) for at in fitting)) > 1:
                raise self.error(None, f"{header!r} could be {' or '.join(different)}. Give the whole name.")
            if fitting:
                return fitting[0]
        return None

    def entries(self, column: str) -> list[str]:
        """A column's cells, or blanks if it is absent. Unlike `texts`, this does not count as using it."""
        if column not in self.columns:
            return [""] * len(self)
        at = self.columns.index(column)
        return [cells[at] for cells in self.cells]

    def place_error(self, row: int, message: str) -> InputError:
        """An error about a row's place, which may have come from another table."""
        return self.error(row, message + (self.sources[row] if self.sources else ""))

    @property
    def listed(self) -> str:
        """The header, for messages."""
        return ", ".join(repr(name) for name in self.headers[:20] if name)

    @property
    def unused(self) -> list[str]:
        """The headers of the columns that hold something and that nobody has asked for."""
        filled = (any(cells[at] for cells in self.cells) for at in range(len(self.columns)))
        pairs = zip(self.columns, self.headers, filled, strict=True)
        return [
            header for column, header, full in pairs if full and column and header and column not in self.used
        ]

    def header(self, column: str) -> str:
        return self.headers[self.columns.index(column)] or column

    def line_list(self, rows: Ints, most: int = 8) -> str:
        """Such as "lines 3, 4 and 12 more"."""
        lines = list(dict.fromkeys(self.lines[row] for row in rows))
        word = ("line" if self.sheet is None else "row") + "s" * (len(lines) > 1)
        more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
        return f"{word} {', '.join(map(str, lines[:most]))}{more}"

    def left_out(self, rows: Ints, reason: str) -> list[str]:
        """A note that these rows are left out, if there are any."""
        if not len(rows):
            return []
        return [f"Left out {counted(len(rows), 'row')} of {self.path.name} {reason}: {self.line_list(rows)}."]

    def take(self, rows: Ints) -> "Table":
        """A table of these rows."""
        return dataclasses.replace(
            self,
            cells=[self.cells[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            sources=[self.sources[row] for row in rows] if self.sources else [],
            kept=rows if self.kept is None else self.kept[rows],
            total=self.total or len(self),
        )

    def with_column(self, column: str, texts: Sequence[str], unit: str | None = None) -> "Table":
        return dataclasses.replace(
            self,
            columns=(*self.columns, column),
            headers=(*self.headers, ""),
            cells=[[*cells, text] for cells, text in zip(self.cells, texts, strict=True)],
            units=self.units | ({column: unit} if unit else {}),
        )

    def renamed(self, old: str, new: str, unit: str | None = None) -> "Table":
        """Give a column another role. That counts as using it."""
        self.used.add(old)
        unit = unit or self.units.get(old)
        return dataclasses.replace(
            self,
            columns=tuple(new if column == old else column for column in self.columns),
            units=self.units | ({new: unit} if unit else {}),
            settled=self.settled - {old},
        )

    def has(self, column: str) -> bool:
        """Whether the column is there. One that only looks like it is an error, lest it be passed over."""
        if column in self.columns:
            return True
        for name in self.columns:
            if name and name not in (*KNOWN, *headers.ROLES) and _resembles(name, column):
                raise self.error(
                    None,
                    f"the column {name!r} looks like {column!r}. Call it {column!r} to use it (its numbers "
                    "must be in the model's units), or give it quite another name to leave it out.",
                )
        return False

    def given(self, column: str) -> Bools:
        """Which rows have something in this column; none if the column is absent."""
        return np.array([bool(text) for text in self.texts(column, blank="")], dtype=np.bool_)

    def texts(self, column: str, blank: str | None = None) -> tuple[str, ...]:
        """A column's cells. `blank` stands in for an empty cell or an absent column; else they are errors."""
        if not self.has(column):
            if blank is not None:
                return (blank,) * len(self)
            raise self.error(
                None, f"no column {column!r}; the header has {self.listed}. Add or rename a column."
            )
        if self.columns.count(column) > 1:
            raise self.error(None, f"two columns are called {column!r}. Rename or delete one.")
        self.used.add(column)
        index = self.columns.index(column)
        texts = [cells[index] for cells in self.cells]
        if blank is None and "" in texts:
            raise self.error(texts.index(""), f"{column} is missing. Fill it in or delete the row.")
        return tuple(text or blank or "" for text in texts)

    def units_of(self, role: str, column: str) -> list[str]:
        """Each row's unit for a role: from this column of units, or else from the role's header."""
        by_row = self.texts(column, blank="") if column in self.columns else [""] * len(self)
        return [unit or self.units.get(role, "") for unit in by_row]

    def numbers(self, column: str, blank: float | None = None) -> Floats:
        """A column of finite numbers. `blank`, which may be NaN, is as for `texts`."""
        return self.parsed(column, self.texts(column, None if blank is None else ""), blank or 0.0)

    def parsed(self, column: str, texts: Sequence[str], blank: float) -> Floats:
        """The numbers in `texts`, which stand for the cells of a column."""
        different = dict.fromkeys(filter(None, texts))
        marks = decimal_marks(different) or self.marks
        numbers = {"": blank}
        for text in different:
            try:
                numbers[text] = to_number(text, marks)
            except ValueError as error:
                raise self.error(texts.index(text), f"{column} {text[:40]!r} {error}.") from None
        return np.array([numbers[text] for text in texts], np.float64)

    def integers(self, column: str, blank: int | None = None) -> Ints:
        """A column of whole numbers; 7.0 counts as 7."""
        numbers = self.numbers(column, blank)
        for row in np.flatnonzero((numbers != np.round(numbers)) | (np.abs(numbers) > 2**53)):
            text = self.texts(column, "")[row]
            raise self.error(int(row), f"{column} {text[:40]!r} must be a whole number.")
        return numbers.astype(np.int64)


def _resembles(name: str, column: str) -> bool:
    bare = UNIT_SUFFIX.sub("", name)
    return SHORT.get(bare, bare) == column or difflib.SequenceMatcher(None, bare, column).ratio() > 0.82

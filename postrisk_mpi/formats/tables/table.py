"""A table that has been read from a file, with errors that name the file and the line.

Cells stay text until a column is asked for, so an extra column may hold anything. A table is never changed:
each step of the reading returns a new one.
"""

import contextlib
import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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

Row = int | np.integer  # counts from 0; messages give the line of the file


@dataclass(frozen=True, eq=False)
class Table:
    """`columns` are the names in lower case, until `columns.with_roles` puts the roles in their place."""

    path: Path
    columns: tuple[str, ...]
    cells: list[list[str]]  # by row
    lines: list[int]
    header_line: int = 1
    marks: frozenset[str] = frozenset(".")  # the decimal marks, for a column that does not show its own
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
    kept: Ints | None = None  # the rows' places among the `total` rows of the file, once `take` was called
    total: int = 0
    notes: tuple[str, ...] = ()  # on the rows that are left out, for the user
    used: set[str] = field(default_factory=set)  # the columns asked for so far, also through derived tables
    corrections: frozenset[str] = frozenset()  # see `Context`

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def files(self) -> tuple["Table", ...]:
        """A table for each file. Each has columns, units and forms of its own; see `joined`."""
        return (self,)

    def place(self, row: Row | None) -> str:
        """Return the file and the line of one row, or of the header for None."""
        where = "line" if self.sheet is None else f"sheet {self.sheet}, row"
        return f"{self.path}, {where} {self.header_line if row is None else self.lines[row]}"

    def error(self, row: Row | None, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def place_error(self, row: Row, message: str) -> InputError:
        """Return an error about a row's place, which may have come from another table."""
        return self.error(row, message + (self.sources[row] if self.sources else ""))

    def line_list(self, rows: Ints, most: int = 8) -> str:
        """Return words such as "lines 3, 4 and 12 more"."""
        lines = list(dict.fromkeys(self.lines[row] for row in rows))
        word = "line" if self.sheet is None else "row"
        more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
        return f"{word}{'s' if len(lines) > 1 else ''} {', '.join(map(str, lines[:most]))}{more}"

    @property
    def listed(self) -> str:
        """The header, for messages."""
        return ", ".join(repr(name) for name in self.headers[:20] if name)

    def header(self, column: str) -> str:
        return self.headers[self.columns.index(column)] or column

    def find(self, header: str) -> int | None:
        """Return the index of the column that a case file means by this header. Its unit may be left out."""
        bare = [headers.split(name.removeprefix("'"))[0] for name in self.headers]
        for names in (self.headers, bare, map(headers.stem, self.headers)):
            fitting = [at for at, name in enumerate(names) if name.lower() == header.strip().lower()]
            if len(different := dict.fromkeys(repr(self.headers[at]) for at in fitting)) > 1:
                raise self.error(None, f"{header!r} could be {' or '.join(different)}. Give the whole name.")
            if fitting:
                return fitting[0]
        return None

    @property
    def roleless(self) -> list[int]:
        """The indices of the file's columns that have no role, and that the case does not ignore."""
        pairs = enumerate(zip(self.columns, self.headers, strict=True))
        return [at for at, (column, header) in pairs if column and header and column not in headers.ROLES]

    def take(self, rows: Ints) -> "Table":
        """Return a table of these rows."""
        return replace(
            self,
            cells=[self.cells[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            sources=[self.sources[row] for row in rows] if self.sources else [],
            kept=rows if self.kept is None else self.kept[rows],
            total=self.total or len(self),
        )

    def without(self, reasons: Mapping[str, Bools]) -> "Table":
        """Return the table without the rows of each reason. Notes count each row under its first reason."""
        kept = np.ones(len(self), bool)
        notes = self.notes
        for reason, unwanted in reasons.items():
            if len(rows := np.flatnonzero(kept & unwanted)):
                amount = counted(len(rows), "row")
                notes += (f"Left out {amount} of {self.path.name} {reason}: {self.line_list(rows)}.",)
                kept[rows] = False
        return self if kept.all() else replace(self.take(np.flatnonzero(kept)), notes=notes)

    def with_column(self, column: str, texts: Sequence[str], unit: str | None = None) -> "Table":
        return replace(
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
        return replace(
            self,
            columns=tuple(new if column == old else column for column in self.columns),
            units=self.units | ({new: unit} if unit else {}),
            settled=self.settled - {old},
        )

    def entries(self, column: str | int) -> list[str]:
        """Return a column's cells, by name or index, or blanks if it is absent. This is not yet a use."""
        if isinstance(column, str) and column not in self.columns:
            return [""] * len(self)
        at = self.columns.index(column) if isinstance(column, str) else column
        return [cells[at] for cells in self.cells]

    def has(self, column: str) -> bool:
        """Whether the column is there. One that only looks like it is an error, lest it be passed over."""
        if column in self.columns:
            return True
        for name in self.columns:
            is_free = name and name not in (*KNOWN, *headers.ROLES)
            if is_free and difflib.SequenceMatcher(None, bare_name(name), column).ratio() > 0.82:
                raise self.error(
                    None,
                    f"the column {name!r} looks like {column!r}. Call it {column!r} to use it (its numbers "
                    "must be in the model's units), or give it quite another name to leave it out.",
                )
        return False

    def texts(self, column: str, blank: str | None = None) -> tuple[str, ...]:
        """Return a column's cells. An empty cell or an absent column is an error, unless `blank` is given."""
        if not self.has(column):
            if blank is not None:
                return (blank,) * len(self)
            raise self.error(
                None, f"no column {column!r}; the header has {self.listed}. Add or rename a column."
            )
        if self.columns.count(column) > 1:
            raise self.error(None, f"two columns are called {column!r}. Rename or delete one.")
        self.used.add(column)
        texts = self.entries(column)
        if blank is None and "" in texts:
            raise self.error(texts.index(""), f"{column} is missing. Fill it in or delete the row.")
        return tuple(text or blank or "" for text in texts)

    def optional(self, column: str | None) -> tuple[str, ...]:
        """Like `texts` with blanks, but a column that only looks like this one is no error."""
        return self.texts(column, blank="") if column and column in self.columns else ("",) * len(self)

    def given(self, column: str) -> Bools:
        """Return which rows have something in this column; none if the column is absent."""
        return np.array([bool(text) for text in self.texts(column, blank="")], dtype=np.bool_)

    def units_of(self, role: str) -> list[str]:
        """Return each row's unit for a role: from a column of units, the header or, for values, the case."""
        default = self.units.get(role) or (self.unit if role == "value" else "")
        return [unit or default for unit in self.optional("unit" if role == "value" else f"{role} unit")]

    def numbers(self, column: str, blank: float | None = None) -> Floats:
        """Return a column of finite numbers. `blank`, which may be NaN, is as for `texts`."""
        return self.parsed(column, self.texts(column, None if blank is None else ""), blank or 0.0)

    def parsed(self, column: str, texts: Sequence[str], blank: float) -> Floats:
        """Return the numbers in `texts`, which stand for the cells of a column."""
        different = dict.fromkeys(filter(None, texts))
        marks = decimal_marks(different) or self.marks
        numbers = {"": blank}
        for text in different:
            try:
                numbers[text] = to_number(text, marks)
            except ValueError as error:
                raise self.error(texts.index(text), f"{column} {text[:40]!r} {error}.") from None
        return np.array([numbers[text] for text in texts], np.float64)

    def numbers_among(self, column: str) -> dict[str, float]:
        """Return the number that each cell of a column stands for, if it is one."""
        numbers = {}
        for text in set(self.entries(column)):
            with contextlib.suppress(ValueError):
                numbers[text] = to_number(text, self.marks)
        return numbers

    def integers(self, column: str, blank: int | None = None) -> Ints:
        """Return a column of whole numbers; 7.0 counts as 7."""
        numbers = self.numbers(column, blank)
        for row in np.flatnonzero((numbers != np.round(numbers)) | (np.abs(numbers) > 2**53)):
            raise self.error(row, f"{column} {self.entries(column)[row][:40]!r} must be a whole number.")
        return numbers.astype(np.int64)


def bare_name(header: str) -> str:
    """Return a header in lower case, without its unit, and with "col" and "lay" written out."""
    name = re.sub(r"\s*[(\[/].*", "", header.lower())
    return {"col": "column", "lay": "layer"}.get(name, name)

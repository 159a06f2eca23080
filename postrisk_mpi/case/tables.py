"""Tables of observations and measurements in delimited text, as spreadsheets and people save them.

The header is the line that names the most known columns, and the separator is the one that splits it so.
What stands above it is a title. Cells stay text until a column is asked for, so an extra column may hold
anything. Whatever has two readings is refused with its line.
"""

import csv
import dataclasses
import difflib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case import headers
from postrisk_mpi.case.dates import Order
from postrisk_mpi.case.numerals import decimal_marks, is_number, to_number
from postrisk_mpi.case.text import read_text
from postrisk_mpi.errors import InputError

MAX_ROWS = 250_000

_TITLE_LINES = 200
_NUMERIC = ("value", "std", "x", "y", "z", "layer", "row", "column", "time")
_KNOWN = ("name", "kind", *_NUMERIC)
_SHORT = {"col": "column", "lay": "layer"}
_SEPARATORS = (",", ";", "\t", "|", " ")
_UNITS = re.compile(r"\s*[(\[/].*")
_COMMENT = re.compile(r"\s*#(?!N/A\b)")  # a spreadsheet's #N/A is a cell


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
    sheet: str | None = None  # of a workbook
    units: dict[str, str] = field(default_factory=dict)  # as stated in the header, by role
    settled: frozenset[str] = frozenset()  # the roles whose column has the role's own name, or was chosen
    date_order: Order | None = None
    sources: list[str] = field(default_factory=list)  # for messages: where else each row's cells came from
    kept: Ints | None = None  # the rows' places among the `total` rows of the file, if some were left out
    total: int = 0
    used: set[str] = field(default_factory=set)  # the columns asked for so far, also through derived tables

    def __len__(self) -> int:
        return len(self.cells)

    def error(self, row: int | None, message: str) -> InputError:
        """An error about one row, or about the header for None."""
        line = self.header_line if row is None else self.lines[row]
        place = f"line {line}" if self.sheet is None else f"sheet {self.sheet}, row {line}"
        source = self.sources[row] if self.sources and row is not None else ""
        return InputError(f"{self.path}, {place}: {message}{source}")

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
        word = ("line" if self.sheet is None else "row") + "s" * (len(rows) > 1)
        more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
        return f"{word} {', '.join(str(self.lines[row]) for row in rows[:most])}{more}"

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
            if name and name not in (*_KNOWN, *headers.ROLES) and _resembles(name, column):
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

    def numbers(self, column: str, blank: float | None = None) -> Floats:
        """A column of finite numbers. `blank`, which may be NaN, is as for `texts`."""
        return self.parsed(column, self.texts(column, None if blank is None else ""), blank or 0.0)

    def parsed(self, column: str, texts: Sequence[str], blank: float) -> Floats:
        """The numbers in `texts`, which stand for the cells of a column."""
        numbers = np.full(len(self), blank, np.float64)
        marks = decimal_marks(texts) or self.marks
        for row, text in enumerate(texts):
            if text:
                try:
                    numbers[row] = to_number(text, marks)
                except ValueError as error:
                    raise self.error(row, f"{column} {text[:40]!r} {error}.") from None
        return numbers

    def integers(self, column: str, blank: int | None = None) -> Ints:
        """A column of whole numbers; 7.0 counts as 7."""
        numbers = self.numbers(column, blank)
        for row in np.flatnonzero((numbers != np.round(numbers)) | (np.abs(numbers) > 2**53)):
            text = self.texts(column, "")[row]
            raise self.error(int(row), f"{column} {text[:40]!r} must be a whole number.")
        return numbers.astype(np.int64)

    def positive(self, column: str, blank: float | None = None) -> Floats:
        """A column of numbers above zero, such as standard deviations."""
        numbers = self.numbers(column, blank)
        for row in np.flatnonzero(numbers <= 0):
            raise self.error(int(row), f"{column} is {numbers[row]:g}. It must be above zero.")
        return numbers


def read_table(path: Path, expected: Sequence[str] = ("value", "std"), max_rows: int = MAX_ROWS) -> Table:
    """Read a table of one or more rows. The `expected` columns help to tell its header from a title."""
    return parse_table(path, read_text(path).split("\n"), expected, max_rows)


def parse_table(
    path: Path, lines: list[str], expected: Sequence[str], max_rows: int, sheet: str | None = None
) -> Table:
    """The lines of a `sheet` have tabs between their cells."""
    header, separator, written = _find_header(
        path, lines, expected, _SEPARATORS if sheet is None else ("\t",)
    )
    names = [name.lower() for name in written]
    columns = tuple(name if _SHORT.get(name) in names else _SHORT.get(name, name) for name in names)
    table = Table(path, columns, [], [], header + 1, headers=written, sheet=sheet)
    for line, cells in _records(path, lines, header + 1, separator):
        if len(table) == max_rows:
            raise InputError(
                f"{path}, line {line}: more than the limit of {max_rows:,} rows. Thin or average the series."
            )
        table.cells.append(cells)
        table.lines.append(line)
    if not len(table):
        raise table.error(None, "no rows below the header. Add one row for each observation.")
    _refuse_commented_rows(table, lines)
    _square(table, separator)
    _refuse_rows_in_title(table, lines, separator)
    numeric = _numeric(table)
    marks = decimal_marks(cells[index] for cells in table.cells for index in numeric)
    return dataclasses.replace(table, marks=marks or frozenset("," if separator == ";" else "."))


def read_matrix(path: Path, size: int) -> Floats:
    """A square matrix, from a .npy file or from text with one row a line and no header."""
    if path.suffix.lower() == ".npy":
        try:
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
            if stored.shape == (size, size):
                return np.array(stored, dtype=np.float64)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path}: cannot be read ({error}). Write it with numpy.save.") from None
        raise InputError(f"{path}: has the shape {stored.shape}. Give {size} x {size} numbers.")
    lines = read_text(path).split("\n")
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    fitting = (mark for mark in reversed(_SEPARATORS) if sum(map(is_number, _split(first, mark))) == size)
    separator = next(fitting, ",")
    records = list(itertools.islice(_records(path, lines, 0, separator), size + 1))
    marks = decimal_marks(cell for _, cells in records for cell in cells)
    matrix = np.empty((size, size))
    for row, (line, cells) in enumerate(records):
        try:
            if len(records) != size or len(cells) < size or any(cells[size:]):
                raise ValueError(f"a matrix of {size} x {size} numbers is needed, without a header")
            matrix[row] = [to_number(cell, marks) for cell in cells[:size]]
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {str(error).replace('is ', 'a cell is ', 1)}.") from None
    if not records:
        raise InputError(f"{path}: empty. Give {size} x {size} numbers.")
    return matrix


def _numeric(table: Table) -> list[int]:
    """The columns that hold numbers. Other names for a role count only where its own name is absent."""
    roles = [headers.parse(header).role for header in table.headers]
    pairs = enumerate(zip(table.columns, roles, strict=True))
    return [
        at
        for at, (name, role) in pairs
        if name in _NUMERIC or (role in _NUMERIC and role not in table.columns)
    ]


def _resembles(name: str, column: str) -> bool:
    bare = _UNITS.sub("", name)
    return _SHORT.get(bare, bare) == column or difflib.SequenceMatcher(None, bare, column).ratio() > 0.82


def _clean(cell: str) -> str:
    return cell.replace("\ufeff", "").replace("\u200b", "").strip()


def _reader(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator or "\0", skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    return [_clean(cell) for cell in next(_reader(iter([line[:100_000]]), separator))]


def _find_header(
    path: Path, lines: list[str], expected: Sequence[str], separators: Sequence[str]
) -> tuple[int, str, tuple[str, ...]]:
    """The header's index, the separator ("" for a single column) and the column names as written.

    The usual other names of columns are everyday words. So they count only on a line that splits as the rows
    do.
    """
    best, found = (0, False, 0), None
    filled = list(
        itertools.islice((at for at, line in enumerate(lines) if line.strip(" \t,;")), _TITLE_LINES)
    )
    row = next((lines[at] for at in reversed(filled) if not _COMMENT.match(lines[at])), "")
    for index, separator in itertools.product(filled, separators):
        line = lines[index].lstrip("# ")
        names = _split(re.sub(r"\s+(?=[(\[])", "", line) if separator == " " else line, separator)
        bare = {_SHORT.get(name, name) for name in (_UNITS.sub("", name.lower()) for name in names)}
        width = len(_split(row, separator))
        if len(names) == width or (separator != " " and min(width, len(names)) > 1):
            bare |= {*(str(headers.parse(name).role) for name in names[:200]), *map(str.lower, names)}
        known = len(bare & {*_KNOWN, *expected})
        score = (len(bare & set(expected)), separator != " " and known > 1, known)
        if score > best:
            best, found = score, (index, separator if len(names) > 1 else "", tuple(names))
    if found is None:
        raise InputError(
            f"{path}, line 1: no header. Begin the table with a line that names its columns, such as "
            f"{','.join(dict.fromkeys(['name', *expected]))}."
        )
    return found


def _records(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row that is neither blank nor a comment. A cell may span lines."""
    index = start
    while index < len(lines):
        first, text = index, lines[index]
        index += 1
        if re.match(r"\s*#+(\s|$)", text):
            continue
        try:
            cells = next(_reader(iter([text]), separator))
            if cells and cells[-1].endswith("\n"):  # a quote is still open
                cells, index = _long_record(path, lines, first, separator)
        except csv.Error as error:
            raise InputError(f"{path}, line {first + 1}: {error}. Check its quotation marks.") from None
        cells = [_clean(cell) for cell in cells]
        if any(cells) and not (_COMMENT.match(cells[0]) and not any(map(is_number, cells))):
            yield first + 1, cells


def _long_record(path: Path, lines: list[str], first: int, separator: str) -> tuple[list[str], int]:
    """A row with a line break in a cell, and the index after it. A stray quote must not swallow rows."""
    for last in range(first + 1, min(first + 50, len(lines))):
        cells = next(_reader(iter(lines[first : last + 1]), separator))
        if not cells[-1].endswith("\n") or lines[last].rstrip().endswith('"'):
            inner = (part for cell in cells for part in cell.split("\n")[1:])
            if not any(sum(map(is_number, _split(part, separator))) > 1 for part in inner):
                return cells, last + 1
            break
    raise InputError(f'{path}, line {first + 1}: a quotation mark (") is not closed. Close or delete it.')


def _refuse_commented_rows(table: Table, lines: list[str]) -> None:
    marked = [row for row, line in enumerate(table.lines) if _COMMENT.match(lines[line - 1])]
    if marked and len(marked) < len(table):
        raise table.error(
            marked[0],
            "this could be a row or a comment. To leave it out, put a space after the #; to keep it, put its "
            "first cell in quotation marks.",
        )


def _square(table: Table, separator: str) -> None:
    """Give every row the header's width, unless its cells may have slipped into the wrong columns."""
    width = len(table.columns)
    alike = len({len(cells) for cells in table.cells}) == 1
    blanks_are_safe = separator != "," or alike or table.columns[-1] in ("", *_KNOWN)
    for row, cells in enumerate(table.cells):
        long = any(cells[width:]) or (len(cells) > width and not blanks_are_safe)
        if long or (separator == " " and len(cells) < width):
            remedy = {
                ",": "Write decimals with a point, and put text that has a comma in quotation marks.",
                " ": "Fill every cell, or separate the columns with commas.",
            }.get(separator, "Give every column a name.")
            raise table.error(row, f"{len(cells)} cells, but the header has {width}. {remedy}")
        if width > 1 and not any(cells[1:]) and sum(map(is_number, re.split(r"[,;|\s]+", cells[0]))) > 1:
            raise table.error(row, "the whole row is in one cell. Separate its cells as those of the header.")
        cells[:] = (cells + [""] * width)[:width]


def _refuse_rows_in_title(table: Table, lines: list[str], separator: str) -> None:
    """Rows above the header would be lost without a word."""
    numeric = [at for at in _numeric(table) if table.cells[0][at]]
    for index, line in enumerate(lines[: table.header_line - 1] if numeric else []):
        cells = _split(line, separator)
        if len(cells) > numeric[-1] and line[:1] != "#" and all(is_number(cells[at]) for at in numeric):
            raise InputError(
                f"{table.path}, line {index + 1}: this looks like a row, but the header is on line "
                f"{table.header_line}. Keep one header, above all the rows."
            )

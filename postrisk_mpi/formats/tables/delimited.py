"""Tables of observations and measurements in delimited text, as spreadsheets and people save them.

The header is the line that names the most known columns, and the separator is the one that splits it so.
What stands above it is a title. Whatever has two readings is refused with its line.
"""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import dates
from postrisk_mpi.formats.numerals import decimal_marks, is_number, to_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import KNOWN, NUMERIC, SHORT, UNIT_SUFFIX, Table
from postrisk_mpi.formats.text import read_text

MAX_ROWS = 250_000

_TITLE_LINES = 200
_SEPARATORS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A\b)")  # a spreadsheet's #N/A is a cell
_FOOTER = "END OF DATA"  # Diver and Solinst loggers end their files so
_WIDTH = re.compile(r"\d+[sdn]", re.IGNORECASE)  # the USGS gives each column's width and type


class NoTable(InputError):
    """The text has no header, or no rows."""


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
    columns = tuple(name if SHORT.get(name) in names else SHORT.get(name, name) for name in names)
    table = Table(path, columns, [], [], header + 1, headers=written, sheet=sheet)
    for line, cells in _records(path, lines, header + 1, separator):
        is_header = tuple(cells) == written  # downloads that are put together repeat it
        if is_header or all(map(_WIDTH.fullmatch, filter(None, cells))):
            continue
        if len(table) == max_rows:
            raise InputError(
                f"{path}, line {line}: more than the limit of {max_rows:,} rows. Thin or average the series."
            )
        table.cells.append(cells)
        table.lines.append(line)
    if not len(table):
        raise NoTable(str(table.error(None, "no rows below the header. Add one row for each observation.")))
    _refuse_commented_rows(table, lines)
    _square(table, separator)
    _refuse_rows_in_title(table, lines, separator)
    numeric = _numeric(table)
    marks = decimal_marks(cells[index] for cells in table.cells for index in numeric)
    comments = [line for line in lines[header + 1 : table.lines[0] - 1] if _COMMENT.match(line)]
    return dataclasses.replace(
        table,
        marks=marks or frozenset("," if separator == ";" else "."),
        title="\n".join([*lines[:header], *comments]),
        comments=tuple(_split(line.lstrip("# "), separator) for line in comments),
    )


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
        at for at, (name, role) in pairs if name in NUMERIC or (role in NUMERIC and role not in table.columns)
    ]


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
    do, and a line with "value" itself comes before them.
    """
    best, found = (False, 0, False, 0), None
    filled = [at for at, line in enumerate(lines) if line.strip(" \t,;") and not line.startswith(_FOOTER)]
    opening_comments = sum(1 for _ in itertools.takewhile(lambda at: _COMMENT.match(lines[at]), filled))
    filled = filled[max(opening_comments - _TITLE_LINES, 0) : opening_comments + _TITLE_LINES]
    row = next((lines[at] for at in reversed(filled) if not _COMMENT.match(lines[at])), "")
    for index, separator in itertools.product(filled, separators):
        line = lines[index].lstrip("# ")
        names = _split(line, separator)
        if separator == " " and len(names) != len(_split(row, separator)):  # "head (m)" is one name
            names = _split(re.sub(r"\s+(?=[(\[])", "", line), separator)
        bare = {SHORT.get(name, name) for name in (UNIT_SUFFIX.sub("", name.lower()) for name in names)}
        fits = _splits_alike(names, row, separator)
        has_value = fits and "value" in bare & set(expected)
        if fits and not has_value:
            bare |= {*(str(headers.parse(name).role) for name in names[:200]), *map(str.lower, names)}
        known = len(bare & {*KNOWN, *expected})
        score = (has_value, len(bare & set(expected)), separator != " " and known > 1, known)
        if score > best:
            best, found = score, (index, separator if len(names) > 1 else "", tuple(names))
    if found is None:
        raise NoTable(
            f"{path}, line 1: no header. Begin the table with a line that names its columns, such as "
            f"{','.join(dict.fromkeys(['name', *expected[:2]]))}."
        )
    return found


def _splits_alike(names: list[str], row: str, separator: str) -> bool:
    width = len(_split(row, separator))
    if len(names) == 1:
        return width == 1 and (is_number(row.strip()) or not re.search(r"[,;|\t]|\d \d", row.strip()))
    if separator == " ":  # a date and its time of day may count as two
        return len(names) in (width, width - 1)
    return width > 1


def _records(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row that is neither blank nor a comment. A cell may span lines."""
    index = start
    while index < len(lines):
        first, text = index, lines[index]
        index += 1
        if re.match(r"\s*#+(\s|$)", text) or text.startswith(_FOOTER):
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
    blanks_are_safe = separator != "," or alike or table.columns[-1] in ("", *KNOWN)
    for row, cells in enumerate(table.cells):
        if separator == " " and len(cells) == width + 1:
            _join_date_and_time(cells)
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


def _join_date_and_time(cells: list[str]) -> None:
    """Between spaces, a date with its time of day looks like two cells."""
    for at, (first, second) in enumerate(itertools.pairwise(cells)):
        if ":" in second and dates.readings(f"{first} {second}"):
            cells[at : at + 2] = [f"{first} {second}"]
            return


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

"""Tables in delimited text, as spreadsheets and people save them. The `csv` module splits the rows.

The header is the line that names the most known columns, and the separator is the one that splits it so.
What stands above it is a title. `csv.Sniffer` and pandas know no names, so a title or decimal commas would
mislead them. Whatever has two readings is refused with its line.
"""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import dates
from postrisk_mpi.formats.numerals import decimal_marks, is_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import KNOWN, NUMERIC, Table, bare_name
from postrisk_mpi.formats.text import read_text

MAX_ROWS = 250_000

_TITLE_LINES = 200
_LINES_OF_A_ROW = 50  # at most, if its cells have line breaks
_COMMENT = re.compile(r"\s*#(?!N/A\b)")  # a spreadsheet's #N/A is a cell
_NO_ROW = re.compile(r"\s*#+(\s|$)|END OF DATA")  # Diver and Solinst loggers end their files so
_WIDTH = re.compile(r"\d+[sdn]", re.IGNORECASE)  # the USGS gives each column's width and type


class NoTable(InputError):
    """The text has no header, or no rows."""


def read_table(path: Path, expected: Sequence[str] = ("value", "std"), max_rows: int = MAX_ROWS) -> Table:
    """Read a table of one or more rows. The `expected` columns help to tell its header from a title."""
    return parse_table(path, read_text(path).split("\n"), expected, max_rows)


def parse_table(
    path: Path, lines: list[str], expected: Sequence[str], max_rows: int, sheet: str | None = None
) -> Table:
    """Like `read_table`, for a file's lines. Those of a `sheet` have tabs between their cells."""
    header, separator, names = _find_header(path, lines, expected, "\t" if sheet else ",;\t| ")
    columns = tuple(name.lower() for name in names)
    table = Table(path, columns, [], [], header + 1, headers=tuple(names), sheet=sheet)
    for line, cells in _records(path, lines, header + 1, separator):
        is_header = cells == names  # downloads that are put together repeat it
        if is_header or all(map(_WIDTH.fullmatch, filter(None, cells))):
            continue
        if len(table) == max_rows:
            raise InputError(
                f"{path}, line {line}: more than the limit of {max_rows:,} rows. Thin or average the series."
            )
        table.cells.append(cells)
        table.lines.append(line)
    if not len(table):
        raise NoTable(f"{table.place(None)}: no rows below the header. Add one row for each observation.")
    _square(table, separator)
    _refuse_doubtful_rows(table, lines, separator)
    marks = decimal_marks(cell for at in _numeric(table) for cell in table.entries(at))
    comments = [line for line in lines[header + 1 : table.lines[0] - 1] if _COMMENT.match(line)]
    return dataclasses.replace(
        table,
        marks=frozenset(".") if sheet else marks or frozenset("," if separator == ";" else "."),
        title="\n".join([*lines[:header], *comments]),
        comments=tuple(_split(line.lstrip("# "), separator) for line in comments),
    )


def _numeric(table: Table) -> list[int]:
    """Return the columns that hold numbers. Other names for a role count only where its own is absent."""
    roles = [headers.parse(header).role for header in table.headers]
    unnamed = set(NUMERIC) - set(table.columns)
    return [at for at, name in enumerate(table.columns) if name in NUMERIC or roles[at] in unnamed]


def _record(lines: Iterable[str], separator: str) -> list[str]:
    """Return the cells of the first row. Further lines are taken only while a quotation mark is open."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator or "\0", skipinitialspace=True)
    return next(reader)


def _cleaned(cells: list[str]) -> list[str]:
    return [cell.replace("\ufeff", "").replace("\u200b", "").strip() for cell in cells]


def _split(line: str, separator: str) -> list[str]:
    return _cleaned(_record([line[:100_000]], separator))


def _find_header(
    path: Path, lines: list[str], expected: Sequence[str], separators: str
) -> tuple[int, str, list[str]]:
    """Return the header's index, the separator ("" for a single column) and the names as written.

    The usual other names of columns are everyday words. So they count only on a line that splits as the rows
    do, and a line with "value" itself comes before them.
    """
    filled = [
        at for at, line in enumerate(lines) if line.strip(" \t,;") and not line.startswith("END OF DATA")
    ]
    opening_comments = sum(1 for _ in itertools.takewhile(lambda at: _COMMENT.match(lines[at]), filled))
    filled = filled[max(opening_comments - _TITLE_LINES, 0) : opening_comments + _TITLE_LINES]
    row = next((lines[at] for at in reversed(filled) if not _COMMENT.match(lines[at])), "")
    widths = {separator: len(_split(row, separator)) for separator in separators}
    best_score = (False, 0, False, 0)
    header = None
    for index, separator in itertools.product(filled, separators):
        line = lines[index].lstrip("# ")
        names = _split(line, separator)
        if separator == " " and len(names) != widths[" "]:  # "head (m)" is one name
            names = _split(re.sub(r"\s+(?=[(\[])", "", line), separator)
        if len(names) == 1:
            fits = widths[separator] == 1 and (
                is_number(row.strip()) or not re.search(r"[,;|\t]|\d \d", row.strip())
            )
        else:  # between spaces, a date and its time of day may count as two
            fits = widths[separator] - len(names) in (0, 1) if separator == " " else widths[separator] > 1
        words = set(map(bare_name, names))
        has_value = fits and "value" in words & set(expected)
        if fits and not has_value:
            words |= {*(str(headers.parse(name).role) for name in names[:200]), *map(str.lower, names)}
        known = len(words & {*KNOWN, *expected})
        score = (has_value, len(words & set(expected)), separator != " " and known > 1, known)
        if score > best_score:
            best_score = score
            header = (index, separator if len(names) > 1 else "", names)
    if header is None:
        raise NoTable(
            f"{path}, line 1: no header. Begin the table with a line that names its columns, such as "
            f"{','.join(dict.fromkeys(['name', *expected[:2]]))}."
        )
    return header


def _records(path: Path, lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and the cells of each row that is neither blank nor a comment."""
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        if _NO_ROW.match(line):
            continue
        further = (text for _, text in itertools.islice(numbered, _LINES_OF_A_ROW - 1))
        try:  # no text has a zero byte, so only an open quote reaches it
            cells = _record(itertools.chain([line], further, ["\0"]), separator)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Check its quotation marks.") from None
        for part in (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]):
            if part == "\0" or sum(map(is_number, _split(part, separator))) > 1:  # it has swallowed a row
                raise InputError(
                    f'{path}, line {number}: a quotation mark (") is not closed. Close or delete it.'
                )
        cells = _cleaned(cells)
        if any(cells) and not (_COMMENT.match(cells[0]) and not any(map(is_number, cells))):
            yield number, cells


def _square(table: Table, separator: str) -> None:
    """Give every row the header's width, unless its cells may have slipped into the wrong columns."""
    width = len(table.columns)
    alike = len({len(cells) for cells in table.cells}) == 1
    blanks_are_safe = separator != "," or alike or table.columns[-1] in ("", "col", "lay", *KNOWN)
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


def _refuse_doubtful_rows(table: Table, lines: list[str], separator: str) -> None:
    """A row that begins with # may be a comment, and one above the header would be lost without a word."""
    marked = [row for row, line in enumerate(table.lines) if _COMMENT.match(lines[line - 1])]
    if 0 < len(marked) < len(table):
        raise table.error(
            marked[0],
            "this could be a row or a comment. To leave it out, put a space after the #; to keep it, put its "
            "first cell in quotation marks.",
        )
    numeric = [at for at in _numeric(table) if table.cells[0][at]]
    for number, line in enumerate(lines[: table.header_line - 1] if numeric else [], 1):
        cells = _split(line, separator)
        if len(cells) > numeric[-1] and line[:1] != "#" and all(is_number(cells[at]) for at in numeric):
            raise InputError(
                f"{table.path}, line {number}: this looks like a row, but the header is on line "
                f"{table.header_line}. Keep one header, above all the rows."
            )

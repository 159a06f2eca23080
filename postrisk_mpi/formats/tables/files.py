"""Tables that are not delimited text: Excel workbooks, and PEST's bore sample and bore coordinates files."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.delimited import MAX_ROWS, NoTable, parse_table, read_table
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import MAX_BYTES, read_text

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_WORKBOOKS = (".xlsx", ".xlsm")
_MOST_COLUMNS = 1000


def read_measurements(
    path: Path, sheet: str | None = None, max_rows: int = MAX_ROWS, names: Sequence[str] = ()
) -> Table:
    """Read a table of values, in the form that its suffix says. `names` are headers that the case gives."""
    expected = ("value", "std", *(name.lower() for name in names))
    if path.suffix.lower() in _WORKBOOKS:
        return _read_workbook(path, sheet, expected, max_rows, "data.sheet")
    if path.suffix.lower() == ".smp":
        return _read_bore_samples(path, max_rows)
    return read_table(path, expected, max_rows)


def read_wells(path: Path, sheet: str | None = None, places: Sequence[str] = ()) -> Table:
    """Read the wells' places. Without a header, the columns are PEST's: name, easting, northing and layer.

    `places` are headers of coordinates or cells that the case gives.
    """
    expected = ("x", "column", *(name.lower() for name in places))
    if path.suffix.lower() in _WORKBOOKS:
        return _read_workbook(path, sheet, expected, MAX_ROWS, "data.wells_sheet")
    rows = list(_words(path, MAX_ROWS))
    if rows and all(len(words) in (3, 4) and all(map(is_number, words[1:])) for _, words in rows):
        return _table(path, ("name", "x", "y", "layer"), [(line, [*words, ""][:4]) for line, words in rows])
    return read_table(path, expected)


def _words(path: Path, max_rows: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that is no comment."""
    lines = enumerate(read_text(path).split("\n"), 1)
    for count, (number, line) in enumerate(pair for pair in lines if re.match(r"\s*[^\s#]", pair[1])):
        if count == max_rows:
            raise InputError(
                f"{path}, line {number}: more than the limit of {max_rows:,} rows. Thin the series."
            )
        yield number, line.split()


def _table(path: Path, columns: tuple[str, ...], rows: list[tuple[int, list[str]]]) -> Table:
    return Table(path, columns, [cells for _, cells in rows], [line for line, _ in rows], headers=columns)


def _read_bore_samples(path: Path, max_rows: int) -> Table:
    """Each line has a bore, a date, a time of day and a value. An x after those leaves it out."""
    rows: list[tuple[int, list[str]]] = []
    for line, words in _words(path, max_rows):
        words = words[0].split(",") if len(words) == 1 else [word.strip(",") for word in words]
        if not rows and len(words) >= 4 and headers.parse(words[1]).role == "date":
            continue  # a header, which PEST itself does not allow
        if len(words) < 4 or [word.lower() for word in words[4:]] not in ([], ["x"]):
            raise InputError(
                f"{path}, line {line}: a bore sample file has a name, a date, a time of day and a value on "
                "each line, as in MW1 31/01/2020 12:00:00 34.56, and after those at most an x."
            )
        rows.append((line, [*words[:3], "NA" if words[4:] else words[3]]))
    if not rows:
        raise InputError(f"{path}, line 1: no rows. Add one line for each observation.")
    return _table(path, ("name", "date", "clock", "value"), rows)


def _read_workbook(path: Path, sheet: str | None, expected: Sequence[str], max_rows: int, key: str) -> Table:
    """Read the named sheet, or else the only one that has the expected columns."""
    sheets = _sheets(path, sheet, max_rows, key)
    tables = []
    for name, lines in sheets.items():
        if len(sheets) == 1:
            return parse_table(path, lines, expected, max_rows, name)
        try:
            table = parse_table(path, lines, expected, max_rows, name)
        except NoTable:
            continue
        roles = {headers.parse(header).role for header in table.headers} | set(table.columns)
        if roles & (set(expected) - {"std"}) and ("value" in expected or "value" not in roles):
            tables.append(table)
    if len(tables) != 1:
        names = ", ".join(repr(name) for name in [table.sheet for table in tables] or sheets)
        raise InputError(f"{key}: {path} has the sheets {names}. Name the one to read.")
    return tables[0]


def _sheets(path: Path, wanted: str | None, max_rows: int, key: str) -> dict[str, list[str]]:
    """Return the wanted sheet or all visible ones, as lines of quoted cells between tabs."""
    import openpyxl

    try:
        with open(path, "rb") as first, open(path, "rb") as second, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            if sum(part.file_size for part in zipfile.ZipFile(first).infolist()) > 8 * MAX_BYTES:
                raise InputError(
                    f"{path}: unpacks to more than {8 * MAX_BYTES / 1e6:g} MB. Save the one sheet as CSV."
                )
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            names = [sheet.title for sheet in values.worksheets if wanted or sheet.sheet_state == "visible"]
            chosen = [name for name in names if wanted is None or name.lower() == wanted.lower()]
            if not chosen:
                raise InputError(f"{key}: {path} has no sheet {wanted!r}. Its sheets are {', '.join(names)}.")
            return {name: list(_lines(values[name], formulas[name], max_rows)) for name in chosen}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of many kinds
        raise InputError(
            f"{path}: cannot be read as a workbook ({error}). Save it again as .xlsx without a password, or "
            "as CSV."
        ) from None


def _lines(values: "Worksheet", formulas: "Worksheet", max_rows: int) -> Iterator[str]:
    """Stops a little after `max_rows` filled rows, which is enough for the table to be refused."""
    filled = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs store wrong ones
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        pairs = list(zip(row, written, strict=True))[:_MOST_COLUMNS]
        texts = [" ".join(_text(cell, source).split()).replace('"', '""') for cell, source in pairs]
        yield "\t".join(f'"{text}"' for text in texts) if any(texts) else ""
        filled += any(texts)
        if filled > max_rows + 1000:
            return


def _text(cell: "Cell", source: "Cell") -> str:
    """Return a cell as a CSV file would have it. `source` is the same cell with its formula."""
    value = cell.value
    if value is None:  # a formula that was never calculated must not pass for a gap
        return str(source.value) if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        if re.fullmatch("0+", cell.number_format) and float(value).is_integer():
            return str(int(value)).zfill(len(cell.number_format))  # as in 0300
        # A number whose format shows it as <0.5 or 0.5 U is a detection limit.
        limit = re.match(r'["\\]?([<>])', cell.number_format)
        undetected = re.fullmatch(r'[\d#.,]+["\\ ]+U"?', cell.number_format)
        return f"{limit[1] if limit else '<' if undetected else ''}{value!r}"
    return str(value)

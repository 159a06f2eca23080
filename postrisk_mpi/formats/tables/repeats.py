"""Rows that give the same measurement: of one well or place, one kind and one time.

Each row counts as independent evidence, so a repeated one would make the answer too certain. A plain copy is
left out. Rows that disagree may be replicates, or one reading in two datums or units, and the case must say.
"""

import contextlib
from collections.abc import Hashable, Sequence

import numpy as np

from postrisk_mpi.arrays import Bools
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.tables import headers, qualifiers
from postrisk_mpi.formats.tables.joined import row_in_file
from postrisk_mpi.formats.tables.kinds import kind_column, stated_kinds
from postrisk_mpi.formats.tables.table import NAMED_PLACES, PLACES, Table

AGAIN = "as the same measurement again"  # why a copy is left out
_MOMENT = ("date", "time", "clock")
_OTHER_TIMES = ("year", "month", "day", "hour", "minute", "period", "step", "time unit", "time zone", "since")
_READING = ("value", "std", "weight")

Key = tuple[Hashable, ...]


def copies_in(table: Table, by_position: bool, may_disagree: bool = False) -> Bools:
    """Return which rows only repeat an earlier one. Unless they may, those that disagree are refused.

    A model that takes the rows `by_position` may tell them apart by any column, or by none.
    """
    firsts: dict[Key, int] = {}
    readings: list[Key] = []
    copies = np.zeros(len(table), bool)
    for row, key in enumerate(measurement_keys(table, by_position)):
        if key and (first := firsts.setdefault(key, row)) != row:
            readings = readings or [reading for file in table.files for reading in _readings(file)]
            copies[row] = readings[first] == readings[row]
            if not copies[row] and not may_disagree:
                raise _disagreement(table, first, row)
    return copies


def measurement_keys(table: Table, by_position: bool = False) -> list[Key]:
    """Return what each row is a measurement of. It is empty where the row has no value, or does not say."""
    return [key for file in table.files for key in _keys(file, by_position)]


def _keys(file: Table, by_position: bool) -> list[Key]:
    where_and_when = [
        [name.casefold() for name in file.entries("name")],
        *(_meanings(file, column) for column in (*PLACES, *NAMED_PLACES, *_OTHER_TIMES)),
        _moments(file),
    ]
    further = [_meanings(file, "species"), _kinds(file)]
    has_times = _has_times(file)
    for column, header in zip(file.columns, file.headers, strict=True):
        may_be_time = headers.looks_like_time(header) and not headers.is_about_something_else(header)
        tells_time = (may_be_time and not has_times) or headers.squeezed(header) == "ampm"
        if (column and tells_time) or (by_position and not (has_times and column in _READING)):
            further.append(_meanings(file, column))
    places = zip(*where_and_when, strict=True)
    rows = zip(file.entries("value"), places, zip(*further, strict=True), strict=True)
    blank = ("",) * len(where_and_when)
    return [(*place, *rest) if value and place != blank else () for value, place, rest in rows]


def _has_times(file: Table) -> bool:
    return not set(file.columns).isdisjoint((*_MOMENT, "day", "hour", "minute", "period"))


def _meanings(file: Table, column: str) -> Sequence[Hashable]:
    """Return a column's cells in a form in which 14 and 14.0 are equal."""
    numbers = file.numbers_among(column)
    return [numbers[text] if text in numbers else text.casefold() for text in file.entries(column)]


def _moments(file: Table) -> Sequence[Hashable]:
    """Return each row's date and time of day, in whichever columns and forms they stand, or its time."""
    texts = [" ".join(cells).strip() for cells in zip(*map(file.entries, _MOMENT), strict=True)]
    with contextlib.suppress(dates.DateError):
        moments = dates.read_dates(texts, file.date_order)
        return [moments[text] for text in texts]
    unit = units.spelt(file.units.get("time", ""))
    cells = zip(*(_meanings(file, column) for column in _MOMENT), strict=True)
    return [(*written, unit) if text else "" for text, written in zip(texts, cells, strict=True)]


def _kinds(file: Table) -> Sequence[Hashable]:
    column = kind_column(file)
    named = file.entries(column) if column else [""] * len(file)
    return [kind or text.lower() or "head" for kind, text in zip(stated_kinds(file), named, strict=True)]


def _readings(file: Table) -> list[Key]:
    """Return what each row says. Where no time is known, any other cell may show a new measurement."""
    columns = [
        *(_meanings(file, column) for column in _READING),
        [units.spelt(unit) for unit in file.units_of("value")],
        qualifiers.marks(file).tolist(),
    ]
    if not _has_times(file):
        columns.append([tuple(cells) for cells in file.cells])
    return list(zip(*columns, strict=True))


def _disagreement(table: Table, first: int, row: int) -> InputError:
    earlier, later = (
        dict(zip(file.headers, file.cells[at], strict=True))
        for file, at in (row_in_file(table, first), row_in_file(table, row))
    )
    differing = [repr(header) for header in later if header and earlier.get(header) != later[header]]
    return table.error(
        row,
        f"this has the well or place, the kind and the time of {table.place(first)}, but differs in "
        f"{', '.join(differing[:8]) or 'its unit'}. If it is the same measurement, keep one row, as with "
        "data.select. If such rows are independent measurements, set data.replicates = true.",
    )

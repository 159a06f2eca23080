"""The rows of several files as one table.

The files may differ in their columns, units, decimal marks and forms of dates. So the joined table has only
the names and the kinds, and whoever needs more goes through its `files`.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.tables.table import Table

_COLUMNS = ("name", "kind")


def joined(files: Sequence[Table]) -> Table:
    """Return a table with the rows of all, in turn. Each must have been through `Table.take`."""
    if len(files) == 1:
        return files[0]
    cells, kept, total = [], [], 0
    for file in files:
        assert file.kept is not None
        cells += [list(row) for row in zip(*(file.texts(name, blank="") for name in _COLUMNS), strict=True)]
        kept.append(total + file.kept)
        total += file.total
    return _Joined(
        files[0].path,
        _COLUMNS,
        cells,
        [line for file in files for line in file.lines],
        files[0].header_line,
        headers=_COLUMNS,
        kept=np.concatenate(kept),
        total=total,
        parts=tuple(files),
    )


def row_in_file(table: Table, row: int) -> tuple[Table, int]:
    """Return the file that has this row, and its place there."""
    return next((file, int(rows[0])) for file, rows in by_file(table, np.array([row])) if len(rows))


def by_file(table: Table, rows: Ints) -> Iterator[tuple[Table, Ints]]:
    """Each file, with the places there of those of the rows that it has."""
    starts = itertools.accumulate(map(len, table.files), initial=0)
    for file, (start, stop) in zip(table.files, itertools.pairwise(starts), strict=True):
        yield file, rows[(start <= rows) & (rows < stop)] - start


@dataclass(frozen=True, eq=False)
class _Joined(Table):
    parts: tuple[Table, ...] = ()

    @property
    def files(self) -> tuple[Table, ...]:
        return self.parts

    def place(self, row: int | None) -> str:
        file, row = (self.parts[0], None) if row is None else row_in_file(self, row)
        return file.place(row)

    def line_list(self, rows: Ints, most: int = 8) -> str:
        return "; ".join(
            f"{file.line_list(own_rows, most)} of {file.path.name}"
            for file, own_rows in by_file(self, rows)
            if len(own_rows)
        )

    def left_out(self, rows: Ints, reason: str) -> list[str]:
        return [note for file, own_rows in by_file(self, rows) for note in file.left_out(own_rows, reason)]

    def take(self, rows: Ints) -> Table:
        files = [file.take(own_rows) for file, own_rows in by_file(self, rows)]
        for file in files:
            if not len(file):
                raise file.error(
                    None, "every row repeats another, or has another datum. Take the file out of data.file."
                )
        return joined(files)

"""The rows of several files as one table.

The files may differ in their columns, units, decimal marks and forms of dates. So the joined table has only
the names and the kinds, and whoever needs more goes through its `files`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.formats.tables.table import Row, Table

_COLUMNS = ("name", "kind")


def joined(files: Sequence[Table]) -> Table:
    """Return a table with the rows of all, in turn. Each must have been through `Table.take`."""
    if len(files) == 1:
        return files[0]
    starts = np.cumsum([0, *(file.total for file in files)])
    return _Joined(
        files[0].path,
        _COLUMNS,
        [
            list(row)
            for file in files
            for row in zip(*(file.texts(name, "") for name in _COLUMNS), strict=True)
        ],
        [line for file in files for line in file.lines],
        headers=_COLUMNS,
        kept=np.concatenate([start + file.kept for start, file in zip(starts, files, strict=False)]),
        total=int(starts[-1]),
        parts=tuple(files),
    )


def by_file(table: Table) -> Iterator[tuple[Table, slice]]:
    """Yield each file, and the rows that it has in the table."""
    start = 0
    for file in table.files:
        yield file, slice(start, start + len(file))
        start += len(file)


def row_in_file(table: Table, row: Row) -> tuple[Table, Row]:
    """Return the file that has this row, and its place there."""
    return next((file, row - span.start) for file, span in by_file(table) if row < span.stop)


@dataclass(frozen=True, eq=False)
class _Joined(Table):
    parts: tuple[Table, ...] = ()

    @property
    def files(self) -> tuple[Table, ...]:
        return self.parts

    def place(self, row: Row | None) -> str:
        return self.parts[0].place(None) if row is None else Table.place(*row_in_file(self, row))

    def line_list(self, rows: Ints, most: int = 8) -> str:
        return "; ".join(
            f"{file.line_list(inside - span.start, most)} of {file.path.name}"
            for file, span in by_file(self)
            if len(inside := rows[(span.start <= rows) & (rows < span.stop)])
        )

    def without(self, reasons: Mapping[str, Bools]) -> Table:
        files = [file.without({why: reasons[why][span] for why in reasons}) for file, span in by_file(self)]
        for file in files:
            if not len(file):
                raise file.error(
                    None, "every row repeats another, or has another datum. Take the file out of data.file."
                )
        return joined(files)

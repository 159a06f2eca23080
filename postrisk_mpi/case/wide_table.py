"""A table with a column for each well, turned into one with a row for each observation."""

import dataclasses
from collections.abc import Collection

from postrisk_mpi.case import headers, qualifiers, units
from postrisk_mpi.case.table import Table


def one_row_each(table: Table, names: Collection[str], ignored: Collection[int]) -> Table | None:
    """`names` are the wells', in lower case. None if this is no such table.

    A well's unit may stand in brackets after its name, or in the first row.
    """
    named = [(header, "") if header.lower() in names else headers.split(header) for header in table.headers]
    wells = [at for at, (name, _) in enumerate(named) if name.lower() in names and at not in ignored]
    others = [at for at in range(len(named)) if at not in wells]
    roles = {headers.parse(table.headers[at]).role for at in others}
    if roles & {"name", "value"} or len(wells) < (1 if roles & {"date", "time"} else 2):
        return None
    _refuse_columns_of_one_well(table, wells, [at for at in others if at not in ignored], names)
    stated, first = [named[at][1] for at in wells], 0
    if all(units.is_unit(table.cells[0][at].strip("()[]")) for at in wells):
        stated, first = [table.cells[0][at].strip("()[]") for at in wells], 1
    added = ("name", "value", "unit")[: 2 + any(stated)]
    cells = [
        [*(row[at] for at in others), named[well][0], row[well], unit][: len(others) + len(added)]
        for row in table.cells[first:]
        for well, unit in zip(wells, stated, strict=True)
    ]
    lines = [line for line in table.lines[first:] for _ in wells]
    columns, written = ((*(each[at] for at in others), *added) for each in (table.columns, table.headers))
    return (
        dataclasses.replace(table, columns=columns, headers=written, cells=cells, lines=lines)
        if cells
        else None
    )


def _refuse_columns_of_one_well(
    table: Table, wells: list[int], others: list[int], names: Collection[str]
) -> None:
    """Every other column holds for all the wells in its row, which a laboratory's mark does not."""
    marking = qualifiers.marking_columns(table, ["concentration"] * len(table)) if len(wells) > 1 else {}
    for at in others:
        words = table.headers[at].lower().replace("_", " ").split()
        if at in marking or any(" ".join(words[:count]) in names for count in range(1, len(words))):
            raise table.error(
                None,
                f"the column {table.headers[at]!r} seems to belong to one well. Write marks beside the "
                "values, as in <0.5, or use one row for each observation, or list the column in data.ignore.",
            )

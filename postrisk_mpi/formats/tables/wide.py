"""A table with a column for each well, turned into one with a row for each observation."""

from collections.abc import Collection
from dataclasses import replace

from postrisk_mpi.formats.tables import headers, qualifiers
from postrisk_mpi.formats.tables.subheader import with_subheader
from postrisk_mpi.formats.tables.table import Table


def one_row_each(table: Table, names: Collection[str], ignored: Collection[int | None]) -> Table | None:
    """Return the table with a row for each cell of the wells' columns, or None if it has no such columns.

    `names` are the wells', in lower case. A unit may stand in brackets after a name, or in a line below.
    """
    wells = [at for at, header in enumerate(table.headers) if _named(header, names)[0].lower() in names]
    wells = [at for at in wells if at not in ignored]
    others = [at for at in range(len(table.headers)) if at not in wells]
    roles = {headers.parse(table.headers[at]).role for at in others}
    if roles & {"name", "value"} or len(wells) < (1 if roles & {"date", "time"} else 2):
        return None
    _refuse_columns_of_one_well(table, wells, [at for at in others if at not in ignored], names)
    table = with_subheader(table, dict.fromkeys(wells, "value"))
    named = [_named(header, names) for header in table.headers]
    stated = [named[at][1] for at in wells]
    added = ("name", "value", "unit")[: 2 + any(stated)]
    cells = [
        [*(row[at] for at in others), named[well][0], row[well], unit][: len(others) + len(added)]
        for row in table.cells
        for well, unit in zip(wells, stated, strict=True)
    ]
    lines = [line for line in table.lines for _ in wells]
    columns = (*(table.columns[at] for at in others), *added)
    written = (*(table.headers[at] for at in others), *added)
    return replace(table, columns=columns, headers=written, cells=cells, lines=lines, comments=(), wide=True)


def _named(header: str, names: Collection[str]) -> tuple[str, str]:
    """Return a header's name and its unit. A well's own name may have brackets."""
    return (header, "") if header.lower() in names else headers.split(header)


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

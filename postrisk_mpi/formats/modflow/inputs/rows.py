"""A package's list, read once for all who need it: the patcher, the twin, the gauges and the maps.

A `RowList` keeps the lines of the package, and for each *column* the places of its numbers in them. The
numbers of a column, over all stress periods, make one `Input`. To change one, the patched file has a mark in
the place of each of its numbers, and a run fills in the marks.
"""

from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.bundle import Edit, Files, Patch
from postrisk_mpi.formats.modflow.fortran import Lines, Span, number_or_nan, ten_columns
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, choose

_MARK = "\x01"


class Row(NamedTuple):
    """A boundary or a reach in one stress period, or in all of them."""

    period: int | None
    number: int  # from 1, as the budget file has it
    cell: int
    boundname: str = ""
    label: tuple[int, ...] = ()  # of a reach: its number, or its segment and its number there


@dataclass(eq=False)
class ListText:
    """The lines that take the place of `region`, and the numbers in them: line, start, stop and scale."""

    region: Edit
    lines: list[str] = field(default_factory=list)
    spots: dict[str, tuple[Ints, Floats]] = field(default_factory=dict)
    fixed: bool = False  # numbers have ten columns
    rewrite: Callable[[bytes], bytes] | None = None  # of the file, for the options that `lines` need

    def _order(self, inputs: Sequence[Input]) -> tuple[Ints, Ints]:
        """Return the places of all the numbers of these inputs, and the order that they have in the file."""
        spots = np.concatenate([self.spots[column.key][0] for column in inputs])
        return spots, np.lexsort((spots[:, 1], spots[:, 0]))

    def patch(self, inputs: Sequence[Input], binary: bool) -> Patch:
        lines = list(self.lines)
        spots, order = self._order(inputs)
        for line, start, stop in spots[order[::-1]].tolist():
            lines[line] = lines[line][:start] + _MARK + lines[line][stop:]
        rewrites = {self.region.file: self.rewrite} if self.rewrite else {}
        return Patch([replace(self.region, lines=tuple(lines))], rewrites=rewrites)

    def write(self, values: Mapping[Input, Floats], binary: bool, patched: Files) -> Files:
        numbers = np.concatenate([new / self.spots[column.key][1] for column, new in values.items()])
        texts = map(ten_columns if self.fixed else repr, numbers[self._order(list(values))[1]].tolist())
        words = tuple(text.lower().replace("nan", "???").encode() for text in texts)
        form = patched[self.region.file].replace(b"%", b"%%").replace(_MARK.encode(), b"%b")
        return {self.region.file: form % words}


@dataclass(frozen=True, eq=False)
class Column:
    """The items of one column, in the order of the file and so of the stress periods."""

    input: Input  # its value is NaN for an item that is a word, such as the name of a time series
    row_numbers: Ints
    text: ListText

    def given_in(self, period: int | None) -> Ints:
        """Return the items that the block of this stress period gives; for None, those that always hold."""
        periods = self.input.periods
        if period is None or periods is None:
            return np.arange(len(self.row_numbers) if period is None and periods is None else 0)
        return np.arange(*np.searchsorted(periods, [period, period + 1]))

    def words(self, items: Ints) -> list[str]:
        """Return these items as the file has them, in upper case."""
        spots = self.text.spots[self.input.key][0][items].tolist()
        return [self.text.lines[line][start:stop].strip("'\" ").upper() for line, start, stop in spots]


class RowList:
    """Gathers the lines of a package from `first`, counted from 0, to its end.

    Columns that count as one input share a name, and their keys differ after a colon.
    """

    def __init__(self, source: Lines, first: int, by_period: bool, fixed: bool = False) -> None:
        self._by_period = by_period  # whether each stress period has rows of its own
        self.origin = source.origin
        self.text = ListText(Edit(source.name, first, len(source.lines)), fixed=fixed)
        self.rows: list[Row] = []
        self.blocks: dict[int, slice] = {}  # of `rows`, for each stress period that gives a new list
        self.keys: list[str] = []  # of the columns that every row of a stress package has after its cell
        self.has_boundnames = False
        self.as_factor = ""  # a column for which the lines have a factor, in place of its values
        self.certain: set[str] = set()  # the keys of the columns that cannot be uncertain
        self.refusal = ""  # why none can, if that is so
        self._owners: list[Row] = []  # of each line that has items
        self._items: dict[str, array[int]] = {}  # by key: the line, start, stop and owner of each item
        self._scales: dict[str, array[float]] = {}
        self._columns: dict[str, Column] = {}

    def add(self, line: str, row: Row | None = None, spans: Mapping[str, Span] = {}, **scales: float) -> None:
        """Add a line, with the columns that it has for a row. The program multiplies some by a scale."""
        for key, (start, stop) in spans.items():
            if key not in self._items:
                self._items[key] = array("q")
                self._scales[key] = array("d")
            self._items[key].extend((len(self.text.lines), start, stop, len(self._owners)))
            self._scales[key].append(scales.get(key.partition(":")[0], 1.0) if scales else 1.0)
        if row is not None:
            self._owners.append(row)
        self.text.lines.append(line)

    def add_row(self, line: str, row: Row, spans: Mapping[str, Span], **scales: float) -> None:
        """Add the line that brings a new row."""
        self.rows.append(row)
        self.add(line, row, spans, **scales)

    def end_block(self, period: int, count: int) -> None:
        """Say that the last `count` of the `rows` are the whole list from this stress period on."""
        self.blocks[period] = slice(len(self.rows) - count, len(self.rows))

    def cells(self, period: int | None = None) -> Ints:
        """Return those of the block of a stress period, or of all rows."""
        rows = self.rows if period is None else self.rows[self.blocks[period]]
        return np.array([row.cell for row in rows], np.int64)

    def column(self, key: str) -> Column | None:
        """Return None if no line has the column."""
        if key in self._items and key not in self._columns:
            self._columns[key] = self._read_column(key)
        return self._columns.get(key)

    def inputs(self, word: str, by_period: bool) -> list[Input]:
        """Return the columns that a word of the case stands for. Raises Missing."""
        assert self._by_period or not by_period, "a list that several periods share would change in them all"
        if self.refusal:
            raise Missing(f"{self.origin} {self.refusal}")
        names = {key: key.partition(":")[0] for key in self._items if key not in self.certain}
        name = choose(word, dict.fromkeys(names.values()), self.origin)
        chosen = [column for key in names if names[key] == name and (column := self.column(key))]
        for column in chosen:
            for text in column.words(np.flatnonzero(np.isnan(column.input.values))[:1]):
                raise Missing(
                    f"{self.origin} gives {name} as {text.lower()[:40]!r}, which is no number. A time series "
                    "cannot be uncertain: give the values by stress period."
                )
        return [column.input for column in chosen]

    def _read_column(self, key: str) -> Column:
        items = np.array(self._items[key], np.int64).reshape(-1, 4)
        spots = items[:, :3].copy()
        scales = np.array(self._scales[key])
        self.text.spots[key] = spots, scales
        texts = [self.text.lines[line][start:stop] for line, start, stop in spots.tolist()]
        values = {text: number_or_nan(text) for text in set(texts)}
        rows = [self._owners[owner] for owner in items[:, 3].tolist()]
        name = key.partition(":")[0]
        numbers = Input(
            name,
            self.origin,
            self.text,
            key,
            np.array([values[text] for text in texts]) * scales,
            np.array([row.cell for row in rows]),
            np.ones(len(rows), bool),
            periods=None if rows[0].period is None else np.array([row.period for row in rows]),
            boundnames=[row.boundname for row in rows] if self.has_boundnames else None,
            ratio=name == self.as_factor,
        )
        return Column(numbers, np.array([row.number for row in rows]), self.text)

"""Lists, whose columns are written into the package's own text.

The patched file has a mark in the place of each number that may change. A run fills in the marks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.bundle import Edit, Files, Patch
from postrisk_mpi.models.modflow.fortran import WORD, Lines, columns, number, ten_columns
from postrisk_mpi.models.modflow.inputs.base import Input, Missing, choose

_MARK = "\x01"
Span = tuple[int, int]  # of a number within its line


class Row(NamedTuple):
    """A boundary or a reach in one stress period, or in all of them."""

    period: int | None
    number: int  # from 1, as the budget file has it
    cell: int
    boundname: str = ""


@dataclass(eq=False)
class ListText:
    """The lines that take the place of `region`, and the numbers in them: line, start, stop and scale."""

    region: Edit
    lines: list[str] = field(default_factory=list)
    spots: dict[str, tuple[Ints, Floats]] = field(default_factory=dict)
    fixed: bool = False  # numbers have ten columns
    rewrite: Callable[[bytes], bytes] | None = None  # of the file, for the options that `lines` need

    def _order(self, inputs: Sequence[Input]) -> tuple[Ints, Ints]:
        spots = np.concatenate([self.spots[one.key][0] for one in inputs])
        return spots, np.lexsort((spots[:, 1], spots[:, 0]))

    def patch(self, inputs: Sequence[Input], binary: bool) -> Patch:
        lines, (spots, order) = list(self.lines), self._order(inputs)
        for line, start, stop in spots[order[::-1]].tolist():
            lines[line] = lines[line][:start] + _MARK + lines[line][stop:]
        rewrites = {self.region.file: self.rewrite} if self.rewrite else {}
        return Patch([replace(self.region, lines=tuple(lines))], rewrites=rewrites)

    def write(self, values: Mapping[Input, Floats], binary: bool, patched: Files) -> Files:
        numbers = np.concatenate([new / self.spots[one.key][1] for one, new in values.items()])
        texts = map(ten_columns if self.fixed else repr, numbers[self._order(list(values))[1]].tolist())
        words = tuple(text.lower().replace("nan", "???").encode() for text in texts)
        form = patched[self.region.file].replace(b"%", b"%%").replace(_MARK.encode(), b"%b")
        return {self.region.file: form % words}


class RowList:
    """Gathers the lines of a package from `first`, counted from 0, to its end."""

    def __init__(self, source: Lines, first: int, by_period: bool, fixed: bool = False) -> None:
        self._by_period = by_period  # whether each stress period has rows of its own
        self.origin, self.rows = source.origin, list[Row]()
        self.text = ListText(Edit(source.name, first, len(source.lines)), fixed=fixed)
        self.has_boundnames = False
        self.as_factor = ""  # a column for which the lines have a factor, in place of its values
        self._found: dict[str, list[tuple[int, Span, float, Row]]] = {}
        self._inputs: dict[str, Input] = {}

    @property
    def keys(self) -> list[str]:
        """Columns that count as one have one name, and a number after a colon."""
        return list(self._found)

    def add(self, line: str, row: Row | None = None, spans: Mapping[str, Span] = {}, **scales: float) -> None:
        """A line, with the columns that it has for a row. The program multiplies some by a scale."""
        for key, span in spans.items():
            assert row is not None
            spot = (len(self.text.lines), span, scales.get(key.partition(":")[0], 1.0), row)
            self._found.setdefault(key, []).append(spot)
        self.text.lines.append(line)

    def inputs(self, word: str, by_period: bool) -> list[Input]:
        assert self._by_period or not by_period, "a list that several periods share would change in them all"
        names = dict.fromkeys(key.partition(":")[0] for key in self._found)
        name = choose(word, names, self.origin)
        for key in self._found:
            if key.partition(":")[0] == name and key not in self._inputs:
                self._inputs[key] = self._input(name, key)
        return [one for one in self._inputs.values() if one.name == name]

    def _input(self, name: str, key: str) -> Input:
        lines, spans, scales, rows = zip(*self._found[key], strict=True)
        values = []
        for line, (start, stop) in zip(lines, spans, strict=True):
            try:
                values.append(number(text := self.text.lines[line][start:stop]))
            except ValueError:
                raise Missing(
                    f"{self.origin} gives {name} as {text.strip()[:40]!r}, which is no number. A time series "
                    "cannot be uncertain: give the values by stress period."
                ) from None
        self.text.spots[key] = np.column_stack([lines, spans]), np.array(scales)
        return Input(
            name,
            self.origin,
            self.text,
            key,
            np.array(values) * scales,
            np.array([row.cell for row in rows]),
            np.ones(len(rows), bool),
            periods=None if rows[0].period is None else np.array([row.period for row in rows]),
            boundnames=[row.boundname for row in rows] if self.has_boundnames else None,
            ratio=name == self.as_factor,
        )


def word_spans(line: str) -> list[Span]:
    return [match.span() for match in WORD.finditer(line)]


def in_columns(line: str, count: int) -> tuple[str, list[Span]]:
    """A line that begins with `count` fields of ten columns, with each of them ten wide; and their spans."""
    *fields, rest = columns(line, (10,) * count)
    return "".join(text.rjust(10) for text in fields) + rest, [(10 * at, 10 * at + 10) for at in range(count)]

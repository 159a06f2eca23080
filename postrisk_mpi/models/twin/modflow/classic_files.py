"""What the readers of MODFLOW-2005's stress packages share: the files, and named parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.modflow.control import ArrayReader
from postrisk_mpi.models.modflow.fortran import Lines, columns, words
from postrisk_mpi.models.modflow.inputs.classic_lists import is_option, list_lines, read_cell
from postrisk_mpi.models.modflow.inputs.rows import in_columns, word_spans
from postrisk_mpi.models.modflow.layout import Layout
from postrisk_mpi.models.modflow.name_file import NameFile
from postrisk_mpi.models.modflow.parameters import Tables
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Cells

T = TypeVar("T")
Rows = tuple[Ints, Floats]  # the cells of a list, and its numbers as (rows, columns)


class Unreadable(Exception):
    """A package has an option that the reader lacks, so it gets the flows of a run."""


@dataclass(frozen=True)
class Header:
    """The top of a package, down to its first line of numbers."""

    options: list[str]  # all words, in upper case
    parameters: int
    sizes: str


@dataclass(frozen=True, eq=False)
class ClassicFiles:
    reader: ArrayReader
    names: NameFile
    tables: Tables
    layout: Layout
    free: bool
    fixed: Bools  # IBOUND is negative
    cells: Cells
    sources: Sources
    notes: list[str] = field(default_factory=list)  # what the twin approximates

    @property
    def periods(self) -> int:
        return len(self.layout.timeline.periods)

    def open(self, kind: str) -> tuple[Lines, Header]:
        source, options = self.reader.open(self.names.need(kind).name), list[str]()
        while is_option(line := source.line("the package's sizes")) or (
            "OPTIONS" in options and "END" not in options
        ):
            options += [] if line.startswith("#") else words(line.upper())
        count = options[options.index("PARAMETER") + 1] if "PARAMETER" in options else "0"
        return source, Header(options + words(line.upper()), source.whole(count, "the parameters"), line)

    def integers(self, source: Lines, line: str, count: int) -> list[int]:
        """The first numbers of a line, with 0 for those that it lacks."""
        fields = [*words(line), *[""] * count] if self.free else columns(line, (10,) * count)
        return [0 if is_option(text) else source.whole(text, "the flags") for text in fields[:count]]

    def rows(self, source: Lines, count: int, width: int, scaled: slice) -> Rows:
        lines, scale = list_lines(self.reader, source, count)
        cells, values = np.empty(count, np.int64), np.empty((count, width))
        for at, text in enumerate(lines):
            line, spans = (text, word_spans(text)) if self.free else in_columns(text, 3 + width)
            if len(spans) < 3 + width:
                raise source.error("a line of the list is too short.")
            cells[at] = read_cell(source, self.layout.numbering.parts[0], line, spans)
            values[at] = [source.value(line[start:stop], "the list") for start, stop in spans[3 : 3 + width]]
        values[:, scaled] *= scale
        return cells, values

    def definitions(self, source: Lines, count: int) -> Iterator[tuple[tuple[str, str], float, int]]:
        """For each instance of each parameter: their names, the value, and how many lines follow."""
        for _ in range(count):
            name, _, text, lines, key, instances = [*words(source.line("a parameter").upper()), *[""] * 6][:6]
            value, timed = self.tables.value(source, name, text), key == "INSTANCES"
            for _ in range(source.whole(instances, "NUMINST") if timed else 1):
                instance = "".join(words(source.line("an instance").upper())[:1]) if timed else ""
                yield (name, instance), value, source.whole(lines, "the parameter's lines")

    def in_use(self, source: Lines, count: int, defined: dict[tuple[str, str], T]) -> list[T]:
        """Read the names of the parameters that a stress period uses."""
        found = []
        for _ in range(count):
            name, instance = [*words(source.line("the parameters in use").upper()), "", ""][:2]
            key = (name, "") if (name, "") in defined else (name, instance)
            if key not in defined:
                raise source.error(f"the parameter {name} is not defined.")
            found.append(defined[key])
        return found

"""The lists of MODFLOW-2005 and NWT: WEL, RIV, GHB, DRN and CHD, and the reaches and segments of SFR."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from postrisk_mpi.formats.modflow.control import ArrayReader
from postrisk_mpi.formats.modflow.fortran import (
    Lines,
    Span,
    columns,
    first_word,
    first_words,
    in_columns,
    is_option,
    word_spans,
    words,
)
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.inputs.rows import Row, RowList
from postrisk_mpi.formats.modflow.layout import read_cell
from postrisk_mpi.formats.modflow.parameters import Tables
from postrisk_mpi.grids.numbering import Part

T = TypeVar("T")

# The columns, and the one that SFAC multiplies.
COLUMNS = {
    "WEL": (("q",), "q"),
    "RIV": (("stage", "cond", "rbot"), "cond"),
    "GHB": (("bhead", "cond"), "cond"),
    "DRN": (("elev", "cond"), "cond"),
    "CHD": (("head", "head:2"), "head"),
}
NAMED = "has named parameters, which cannot be uncertain. Save it without."


@dataclass(frozen=True)
class Header:
    """The top of a package, down to its first line of numbers."""

    options: list[str]  # all words, in upper case
    parameters: int  # the number of named ones
    sizes: str


@dataclass(frozen=True, eq=False)
class PackageReader:
    """What the readers of a model's stress packages share."""

    arrays: ArrayReader
    tables: Tables
    part: Part
    periods: int
    free: bool

    def integers(self, source: Lines, line: str, count: int) -> list[int]:
        """Return the first numbers of a line, with 0 for those that it lacks."""
        fields = first_words(line, count) if self.free else columns(line, (10,) * count)
        return [0 if is_option(text) else source.whole(text, "the flags") for text in fields[:count]]

    def definitions(self, source: Lines, count: int) -> Iterator[tuple[tuple[str, str], float, int]]:
        """Yield for each instance of each named parameter: their names, the value, and its lines' number."""
        for _ in range(count):
            name, _, text, lines, key, instances = first_words(source.line("a parameter").upper(), 6)
            value = self.tables.value(source, name, text)
            has_instances = key == "INSTANCES"
            for _ in range(source.whole(instances, "NUMINST") if has_instances else 1):
                instance = first_word(source.line("an instance")) if has_instances else ""
                yield (name, instance), value, source.whole(lines, "the parameter's lines")

    def lines(self, source: Lines, count: int) -> tuple[list[str], float]:
        """Return the lines of a list, wherever they stand, and its SFAC."""
        if not count:
            return [], 1.0
        bundle = self.arrays.bundle
        text = source
        key, name, *rest = [*words(source.line("the list")), "", ""]
        key = key.upper()
        if key == "OPEN/CLOSE" and name in bundle.files and "(BINARY)" not in map(str.upper, rest):
            text = bundle.open(name)
        elif key == "EXTERNAL" and self.arrays.units.get(source.whole(name, "the unit")) in bundle.files:
            text = self.arrays.open(self.arrays.units[source.whole(name, "the unit")])
        elif key in ("OPEN/CLOSE", "EXTERNAL"):
            raise source.error("the file of this list is missing or binary. Give it as text.")
        else:
            source.at -= 1
        scale = 1.0
        key, factor = first_words(text.line("the list"), 2)
        if key.upper() == "SFAC":
            scale = text.value(factor, "SFAC")
        else:
            text.at -= 1
        return [text.line("the list") for _ in range(count)], scale


def read_header(source: Lines) -> Header:
    """Read from the start to the first line of numbers. Raises Missing for tables of rates."""
    source.at = 0
    options: list[str] = []
    while is_option(line := source.line("the package's sizes")) or (
        "OPTIONS" in options and "END" not in options
    ):
        options += [] if line.startswith("#") else words(line.upper())
    if "TABFILES" in options:
        raise Missing(f"{source.origin} reads rates from TABFILES, which cannot be uncertain.")
    count = "".join(options[options.index("PARAMETER") + 1 :][:1]) if "PARAMETER" in options else "0"
    return Header(options + words(line.upper()), source.whole(count, "the number of parameters"), line)


def in_use(source: Lines, count: int, defined: dict[tuple[str, str], T]) -> list[T]:
    """Read the names of the parameters that a stress period uses, and return their definitions."""
    used = []
    for _ in range(count):
        name, instance = first_words(source.line("the parameters in use").upper(), 2)
        key = (name, "") if (name, "") in defined else (name, instance)
        if key not in defined:
            raise source.error(f"the parameter {name} is not defined.")
        used.append(defined[key])
    return used


class StressList(RowList):
    """WEL, RIV, GHB, DRN or CHD. A period's rows are the plain ones, and then those of its parameters."""

    def __init__(self, reader: PackageReader, source: Lines, kind: str, by_period: bool) -> None:
        keys, scaled = COLUMNS[kind]
        header = read_header(source)
        self.options = header.options
        if source.at < len(source.lines) and first_word(source.lines[source.at]) == "SPECIFY":
            self.options = words(source.line("SPECIFY").upper())
        defined = {}
        for name, value, count in reader.definitions(source, header.parameters):
            lines, scale = reader.lines(source, count)
            defined[name] = lines, scale * value
        super().__init__(source, source.at, by_period, fixed=not reader.free)
        self.keys = list(keys)
        self.refusal = NAMED if defined else ""

        @functools.cache  # most lines come again in later stress periods
        def parts(text: str) -> tuple[str, int, dict[str, Span]]:
            line, spans = (text, word_spans(text)) if reader.free else in_columns(text, 3 + len(keys))
            cell = read_cell(source, reader.part, [line[start:stop] for start, stop in spans[:3]])
            return line, cell, dict(zip(keys, spans[3:], strict=False))

        plain: tuple[list[str], float] = [], 1.0
        for period in range(reader.periods):
            flags = source.line(f"stress period {period + 1}")
            count = reader.integers(source, flags, 1)[0]
            if count < 0 and not by_period and not defined:
                self.add(flags)
                continue
            if count >= 0:
                plain = reader.lines(source, count)
            self.add(f"{len(plain[0]):10d}{0:10d}")
            if plain[0] and plain[1] != 1.0:
                self.add(f"SFAC {plain[1]!r}")
            named = reader.integers(source, flags, 2)[1] if defined else 0
            lists = [plain, *in_use(source, named, defined)]
            scaled_lines = [(text, scale) for lines, scale in lists for text in lines]
            for number, (text, scale) in enumerate(scaled_lines, 1):
                line, cell, spans = parts(text)
                self.add_row(line, Row(period, number, cell), spans, **{scaled: scale})
            self.end_block(period, len(scaled_lines))


class SegmentLines(NamedTuple):
    """What a stress period gives for one segment of SFR."""

    head: str
    ends: list[str]  # the lines of its two ends, if it has them
    tables: list[str]


class StreamList(RowList):
    """SFR. Its rows are the reaches, and a segment counts as its first reach."""

    def __init__(self, reader: PackageReader, source: Lines, by_period: bool) -> None:
        header = read_header(source)
        self.sizes = header.sizes
        sizes = first_words(header.sizes, 9)
        count = source.whole(sizes[0], "NSTRM")
        if source.whole(sizes[2], "NSFRPAR"):
            raise Missing(f"{source.origin} {NAMED}")
        # Options 1 to 3 give the bed for each reach, and the others for the two ends of each segment.
        self.option = source.whole(sizes[8], "ISFROPT") if count < 0 or "REACHINPUT" in header.options else 0
        self.bed_by_reach = self.option in (1, 2, 3)
        super().__init__(source, source.at, by_period)
        self.reach_lines = reader.lines(source, abs(count))[0]
        self._first_reaches: dict[int, Row] = {}
        for number, line in enumerate(self.reach_lines, 1):
            label = tuple(source.whole(word, "the segment and the reach") for word in words(line)[3:5])
            row = Row(None, number, read_cell(source, reader.part, words(line)), label=label)
            self._first_reaches.setdefault(label[0], row)
            self.add_row(line, row, {"rhk": word_spans(line)[9]} if self.bed_by_reach else {})
        self.segments: list[dict[int, SegmentLines]] = []  # those that each stress period gives
        in_force: dict[int, SegmentLines] = {}
        for period in range(reader.periods):
            if by_period and period == 1 and self.option > 1:
                raise Missing(
                    f"{source.origin}: with ISFROPT above 1, an input cannot change by stress period."
                )
            flags = words(source.line(f"stress period {period + 1}"))
            count = source.whole("".join(flags[:1]), "ITMP")
            self.segments.append(dict(self._read_segment(source, period) for _ in range(count)))
            in_force = (in_force if by_period else {}) | self.segments[-1]
            self.add(" ".join([str(len(in_force) or count), *flags[1:]]))
            for segment, lines in in_force.items():
                self._add_segment(source, segment, lines, period)

    def _read_segment(self, source: Lines, period: int) -> tuple[int, SegmentLines]:
        option = self.option
        head = source.line("the segments")
        segment, method = (source.whole(word, "NSEG and ICALC") for word in first_words(head, 2))
        with_ends = option in (0, 4, 5) or method <= 0 or (method == 1 and (option == 1 or period == 0))
        ends = [source.line("the segments") for _ in range(2 if with_ends else 0)]
        start = source.at
        if method == 2 and (period == 0 or option <= 1):
            source.free(8, "XCPT")
            source.free(8, "ZCPT")
        elif method == 4:
            points = source.whole(words(head)[4 + (source.whole(words(head)[3], "IUPSEG") > 0)], "NSTRPTS")
            for name in ("FLOWTAB", "DPTHTAB", "WDTHTAB"):
                source.free(points, name)
        return segment, SegmentLines(head, ends, source.lines[start : source.at])

    def _add_segment(self, source: Lines, segment: int, lines: SegmentLines, period: int) -> None:
        row = self._first_reaches[segment]._replace(period=period)
        head = words(lines.head)
        first = 4 + (source.whole(head[3], "IUPSEG") > 0) + (source.whole(head[1], "ICALC") == 4)
        spans = word_spans(lines.head)[first:]
        self.add(lines.head, row, dict(zip(("inflow", "runoff"), spans, strict=False)))
        for end, line in enumerate(lines.ends):
            self.add(line, row, {} if self.bed_by_reach else {f"rhk:{end}": word_spans(line)[0]})
        for line in lines.tables:
            self.add(line)

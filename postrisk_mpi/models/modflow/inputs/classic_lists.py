"""The lists of MODFLOW-2005 and NWT: WEL, RIV, GHB, DRN and CHD, and the reaches and segments of SFR."""

import re
from collections.abc import Iterator

from postrisk_mpi.grids.numbering import Part
from postrisk_mpi.models.modflow.control import ArrayReader
from postrisk_mpi.models.modflow.fortran import Lines, columns, first_word, words
from postrisk_mpi.models.modflow.inputs.base import Missing
from postrisk_mpi.models.modflow.inputs.rows import Row, RowList, Span, in_columns, word_spans

# The columns, and the one that SFAC multiplies.
COLUMNS = {
    "WEL": (("q",), "q"),
    "RIV": (("stage", "cond", "rbot"), "cond"),
    "GHB": (("bhead", "cond"), "cond"),
    "DRN": (("elev", "cond"), "cond"),
    "CHD": (("head", "head:2"), "head"),
}
_NUMERIC = re.compile(r"[-+.\d]")


def is_option(line: str) -> bool:
    """Whether a line at the top of a package is a comment or has words, and not the package's sizes."""
    return not _NUMERIC.match(first_word(line))


def sizes_line(source: Lines) -> str:
    """Read on to the first line of numbers. Named parameters and tables of rates are refused."""
    while is_option(line := source.line("the package's sizes")):
        found = [*words(line.upper()), ""]
        if not line.startswith("#") and "TABFILES" in found:
            raise Missing(f"{source.origin} reads rates from TABFILES, which cannot be uncertain.")
        if found[0] == "PARAMETER" and source.whole(found[1], "the number of parameters"):
            raise Missing(
                f"{source.origin} has named parameters, which cannot be uncertain. Save it without."
            )
    return line


def read_list(
    reader: ArrayReader, source: Lines, kind: str, part: Part, periods: int, free: bool, by_period: bool
) -> RowList:
    names, scaled = COLUMNS[kind]
    sizes_line(source)
    if source.at < len(source.lines) and first_word(source.lines[source.at]) == "SPECIFY":
        source.at += 1
    rows, lines, scale = RowList(source, source.at, by_period, fixed=not free), list[str](), 1.0
    for period in range(periods):
        line = source.line(f"stress period {period + 1}")
        count = source.whole("".join(words(line)[:1]) if free else columns(line, (10,))[0], "ITMP")
        if count < 0 and not by_period:
            rows.add(line)
            continue
        if count >= 0:
            lines, scale = list_lines(reader, source, count)
        rows.add(f"{len(lines):10d}{0:10d}")
        if lines and scale != 1.0:
            rows.add(f"SFAC {scale!r}")
        for number, line in enumerate(lines, 1):
            line, spans = (line, word_spans(line)) if free else in_columns(line, 3 + len(names))
            rows.rows.append(row := Row(period, number, read_cell(source, part, line, spans)))
            rows.add(line, row, dict(zip(names, spans[3:], strict=False)), **{scaled: scale})
    return rows


def read_cell(source: Lines, part: Part, line: str, spans: list[Span]) -> int:
    numbers = [source.whole(line[start:stop], "the layer, row and column") for start, stop in spans[:3]]
    try:
        return part.cell(numbers)
    except ValueError as error:
        raise source.error(f"{numbers} {error}.") from None


def list_lines(reader: ArrayReader, source: Lines, count: int) -> tuple[list[str], float]:
    """The lines of a list, wherever they stand, and its SFAC."""
    if not count:
        return [], 1.0
    text, scale = source, 1.0
    key, name, *rest = [*words(source.line("the list")), "", ""]
    if key.upper() == "OPEN/CLOSE" and name in reader.bundle.files and "(BINARY)" not in map(str.upper, rest):
        text = reader.bundle.open(name)
    elif (
        key.upper() == "EXTERNAL" and reader.units.get(source.whole(name, "the unit")) in reader.bundle.files
    ):
        text = reader.open(reader.units[source.whole(name, "the unit")])
    elif key.upper() in ("OPEN/CLOSE", "EXTERNAL"):
        raise source.error("the file of this list is missing or binary. Give it as text.")
    else:
        source.at -= 1
    key, factor = [*words(text.line("the list")), "", ""][:2]
    if key.upper() == "SFAC":
        scale = text.value(factor, "SFAC")
    else:
        text.at -= 1
    return [text.line("the list") for _ in range(count)], scale


def read_streams(
    reader: ArrayReader, source: Lines, part: Part, periods: int, by_period: bool
) -> tuple[RowList, list[tuple[int, int]]]:
    """SFR, and the segment and the reach of each of its rows. A segment counts as its first reach."""
    first = [*words(sizes_line(source)), *[""] * 9]
    options = " ".join(line for line in source.lines[: source.at - 1] if not line.startswith("#")).upper()
    count, parameters = source.whole(first[0], "NSTRM"), source.whole(first[2], "NSFRPAR")
    if parameters:
        raise Missing(f"{source.origin} has named parameters, which cannot be uncertain. Save it without.")
    option = source.whole(first[8], "ISFROPT") if count < 0 or "REACHINPUT" in options else 0
    rows, reaches, starts = RowList(source, source.at, by_period), [], dict[int, Row]()
    for number, line in enumerate(list_lines(reader, source, abs(count))[0], 1):
        spans = word_spans(line)
        rows.rows.append(row := Row(None, number, read_cell(source, part, line, spans)))
        segment, reach = (source.whole(word, "the segment and the reach") for word in words(line)[3:5])
        reaches.append((segment, reach))
        starts.setdefault(segment, row)
        rows.add(line, row, {"rhk": spans[9]} if option in (1, 2, 3) else {})
    in_force: dict[int, list[list[str]]] = {}
    for period in range(periods):
        flags = words(source.line(f"stress period {period + 1}"))
        count = source.whole("".join(flags[:1]), "ITMP")
        in_force = (in_force if by_period else {}) | dict(read_segments(source, count, option, period))
        if by_period and period == 1 and option > 1:
            raise Missing(f"{source.origin}: with ISFROPT above 1, an input cannot change by stress period.")
        rows.add(" ".join([str(len(in_force) or count), *flags[1:]]))
        for segment, (head, ends, tables) in in_force.items():
            row, found = starts[segment]._replace(period=period), words(head[0])
            at = 4 + (source.whole(found[3], "IUPSEG") > 0) + (source.whole(found[1], "ICALC") == 4)
            rows.add(head[0], row, dict(zip(("inflow", "runoff"), word_spans(head[0])[at:], strict=False)))
            for end, line in enumerate(ends):
                rows.add(line, row, {} if option in (1, 2, 3) else {f"rhk:{end}": word_spans(line)[0]})
            for line in tables:
                rows.add(line)
    return rows, reaches


def read_segments(
    source: Lines, count: int, option: int, period: int
) -> Iterator[tuple[int, list[list[str]]]]:
    """Each segment's first line, the lines of its two ends if it has them, and those of its tables."""
    for _ in range(count):
        head = source.line("the segments")
        segment, method = (source.whole(word, "NSEG and ICALC") for word in [*words(head), "", ""][:2])
        with_ends = option in (0, 4, 5) or method <= 0 or (method == 1 and (option == 1 or period == 0))
        ends, start = [source.line("the segments") for _ in range(2 * with_ends)], source.at
        if method == 2 and (period == 0 or option <= 1):
            source.free(8, "XCPT"), source.free(8, "ZCPT")
        elif method == 4:
            points = source.whole(words(head)[4 + (source.whole(words(head)[3], "IUPSEG") > 0)], "NSTRPTS")
            for name in ("FLOWTAB", "DPTHTAB", "WDTHTAB"):
                source.free(points, name)
        yield segment, [[head], ends, source.lines[start : source.at]]

"""The lists of MODFLOW 6: the stress packages, and the reaches of SFR."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_grid_lists import GridLists
from postrisk_mpi.models.modflow.inputs.rows import Row, RowList, word_spans
from postrisk_mpi.models.modflow.simulation import Package

COLUMNS = {
    "WEL6": ("q",),
    "RIV6": ("stage", "cond", "rbot"),
    "GHB6": ("bhead", "cond"),
    "DRN6": ("elev", "cond"),
    "CHD6": ("head",),
    "RCH6": ("recharge",),
    "EVT6": ("surface", "rate", "depth"),
    "CNC6": ("conc",),
    "SRC6": ("smassrate",),
}
MULTIPLIED = {  # by AUXMULTNAME
    **dict.fromkeys(("RIV6", "GHB6", "DRN6"), "cond"),
    **{kind: COLUMNS[kind][0] for kind in ("WEL6", "CHD6", "RCH6", "CNC6", "SRC6")},
    "EVT6": "rate",
}
_FACTOR = "postrisk_factor"
ADVANCED = ("SFR6", "LAK6", "MAW6", "UZF6")  # whose features are numbered in a PACKAGEDATA block
_REACH = ("rlen", "rwid", "rgrd", "rtp", "rbth", "rhk", "man", "ncon", "ustrf", "ndv")
SET_ANEW = ":period"  # ends the key of a reach's setting that takes the place of a column of PACKAGEDATA
_SETTINGS = {
    **{name.upper(): name for name in ("inflow", "runoff", "stage")},
    "MANNING": f"man{SET_ANEW}",
    "BEDK": f"rhk{SET_ANEW}",
}


class Block(NamedTuple):
    name: str
    period: int  # from 0
    first: int  # its BEGIN line, from 0
    lines: list[str]


def auxiliary(model: GridModel, source: Lines) -> list[str]:
    lines = blocks.block(model.stage, source, "OPTIONS")
    return [name.lower() for _, found in lines if found[0] in ("AUX", "AUXILIARY") for name in found[1:]]


def read_list(model: GridModel, package: Package, by_period: bool) -> RowList:
    stage, source = model.stage, model.stage.bundle.open(package.file)
    options, extra = blocks.settings(stage, source, "OPTIONS"), auxiliary(model, source)
    named = "BOUNDNAMES" in options
    names = COLUMNS.get(package.kind, ())
    if package.kind == "EVT6":  # each further segment has two numbers, and a surface rate is one
        segments = source.whole(blocks.settings(stage, source, "DIMENSIONS").get("NSEG", "1"), "NSEG")
        surface = "SURF_RATE_SPECIFIED" in options
        names = (*names, *[""] * (2 * (segments - 1) + surface))
    found = list(list_blocks(model, source, package.kind, len(names) + len(extra)))
    rows = RowList(source, found[0].first if found else len(source.lines), by_period)
    rows.has_boundnames = named
    if "READARRAYGRID" in options:
        _write_as_list(rows, model, source, found)
    if package.kind in ADVANCED:
        _add_features(rows, model, source, found, package.kind == "SFR6", extra, by_period)
        return rows
    given, lines = {one.period: one.lines for one in reversed(found) if one.name == "PERIOD"}, []
    size, scaled = len(model.part.shape), MULTIPLIED.get(package.kind, "")
    if scaled and "TS6" in options and "AUXMULTNAME" not in options:
        # A time series cannot be written anew. So the package gets an auxiliary variable that multiplies it.
        column, end = size + names.index(scaled), size + len(names) + len(extra)
        every = [line for own in given.values() for line in own]
        if not all(blocks.is_number("".join(blocks.fields(line)[column:][:1])) for line in every):
            given = {period: [_with_factor(line, end) for line in own] for period, own in given.items()}
            added = [" ".join(["AUXILIARY", *extra, _FACTOR]), f"AUXMULTNAME {_FACTOR}"]
            rows.text.rewrite = partial(blocks.with_options, added=added, dropped="AUX AUXILIARY")
            names, extra = tuple(name * (name != scaled) for name in names), [*extra, scaled]
            rows.as_factor = scaled
    for period in range(model.periods) if by_period else sorted(given):
        rows.add(f"BEGIN PERIOD {period + 1}")
        for number, line in enumerate(lines := given.get(period, lines), 1):
            words = blocks.fields(line)
            spans = dict(zip((*names, *extra), word_spans(line)[size : len(words)], strict=False))
            boundname = "".join(words[size + len(names) + len(extra) :][:named]).lower()
            rows.rows.append(row := Row(period, number, read_cell(model, source, words), boundname))
            rows.add(line, row, {name: span for name, span in spans.items() if name})
        rows.add("END PERIOD")
    return rows


def _write_as_list(rows: RowList, model: GridModel, source: Lines, periods: list[Block]) -> None:
    """The patched model gets a package of grid arrays as a list, which may need its size."""
    rows.text.rewrite = partial(blocks.with_options, added=[], dropped="READARRAYGRID EXPORT_ARRAY_NETCDF")
    if not any(blocks.keywords(line)[:2] == ["BEGIN", "DIMENSIONS"] for line in source.lines):
        rows.add("BEGIN DIMENSIONS")
        rows.add(f"  MAXBOUND {max([1, *(len(block.lines) for block in periods)])}")
        rows.add("END DIMENSIONS")


def reach_setting(words: Sequence[str]) -> tuple[str, int] | None:
    """Return the key of the input that a line of SFR's PERIOD block sets, and the place of its value.

    None if the setting cannot be uncertain.
    """
    if len(words) > 3 and words[1] == "AUXILIARY":
        return f"{words[2].lower()}{SET_ANEW}", 3
    if len(words) > 2 and words[1] in _SETTINGS:
        return _SETTINGS[words[1]], 2
    return None


def _with_factor(line: str, words_before: int) -> str:
    at = word_spans(line)[:words_before][-1][1]
    return f"{line[:at]} 1.0{line[at:]}"


def _add_features(
    rows: RowList,
    model: GridModel,
    source: Lines,
    found: list[Block],
    reaches: bool,
    extra: list[str],
    by_period: bool,
) -> None:
    """A setting of a reach holds until another replaces it. Each period's block repeats all that hold."""
    features: dict[int, Row] = {}
    for block in (one for one in found if one.name != "PERIOD"):
        rows.add(f"BEGIN {block.name}")
        for line in block.lines:
            if block.name != "PACKAGEDATA":
                rows.add(line)
                continue
            words, cell, spans = blocks.fields(line), -1, {}
            boundname = words[-1] if not blocks.is_number(words[-1]) else ""
            if reaches:
                size = 1 if words[1].upper() == "NONE" else len(model.part.shape)
                cell = -1 if words[1].upper() in ("NONE", "0") else read_cell(model, source, words[1:])
                spans = dict(zip((*_REACH, *extra), word_spans(line)[1 + size :], strict=False))
                spans = {name: span for name, span in spans.items() if name in ("rhk", "man", *extra)}
                boundname = "".join(words[1 + size + len(_REACH) + len(extra) :][:1])
            number = source.whole(words[0], "the number of the feature")
            features[number] = Row(None, number, cell, boundname.lower() * rows.has_boundnames)
            rows.add(line, features[number], spans)
        rows.add(f"END {block.name}")
    rows.rows += features.values()
    given = {one.period: one.lines for one in found if one.name == "PERIOD"}
    in_force: dict[tuple[int, str], tuple[str, int]] = {}  # the line, and the place of its value
    for period in range(model.periods) if by_period else sorted(given):
        rows.add(f"BEGIN PERIOD {period + 1}")
        for line in given.get(period, []):
            words = blocks.keywords(line)
            setting = reach_setting(words) if reaches else None
            if setting and (reach := source.whole(words[0], "the reach")) in features:
                in_force[reach, setting[0]] = line, setting[1]
            else:
                rows.add(line)
        for (reach, key), (line, place) in in_force.items():
            rows.add(line, features[reach]._replace(period=period), {key: word_spans(line)[place]})
        rows.add("END PERIOD")


def read_cell(model: GridModel, source: Lines, words: list[str]) -> int:
    numbers = [source.whole(word, "the cell") for word in words[: len(model.part.shape)]]
    try:
        return model.part.cell(numbers)
    except ValueError as error:
        raise source.error(f"{numbers} {error}.") from None


def list_blocks(model: GridModel, source: Lines, kind: str, numbers: int = 0) -> Iterator[Block]:
    """Those after OPTIONS and DIMENSIONS, as lists in text. `numbers` counts the columns of a binary list."""
    as_arrays = "READARRAYGRID" in blocks.settings(model.stage, source, "OPTIONS")
    grids = GridLists(model, [*COLUMNS[kind], *auxiliary(model, source)]) if as_arrays else None
    source.at = 0
    while source.at < len(source.lines):
        words, first = blocks.keywords(source.line("the blocks")), source.at - 1
        if words[:1] != ["BEGIN"] or len(words) < 2 or words[1] in ("OPTIONS", "DIMENSIONS"):
            continue
        period = source.whole("".join(words[2:3]), "the period") - 1 if words[1] == "PERIOD" else 0
        if grids:
            yield Block(words[1], period, first, grids.next_period(source))
            continue
        lines: list[str] = []
        while (found := blocks.keywords(line := source.line(f"the block {words[1]}")))[:1] != ["END"]:
            if found[:1] != ["OPEN/CLOSE"]:
                lines.append(line)
            elif "(BINARY)" in found:
                lines += _from_binary(model, source, numbers)
            else:
                lines += model.stage.bundle.open(blocks.copy_named(model.stage, source)).lines
        yield Block(words[1], period, first, [line for line in lines if blocks.fields(line)])


def _from_binary(model: GridModel, source: Lines, numbers: int) -> list[str]:
    record = np.dtype([("cell", "<i4", (len(model.part.shape),)), ("values", "<f8", (numbers,))])
    data = model.stage.bundle.files[blocks.copy_named(model.stage, source)]
    if len(data) % record.itemsize:
        raise source.error("the binary list does not fit the package's columns.")
    rows = np.frombuffer(data, record)
    pairs = zip(rows["cell"].tolist(), rows["values"].tolist(), strict=True)
    return [" ".join(map(repr, cell + values)) for cell, values in pairs]

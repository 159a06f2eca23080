"""The lists of MODFLOW 6: the stress packages, and the features of SFR, LAK, MAW and UZF."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from postrisk_mpi.formats.modflow import blocks
from postrisk_mpi.formats.modflow.blocks import BlockFile, block_lines
from postrisk_mpi.formats.modflow.fortran import Lines, Span, word_spans
from postrisk_mpi.formats.modflow.grid_model import GridModel
from postrisk_mpi.formats.modflow.inputs.mf6_grid_lists import GridLists
from postrisk_mpi.formats.modflow.inputs.rows import Row, RowList
from postrisk_mpi.formats.modflow.layout import read_cell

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
ADVANCED = ("SFR6", "LAK6", "MAW6", "UZF6")  # whose features are numbered in a PACKAGEDATA block
REACH = ("rlen", "rwid", "rgrd", "rtp", "rbth", "rhk", "man", "ncon", "ustrf", "ndv")
SET_ANEW = ":period"  # ends the key of a reach's setting that takes the place of a column of PACKAGEDATA
UNDER_FACTOR = "TIME SERIES"  # the key of the user's own values of the column that is `RowList.as_factor`

_FACTOR = "postrisk_factor"
# The settings of a reach that can be uncertain, with their keys. Any other has its keyword as its key.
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


class PackageList(RowList):
    """With the package's options, and the lines of its blocks other than PACKAGEDATA and PERIOD."""

    def __init__(self, model: GridModel, source: BlockFile, kind: str, by_period: bool) -> None:
        self.options = source.settings()
        self.auxiliary = source.auxiliary()
        keys = _keys(source, kind, self.options)
        given = list(_blocks(model, source, [*keys, *self.auxiliary], "READARRAYGRID" in self.options))
        super().__init__(source, given[0].first if given else len(source.lines), by_period)
        self.keys = keys
        self.has_boundnames = "BOUNDNAMES" in self.options
        self.other_blocks: dict[str, list[str]] = {}
        periods = {block.period: block.lines for block in reversed(given) if block.name == "PERIOD"}
        written = range(model.periods) if by_period else sorted(periods)
        if kind in ADVANCED:
            self._add_features(
                model, source, [block for block in given if block.name != "PERIOD"], kind == "SFR6"
            )
            self._add_settings(source, periods, written, kind == "SFR6")
            return
        self.certain.update(keys[len(COLUMNS[kind]) :])
        if "READARRAYGRID" in self.options:
            self._write_as_list(source, max([1, *map(len, periods.values())]))
        periods = self._with_factor_on_series(periods, len(model.part.shape), MULTIPLIED[kind])
        self._add_boundaries(model, source, periods, written)

    def _write_as_list(self, source: BlockFile, longest: int) -> None:
        """The patched model gets a package of grid arrays as a list, which may need its size."""
        dropped = "READARRAYGRID EXPORT_ARRAY_NETCDF"
        self.text.rewrite = functools.partial(blocks.with_options, added=[], dropped=dropped)
        if "DIMENSIONS" not in source.begins():
            self.text.lines += block_lines("DIMENSIONS", [f"  MAXBOUND {longest}"])

    def _with_factor_on_series(
        self, periods: dict[int, list[str]], cell_words: int, scaled: str
    ) -> dict[int, list[str]]:
        """A time series cannot be written anew, so the package gets an auxiliary variable to multiply it."""
        if "TS6" not in self.options or "AUXMULTNAME" in self.options:
            return periods
        place = cell_words + self.keys.index(scaled)
        words = ("".join(blocks.fields(line)[place:][:1]) for lines in periods.values() for line in lines)
        if all(map(blocks.is_number, words)):
            return periods
        added = [" ".join(["AUXILIARY", *self.auxiliary, _FACTOR]), f"AUXMULTNAME {_FACTOR}"]
        self.text.rewrite = functools.partial(blocks.with_options, added=added, dropped="AUX AUXILIARY")
        self.as_factor = scaled
        self.certain.add(UNDER_FACTOR)
        before = cell_words + len(self.keys) + len(self.auxiliary)
        return {period: [_with_factor(line, before) for line in lines] for period, lines in periods.items()}

    def _add_boundaries(
        self, model: GridModel, source: Lines, given: dict[int, list[str]], periods: Sequence[int]
    ) -> None:
        keys = [UNDER_FACTOR if key == self.as_factor else key for key in self.keys]
        keys += self.auxiliary
        keys += [self.as_factor] if self.as_factor else []
        size = len(model.part.shape)

        @functools.cache  # most lines come again in later stress periods
        def parts(line: str) -> tuple[int, str, dict[str, Span]]:
            words = blocks.fields(line)
            spans = dict(zip(keys, word_spans(line)[size : len(words)], strict=False))
            boundname = "".join(words[size + len(keys) :][:1]).lower() if self.has_boundnames else ""
            return read_cell(source, model.part, words), boundname, spans

        lines: list[str] = []
        for period in periods:
            lines = given.get(period, lines)
            self.add(f"BEGIN PERIOD {period + 1}")
            for number, line in enumerate(lines, 1):
                cell, boundname, spans = parts(line)
                self.add_row(line, Row(period, number, cell, boundname), spans)
            self.end_block(period, len(lines))
            self.add("END PERIOD")

    def _add_features(self, model: GridModel, source: Lines, given: list[Block], is_stream: bool) -> None:
        self.certain.update(set(REACH) - {"rhk", "man"})
        for block in given:
            self.add(f"BEGIN {block.name}")
            for line in block.lines:
                if block.name == "PACKAGEDATA":
                    self._add_feature(model, source, line, is_stream)
                else:
                    self.other_blocks.setdefault(block.name, []).append(line)
                    self.add(line)
            self.add(f"END {block.name}")

    def _add_feature(self, model: GridModel, source: Lines, line: str, is_stream: bool) -> None:
        words = blocks.fields(line)
        cell = -1
        spans = {}
        boundname = "" if blocks.is_number(words[-1]) else words[-1]
        if is_stream:
            first = 2 if words[1].upper() == "NONE" else 1 + len(model.part.shape)
            if words[1].upper() not in ("NONE", "0"):
                cell = read_cell(source, model.part, words[1:])
            spans = dict(zip((*REACH, *self.auxiliary), word_spans(line)[first : len(words)], strict=False))
            boundname = "".join(words[first + len(REACH) + len(self.auxiliary) :][:1])
        number = source.whole(words[0], "the number of the feature")
        boundname = boundname.lower() if self.has_boundnames else ""
        self.add_row(line, Row(None, number, cell, boundname, (number,)), spans)

    def _add_settings(
        self, source: Lines, given: dict[int, list[str]], periods: Sequence[int], is_stream: bool
    ) -> None:
        """A setting holds until another replaces it. By period, each block repeats the uncertain ones."""
        reaches = {row.number: row for row in self.rows} if is_stream else {}
        in_force: dict[tuple[int, str], tuple[str, Span]] = {}
        for period in periods:
            self.add(f"BEGIN PERIOD {period + 1}")
            if not self._by_period:
                in_force.clear()
            for line in given.get(period, []):
                words = blocks.keywords(line)
                reach = source.whole(words[0], "the reach") if reaches and len(words) > 2 else 0
                if reach not in reaches:
                    self.add(line)
                    continue
                key, place = _setting(words)
                span = word_spans(line)[place]
                if key.isupper():
                    self.certain.add(key)
                    self.add(line, reaches[reach]._replace(period=period), {key: span})
                else:
                    in_force[reach, key] = line, span
            for (reach, key), (line, span) in in_force.items():
                self.add(line, reaches[reach]._replace(period=period), {key: span})
            self.end_block(period, 0)
            self.add("END PERIOD")


def _setting(words: Sequence[str]) -> tuple[str, int]:
    """Return the key of the column that a line of SFR's PERIOD block sets, and the place of its value."""
    if len(words) > 3 and words[1] == "AUXILIARY":
        return f"{words[2].lower()}{SET_ANEW}", 3
    if len(words) > 3 and words[1] == "DIVERSION":
        return f"DIVERSION {words[2]}", 3
    return _SETTINGS.get(words[1], words[1]), 2


def _keys(source: BlockFile, kind: str, options: dict[str, str]) -> list[str]:
    """Each further segment of EVT has a depth and a rate, as shares. The rate at the surface comes last."""
    keys = list(COLUMNS.get(kind, ()))
    if kind == "EVT6":
        segments = source.size("NSEG", "1")
        keys += [f"{name}:{segment}" for name in ("pxdp", "petm") for segment in range(1, segments)]
        keys += ["petm:0"] if "SURF_RATE_SPECIFIED" in options else []
    return keys


def _with_factor(line: str, words_before: int) -> str:
    at = word_spans(line)[:words_before][-1][1]
    return f"{line[:at]} 1.0{line[at:]}"


def _blocks(model: GridModel, source: BlockFile, keys: Sequence[str], as_arrays: bool) -> Iterator[Block]:
    """Yield those after OPTIONS and DIMENSIONS as lists in text, whatever form the files have them in."""
    grids = GridLists(model, keys) if as_arrays else None
    fields = functools.cache(blocks.fields)
    for name in source.begins():
        if name in ("OPTIONS", "DIMENSIONS"):
            continue
        first = source.at - 1
        period = source.period() if name == "PERIOD" else 0
        if grids:
            yield Block(name, period, first, grids.next_period(source))
            continue
        lines: list[str] = []
        while (leading := "".join(fields(line := source.line(f"the block {name}"))[:1]).upper()) != "END":
            if leading != "OPEN/CLOSE":
                lines.append(line)
            elif "(BINARY)" in blocks.keywords(line):
                lines += _from_binary(source, len(model.part.shape), len(keys))
            else:
                lines += model.stage.bundle.open(source.named_file()).lines
        yield Block(name, period, first, [line for line in lines if fields(line)])


def _from_binary(source: BlockFile, cell_numbers: int, values: int) -> list[str]:
    record = np.dtype([("cell", "<i4", (cell_numbers,)), ("values", "<f8", (values,))])
    data = source.stage.bundle.files[source.named_file()]
    if len(data) % record.itemsize:
        raise source.error("the binary list does not fit the package's columns.")
    rows = np.frombuffer(data, record)
    pairs = zip(rows["cell"].tolist(), rows["values"].tolist(), strict=True)
    return [" ".join(map(repr, cell + numbers)) for cell, numbers in pairs]

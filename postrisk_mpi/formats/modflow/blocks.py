"""The input of MODFLOW 6: named blocks of keyword lines, in files that name further files.

A `BlockFile` reads the copy of one such file. What it yields is in upper case, and comes with the file that
is at that line, since a block may go on in another file and errors must name the right one.
"""

import itertools
import logging
import math
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Edit, Stage
from postrisk_mpi.formats.modflow.fortran import Lines, Shape, join_lines, split_lines, words

COMMENT = ("#", "!", "//")
_REFERENCE = re.compile(rb"open/close|filein|fileout", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\.?\d")
_INTEGERS = ("IDOMAIN", "ICELLTYPE", "ICONVERT", "IRCH", "IEVT", "IAC", "JA", "IHC")
_HEADER = 52  # bytes before the values of a binary array

# MODFLOW 6 has changed to a new reader, package by package. Of an input that is given twice, the new reader
# takes the first and the old one the last. The new reader takes the last FACTOR of an array's control record,
# even after a #, and the old one takes a FACTOR only as the first option.
_NEW_READER_FROM = {
    (6, 4, 2): "TDIS6",
    (6, 4, 3): "STRT IRCH RECHARGE IEVT SURFACE RATE DEPTH",
    (6, 6, 0): "ICONVERT SS SY",
    (6, 7, 0): "POROSITY DECAY DECAY_SORBED BULK_DENSITY DISTCOEF SP2",
}
_NEW_READER_FOR_OTHERS = (6, 4, 0)

Body = Iterator[tuple["BlockFile", list[str]]]  # each line's file, and its words


@dataclass(frozen=True, eq=False)
class GridArray:
    """An array of a GRIDDATA block, and its lines: the whole, and each layer's if it is LAYERED."""

    values: Floats
    whole: Edit
    layers: tuple[Edit, ...]


class GridData(dict[str, GridArray]):
    """The arrays of a block, by name. Asking for one that it lacks raises InputError."""

    origin: Path

    def __missing__(self, name: str) -> GridArray:
        raise InputError(f"{self.origin}: the GRIDDATA block has no {name}.")


class BlockFile(Lines):
    def __init__(self, stage: Stage, name: str) -> None:
        super().__init__(name, stage.bundle.origins.get(name, Path(name)), stage.bundle.files[name])
        self.stage = stage

    def begins(self) -> Iterator[str]:
        """Yield the name of each block, from the top, when its BEGIN line has just been read."""
        self.at = 0
        for line in self.remaining():
            if line.lstrip()[:5].upper() == "BEGIN" and len(heading := keywords(line)) > 1:
                yield heading[1]

    def period(self) -> int:
        """Return the stress period, from 0, of the block that has just begun."""
        return self.whole("".join(keywords(self.last)[2:3]), "the period") - 1

    def body(self, name: str) -> Body:
        """Yield the rest of the present block."""
        while (line := keywords(self.line(f"the block {name}")))[:1] != ["END"]:
            if line[:1] == ["OPEN/CLOSE"]:
                inner = BlockFile(self.stage, self.named_file())
                for inner_line in filter(None, map(keywords, inner.remaining())):
                    yield inner, inner_line
            elif line:
                yield self, line

    def block(self, name: str) -> Body:
        """Yield the lines of a block. MODFLOW 6 reads only the first of a name, unless they are numbered."""
        for begun in self.begins():
            if begun == name:
                yield from self.body(name)
                if name != "SOLUTIONGROUP":
                    return

    def periods(self) -> dict[int, list[list[str]]]:
        """Return the lines of the PERIOD blocks, by stress period from 0."""
        blocks = (name for name in self.begins() if name == "PERIOD")
        return {self.period(): [line for _, line in self.body(name)] for name in blocks}

    def last_list(self) -> list[list[str]]:
        """Return the lines of the last PERIOD block that has any."""
        return next(filter(None, reversed(self.periods().values())), [])

    def settings(self, name: str = "OPTIONS") -> dict[str, str]:
        """Return each keyword of a block, with the word after it."""
        return {line[0]: "".join(line[1:2]) for _, line in self.block(name)}

    def size(self, name: str, default: str = "") -> int:
        """Return a number of the block DIMENSIONS."""
        return self.whole(self.settings("DIMENSIONS").get(name, default), name)

    def auxiliary(self) -> list[str]:
        """Return the names of the auxiliary variables, in lower case."""
        lines = (line for _, line in self.block("OPTIONS") if line[0] in ("AUX", "AUXILIARY"))
        return [name.lower() for line in lines for name in line[1:]]

    def files_named(self, keyword: str) -> list[str]:
        """Return the copies of the files that options such as `TS6 FILEIN name` name."""
        lines = (fields(text.last) for text, line in self.block("OPTIONS") if line[0] == keyword)
        return [self.stage.prefix + line[2] for line in lines if len(line) > 2]

    def named_file(self) -> str:
        """Return the copy of the file that the second word of the line last read names."""
        name = "".join(fields(self.last)[1:2])
        if self.stage.prefix + name not in self.stage.bundle.files:
            raise self.error(f"there is no file {name}. Copy it in or correct its name.")
        return self.stage.prefix + name

    def later_counts(self, word: str) -> bool:
        """Return whether the program takes the later of two inputs of this name, and warn about the two."""
        later = not self._has_new_reader(word)
        logging.getLogger("postrisk").warning(
            f"{self.origin}: {word} is given twice. postrisk takes the {'last' if later else 'first'}, as "
            "your MODFLOW 6 does, but other versions do not. Delete one."
        )
        return later

    def arrays(self, lines: Body, shape: Shape, shapes: Mapping[str, tuple[int, ...]] = {}) -> GridData:
        """Read the arrays of a block. `shapes` has those of the arrays that are not like the grid."""
        arrays = GridData()
        arrays.origin = self.origin
        shapes = {"DELR": shape[2:], "DELC": shape[1:2], "TOP": shape[1:], **shapes}
        for source, (name, *options) in lines:
            if "NETCDF" in options[:2]:
                raise source.error(
                    f"{name} is read from a NetCDF file, which is not supported. Give it as INTERNAL or "
                    "OPEN/CLOSE."
                )
            start = source.at - 1
            size = shapes.get(name, shape)
            parts = []
            layers = []
            if options[:1] == ["LAYERED"] and len(size) == 3:
                for _ in range(shape[0]):
                    first = source.at
                    parts.append(source.array(math.prod(size[1:]), name, shape[1]))
                    layers.append(Edit(source.name, first, source.at))
            else:
                parts.append(source.array(math.prod(size), name, 1))
            if name not in arrays or source.later_counts(name):
                whole = Edit(source.name, start, source.at)
                arrays[name] = GridArray(np.concatenate(parts).reshape(size), whole, tuple(layers))
        return arrays

    def array(self, count: int, name: str, rows: int) -> Floats:
        """Read a control record, and return the values that it stands for."""
        while not (record := keywords(self.line(name))):
            pass
        match record:
            case ["CONSTANT", value, *_]:
                return np.full(count, self.value(value, name))
            case ["INTERNAL", *_]:
                return self._factor(1, name) * _text(self, count, name, rows)
            case ["OPEN/CLOSE", _, *options] if "(BINARY)" in options:
                return self._factor(2, name) * self._binary(count, name)
            case ["OPEN/CLOSE", _, *_]:
                file = self.stage.bundle.open(self.named_file())
                return self._factor(2, name) * _text(file, count, name, rows)
        raise self.error(f"expected CONSTANT, INTERNAL or OPEN/CLOSE for {name}, but found {record[0]!r}.")

    def _has_new_reader(self, name: str) -> bool:
        """Whether the user's version reads the array or the file of this name with its new reader."""
        firsts = (first for first, names in _NEW_READER_FROM.items() if name in names.split())
        return self.stage.version >= next(firsts, _NEW_READER_FOR_OTHERS)

    def _factor(self, first: int, name: str) -> float:
        """Return the multiplier in the control record last read, whose options begin at the word `first`."""
        pairs = list(itertools.pairwise(words(self.last.upper())[first:]))
        if not self._has_new_reader(name):
            pairs = pairs[:1]
        factors = [text for word, text in pairs if word == "FACTOR" and _NUMBER.match(text)]
        return (self.value(factors[-1], name) if factors else 0.0) or 1.0

    def _binary(self, count: int, name: str) -> Floats:
        """Read one or more records, each of which says how many values it has."""
        data = self.stage.bundle.files[self.named_file()]
        kind = np.dtype("<i4" if name in _INTEGERS else "<f8")
        parts = []
        at = _HEADER
        while count > 0:
            size = math.prod(struct.unpack_from("<2i", data, at - 12)) if at <= len(data) else 0
            if at + count * kind.itemsize == len(data):
                size = count
            if not 0 < size <= count or at + size * kind.itemsize > len(data):
                raise self.error(f"the binary file of {name} does not fit the grid.")
            parts.append(np.frombuffer(data, kind, size, at))
            at += size * kind.itemsize + _HEADER
            count -= size
        return np.concatenate(parts).astype(float)


def _text(source: Lines, count: int, name: str, rows: int) -> Floats:
    """A layer is read row by row, and numbers after a row are ignored. Some versions let rows run on."""
    start = source.at
    try:
        return np.concatenate([source.free(count // rows, name, labels=True) for _ in range(rows)])
    except InputError:
        source.at = start
        return source.free(count, name, labels=True)


def follow(stage: Stage, name: str, flow: Stage | None = None) -> None:
    """Copy in the files that a package names. With `flow`, its inputs are the outputs of that simulation."""
    if not _REFERENCE.search(stage.bundle.files[name]):
        return
    source = stage.bundle.open(name)
    for text in source.remaining():
        line = keywords(text) if _REFERENCE.search(text.encode("latin-1")) else []
        for at, word in enumerate(line[:-1], 1):
            if word == "FILEOUT":
                stage.output(source, at)
            elif word == "FILEIN" and flow:
                stage.link(source, at, flow)
            elif word in ("FILEIN", "OPEN/CLOSE"):
                known = len(stage.inputs)
                inner = stage.take_if_there(source, at, binary="(BINARY)" in line)
                if inner and "(BINARY)" not in line and len(stage.inputs) > known:
                    follow(stage, inner, flow)
    stage.save(source)


def block_lines(heading: str, lines: Iterable[str]) -> list[str]:
    """Return these lines between BEGIN and END."""
    return [f"BEGIN {heading}", *lines, f"END {heading.split()[0]}"]


def fields(line: str) -> list[str]:
    """Return a line's words before any comment."""
    given = words(line)
    return given[: next((at for at, word in enumerate(given) if word.startswith(COMMENT)), None)]


def keywords(line: str) -> list[str]:
    return [word.upper() for word in fields(line)]


def with_options(data: bytes, added: Sequence[str], dropped: str) -> bytes:
    """A file with these lines in its OPTIONS block, and without the options that `dropped` lists."""
    lines = split_lines(data)
    begins = (at for at, line in enumerate(lines) if keywords(line)[:1] == ["BEGIN"])
    first = next(begins, None)
    if first is None or keywords(lines[first])[1:2] != ["OPTIONS"]:
        return join_lines(block_lines("OPTIONS", added)) + data
    end = next(at for at in range(first, len(lines)) if keywords(lines[at])[:1] == ["END"])
    kept = [line for line in lines[first:end] if "".join(keywords(line)[:1]) not in dropped.split()]
    lines[first:end] = [*kept, *added]
    return join_lines(lines)


def is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\.?\d[\d.]*([ED][-+]?\d+)?", word, re.IGNORECASE))

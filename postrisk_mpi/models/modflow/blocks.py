"""The input of MODFLOW 6: named blocks of keyword lines, in files that name further files."""

import logging
import math
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow.bundle import Edit, Stage
from postrisk_mpi.models.modflow.fortran import Lines, join_lines, split_lines, words
from postrisk_mpi.models.modflow.layout import Shape
from postrisk_mpi.models.modflow.mf6_versions import has_new_reader

COMMENT = ("#", "!", "//")
_REFERENCE = re.compile(rb"open/close|filein|fileout", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\.?\d")
_INTEGERS = ("IDOMAIN", "ICELLTYPE", "ICONVERT", "IRCH", "IEVT", "IAC", "JA", "IHC")
_HEADER = 52  # bytes before the values of a binary array


@dataclass(frozen=True, eq=False)
class GridArray:
    """An array of a GRIDDATA block, and its lines: the whole, and each layer's if it is LAYERED."""

    values: Floats
    whole: Edit
    layers: tuple[Edit, ...]


def fields(line: str) -> list[str]:
    """A line's words before any comment."""
    found = words(line)
    return found[: next((at for at, word in enumerate(found) if word.startswith(COMMENT)), None)]


def keywords(line: str) -> list[str]:
    return [word.upper() for word in fields(line)]


def block(stage: Stage, source: Lines, name: str) -> Iterator[tuple[Lines, list[str]]]:
    """The words, in upper case, of each line in the block of that name, and the file, at that line.

    MODFLOW 6 reads only the first block of a name, unless it is of the kind that is numbered.
    """
    source.at = 0
    while source.at < len(source.lines):
        line = source.line(name)
        if line.lstrip()[:5].upper() == "BEGIN" and keywords(line)[1:2] == [name]:
            yield from body(stage, source, name)
            if name != "SOLUTIONGROUP":
                return


def body(stage: Stage, source: Lines, name: str) -> Iterator[tuple[Lines, list[str]]]:
    """The rest of the block that `source` is in. Its lines may stand in a file of their own."""
    while (found := keywords(source.line(f"the block {name}")))[:1] != ["END"]:
        if found[:1] == ["OPEN/CLOSE"]:
            inner = stage.bundle.open(copy_named(stage, source))
            while inner.at < len(inner.lines):
                if found := keywords(inner.line(name)):
                    yield inner, found
        elif found:
            yield source, found


def settings(stage: Stage, source: Lines, name: str) -> dict[str, str]:
    """Each keyword of a block, with the word after it."""
    return {found[0]: "".join(found[1:2]) for _, found in block(stage, source, name)}


def files_named(stage: Stage, source: Lines, keyword: str) -> list[str]:
    """Return the copies of the files that options such as `TS6 FILEIN name` name."""
    return [
        stage.prefix + fields(text.lines[text.at - 1])[2]
        for text, found in block(stage, source, "OPTIONS")
        if found[0] == keyword and len(found) > 2
    ]


def later_counts(stage: Stage, source: Lines, word: str) -> bool:
    """Return whether the program takes the later of two inputs of this name, and warn about the two."""
    later = not has_new_reader(stage.version, word)
    logging.getLogger("postrisk").warning(
        f"{source.origin}: {word} is given twice. postrisk takes the {'last' if later else 'first'}, as your "
        "MODFLOW 6 does, but other versions do not. Delete one."
    )
    return later


def follow(stage: Stage, name: str, flow: Stage | None = None) -> None:
    """Copy in the files that a package names. With `flow`, its inputs are the outputs of that simulation."""
    if not _REFERENCE.search(stage.bundle.files[name]):
        return
    source = stage.bundle.open(name)
    while source.at < len(source.lines):
        line = source.line(name)
        found = keywords(line) if _REFERENCE.search(line.encode("latin-1")) else []
        for at, word in enumerate(found[:-1], 1):
            if word == "FILEOUT":
                stage.output(source, at)
            elif word == "FILEIN" and flow:
                stage.link(source, at, flow)
            elif word in ("FILEIN", "OPEN/CLOSE"):
                known, binary = len(stage.inputs), "(BINARY)" in found
                inner = stage.take_if_there(source, at, binary)
                if inner and not binary and len(stage.inputs) > known:
                    follow(stage, inner, flow)
    stage.save(source)


def with_options(data: bytes, added: Sequence[str], dropped: str) -> bytes:
    """A file with these lines in its OPTIONS block, and without the options that `dropped` lists."""
    lines = split_lines(data)
    begins = (at for at, line in enumerate(lines) if keywords(line)[:1] == ["BEGIN"])
    first = next(begins, None)
    if first is None or keywords(lines[first])[1:2] != ["OPTIONS"]:
        return join_lines(["BEGIN OPTIONS", *added, "END OPTIONS"]) + data
    end = next(at for at in range(first, len(lines)) if keywords(lines[at])[:1] == ["END"])
    lines[first:end] = [
        *(line for line in lines[first:end] if "".join(keywords(line)[:1]) not in dropped.split()),
        *added,
    ]
    return join_lines(lines)


def is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\.?\d[\d.]*([ED][-+]?\d+)?", word, re.IGNORECASE))


def grid_data(
    stage: Stage,
    package: Lines,
    shape: Shape,
    block_name: str = "GRIDDATA",
    shapes: Mapping[str, tuple[int, ...]] = {},
) -> dict[str, GridArray]:
    """The arrays of a package's block, by name. `shapes` has those of arrays that are not like the grid."""
    return arrays_of(stage, block(stage, package, block_name), shape, shapes)


def arrays_of(
    stage: Stage,
    lines: Iterator[tuple[Lines, list[str]]],
    shape: Shape,
    shapes: Mapping[str, tuple[int, ...]] = {},
) -> dict[str, GridArray]:
    """Like `grid_data`, for the lines of any block."""
    arrays: dict[str, GridArray] = {}
    for source, (name, *options) in lines:
        if "NETCDF" in options[:2]:
            raise source.error(
                f"{name} is read from a NetCDF file, which is not supported. Give it as INTERNAL or "
                "OPEN/CLOSE."
            )
        start = source.at - 1
        size = {"DELR": (shape[2],), "DELC": (shape[1],), "TOP": shape[1:], **shapes}.get(name, shape)
        layered = options[:1] == ["LAYERED"] and len(size) == 3
        parts, spans = [], []
        for _ in range(shape[0] if layered else 1):
            first = source.at
            parts.append(
                read_array(
                    stage, source, math.prod(size[1:] if layered else size), name, shape[1] if layered else 1
                )
            )
            spans.append(Edit(source.name, first, source.at))
        whole = Edit(source.name, start, source.at)
        if name in arrays and not later_counts(stage, source, name):
            continue
        arrays[name] = GridArray(np.concatenate(parts).reshape(size), whole, tuple(spans) if layered else ())
    return arrays


def need(arrays: dict[str, GridArray], name: str, source: Lines) -> Floats:
    if name not in arrays:
        raise source.error(f"the GRIDDATA block has no {name}.")
    return arrays[name].values


def read_array(stage: Stage, source: Lines, count: int, name: str, rows: int) -> Floats:
    while not (found := keywords(source.line(name))):
        pass
    match found:
        case ["CONSTANT", value, *_]:
            return np.full(count, source.value(value, name))
        case ["INTERNAL", *_]:
            factor = _factor(stage, source, 1, name)
            values = _text(source, count, name, rows)
        case ["OPEN/CLOSE", _, *options] if "(BINARY)" in options:
            factor = _factor(stage, source, 2, name)
            values = _binary(source, stage.bundle.files[copy_named(stage, source)], count, name)
        case ["OPEN/CLOSE", _, *_]:
            factor = _factor(stage, source, 2, name)
            values = _text(stage.bundle.open(copy_named(stage, source)), count, name, rows)
        case _:
            raise source.error(
                f"expected CONSTANT, INTERNAL or OPEN/CLOSE for {name}, but found {found[0]!r}."
            )
    return values * (factor or 1.0)


def _text(source: Lines, count: int, name: str, rows: int) -> Floats:
    """A layer is read row by row, and numbers after a row are ignored. Some versions let rows run on."""
    start = source.at
    try:
        return np.concatenate([source.free(count // rows, name, labels=True) for _ in range(rows)])
    except InputError:
        source.at = start
        return source.free(count, name, labels=True)


def _factor(stage: Stage, source: Lines, first: int, name: str) -> float:
    """The multiplier in the control record last read, whose options begin at the word `first`."""
    line = source.lines[source.at - 1]
    options = words(line.upper())[first:]
    places = [
        at for at, word in enumerate(options[:-1]) if word == "FACTOR" and _NUMBER.match(options[at + 1])
    ]
    if not has_new_reader(stage.version, name):
        places = [at for at in places if at == 0]
    return source.value(options[places[-1] + 1], name) if places else 1.0


def copy_named(stage: Stage, source: Lines) -> str:
    """The copy of the file that the OPEN/CLOSE line last read names."""
    name = "".join(fields(source.lines[source.at - 1])[1:2])
    if stage.prefix + name not in stage.bundle.files:
        raise source.error(f"there is no file {name}. Copy it in or correct its name.")
    return stage.prefix + name


def _binary(source: Lines, data: bytes, count: int, name: str) -> Floats:
    """One or more records, each of which says how many values it has."""
    kind = np.dtype("<i4" if name in _INTEGERS else "<f8")
    parts, at = [], 0
    while count > 0:
        size = math.prod(struct.unpack_from("<2i", data, at + 40)) if at + _HEADER <= len(data) else 0
        if at + _HEADER + count * kind.itemsize == len(data):
            size = count
        if not 0 < size <= count or at + _HEADER + size * kind.itemsize > len(data):
            raise source.error(f"the binary file of {name} does not fit the grid.")
        parts.append(np.frombuffer(data, kind, size, at + _HEADER))
        at, count = at + _HEADER + size * kind.itemsize, count - size
    return np.concatenate(parts).astype(float)

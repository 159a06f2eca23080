"""The cell-by-cell budget files of MODFLOW-2005, NWT and 6, and the connections in a binary grid file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.outputs import Record

_HEADER = 36  # bytes: step, period, a label and three sizes
_EXPONENT = np.uint64(0x7F800000)  # of a number in single precision


class Term(NamedTuple):
    """One record. Its arrays are views of the file, so a term that is not needed costs nothing."""

    period: int  # from 0, like the step
    step: int
    time: float  # NaN if the record has none
    label: str
    names: tuple[str, ...]  # in MODFLOW 6: the model and the package of each side
    nodes: Ints | None  # from 1; None if there is a value for each cell, or for each connection
    others: Ints | None  # in MODFLOW 6: the boundary's number, or the node of another model
    flows: Floats  # into the cells, in the file's precision
    place: slice  # in the file


def read_bytes(path: Path) -> bytes:
    """The file without the record markers that some builds write."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise RunFailed("no output", f"{path.name} is missing.") from None
    if not data[:4] == data[_HEADER + 4 : _HEADER + 8] == struct.pack("<i", _HEADER):
        return data
    parts = []
    at = 0
    while at < len(data):
        size = int.from_bytes(data[at : at + 4], "little")
        parts.append(data[at + 4 : at + 4 + size])
        at += size + 8
    return b"".join(parts)


def read_terms(data: bytes | bytearray, double: bool) -> Iterator[Term]:
    """Yield the records of a budget file, in any of the programs' ways to store a term (IMETH 0 to 6)."""
    real = np.dtype("<f8" if double else "<f4")
    at = 0

    def take(kind: str | np.dtype[np.generic], count: int = 1) -> NDArray[Any]:
        nonlocal at
        values_read = np.frombuffer(data, kind, count, at)
        at += values_read.nbytes
        return values_read

    def text(count: int = 1) -> list[str]:
        return [" ".join(word.decode("latin-1").upper().split()) for word in take("S16", count).tolist()]

    try:
        while (start := at) < len(data):
            step, period = take("<i4", 2).tolist()
            (label,) = text()
            columns, rows, layers = take("<i4", 3).tolist()
            method, time = (int(take("<i4")[0]), float(take(real, 3)[2])) if layers < 0 else (0, np.nan)
            names = tuple(text(4)) if method == 6 else ()
            nodes = others = None
            if method <= 1:
                flows = take(real, columns * rows * abs(layers))
            elif method in (3, 4):  # one value for each column, with its layer or in the first
                if method == 3:
                    nodes = (take("<i4", rows * columns) - 1) * rows * columns + np.arange(rows * columns) + 1
                flows = take(real, rows * columns)
            else:
                values = int(take("<i4")[0]) if method > 2 else 1
                at += 16 * (values - 1)
                entry = np.dtype([("ids", "<i4", (2 if method == 6 else 1,)), ("values", real, (values,))])
                entries = take(entry, int(take("<i4")[0]))
                nodes = entries["ids"][:, 0]
                flows = entries["values"][:, 0]
                others = entries["ids"][:, 1] if method == 6 else None
            yield Term(period - 1, step - 1, time, label, names, nodes, others, flows, slice(start, at))
    except (ValueError, IndexError):
        raise RunFailed("output cut short", "The budget file is not a whole number of records.") from None


def records(path: Path) -> list[Record]:
    """Return those of a budget file of MODFLOW 6."""
    data = read_bytes(path)
    return [(term.period + 1, term.step + 1, data[term.place]) for term in read_terms(data, double=True)]


def without_single_nans(path: Path) -> None:
    """Change a file in double precision so that no half of a flow reads as NaN in single precision.

    MODPATH 7.2.001 first tries to read the file in single precision, and aborts if it meets a NaN. The change
    is to one flow in 256, by 2e-9 of itself at most.
    """
    data = bytearray(read_bytes(path))
    for term in read_terms(data, double=True):
        bits = term.flows.view("<u8")
        bits[bits & _EXPONENT == _EXPONENT] ^= np.uint64(1 << 23)
    path.write_bytes(data)


def _grid_arrays(data: bytes | bytearray) -> dict[str, NDArray[Any]]:
    """Those of a binary grid file, as views of it."""
    count, width = (int(data[at : at + 50].split()[1]) for at in (100, 150))
    at = 200 + count * width
    arrays = {}
    for first in range(200, at, width):
        name, kind, _, dimensions, *sizes = data[first : first + width].decode("latin-1").split()
        size = int(np.prod([int(word) for word in sizes[: int(dimensions)]]))
        arrays[name] = np.frombuffer(data, {"INTEGER": "<i4", "DOUBLE": "<f8"}.get(kind, "S1"), size, at)
        at += arrays[name].nbytes
    return arrays


def read_connections(path: Path) -> tuple[Ints, Ints]:
    """The two cells, from 0, of each value in FLOW-JA-FACE."""
    arrays = _grid_arrays(read_bytes(path))
    sizes = np.diff(arrays["IA"])
    return np.repeat(np.arange(len(sizes)), sizes), arrays["JA"].astype(np.int64) - 1


def with_unit_cells(path: Path) -> bytes:
    """The binary file of a DIS grid, with cells that are 1 wide and 1 high."""
    arrays = _grid_arrays(data := bytearray(read_bytes(path)))
    arrays["DELR"][:] = arrays["DELC"][:] = 1.0
    return bytes(data)

"""The results that MODFLOW and MT3D-USGS leave in their files after every run.

FloPy's readers take longer than a small model runs, and accept files that are cut short. These raise
RunFailed for a file that is missing, damaged or holds no result.
"""

import functools
import math
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.fortran import is_option, number, words
from postrisk_mpi.models.failures import RunFailed

_NAME = re.compile(rb" *[A-Za-z][ -~]*")
_CELLS = re.compile(rb"^[ \d*\r]*\n", re.MULTILINE)  # header lines, whose numbers run together from 1000 on
# Bytes before the time, and the type of reals: heads in single precision (and UCN files, whose time lies at
# the same place), heads in double precision, UCN files in double precision.
_LAYOUTS = ((12, "<f4"), (16, "<f8"), (12, "<f8"))

Record = tuple[int, int, bytes]  # of a binary file, after its stress period and its step, both from 1


@dataclass(frozen=True)
class Arrays:
    """The arrays of one output file. A layer that was not saved at some time is NaN there."""

    times: Floats
    values: Floats  # (times, layers, rows, columns), in the file's precision
    layers: tuple[int, ...]  # counted from 1

    @property
    def is_double(self) -> bool:
        return bool(self.values.dtype != np.float32)


def read_arrays(path: Path, text: str | None = None) -> Arrays:
    """Read heads, drawdowns or concentrations, in either precision, with or without record markers.

    A file may hold several kinds of array: `text`, such as "HEAD", picks one. The default is the first.
    """
    data, record = _read_records(path)
    records = np.frombuffer(data, record)
    names = [name.strip().upper() for name in records["text"].tolist()]
    wanted = text.upper().encode() if text else names[0]
    if wanted not in names:
        raise RunFailed("no output", f"{path.name} holds no {text}.")
    if len(set(names)) > 1:
        records = records[[name == wanted for name in names]]
    times = records["time"].astype(float)
    numbers = records["layer"]
    values = records["values"]
    if len(records) == 1:
        return Arrays(times, values[None], (int(numbers[0]),))
    layers, layer = np.unique(numbers, return_inverse=True)
    begins = np.append(True, (np.diff(layer) <= 0) | (records["stamp"][1:] != records["stamp"][:-1]))
    shape = (int(begins.sum()), len(layers), *values.shape[1:])
    if shape[0] * shape[1] == len(records):
        return Arrays(times[begins], values.reshape(shape), tuple(layers.tolist()))
    filled = np.full(shape, np.nan, values.dtype)
    filled[np.cumsum(begins) - 1, layer] = values
    return Arrays(times[begins], filled, tuple(layers.tolist()))


def saved_records(path: Path) -> list[Record]:
    """Return the records of a head file."""
    data, record = _read_records(path)
    starts = range(0, len(data), record.itemsize)
    stamps = [struct.unpack_from("<2i", stamp) for stamp in np.frombuffer(data, record)["stamp"].tolist()]
    return [
        (period, step, data[at : at + record.itemsize])
        for at, (step, period) in zip(starts, stamps, strict=True)
    ]


def read_table(path: Path, width: int) -> Floats:
    """Return the first columns of a table in text, as (lines, width), without the lines of its heading."""
    try:
        lines = [line for line in path.read_text("latin-1").splitlines() if not is_option(line)]
        return np.array([[number(word) for word in words(line)[:width]] for line in lines]).reshape(-1, width)
    except (OSError, ValueError) as error:
        raise RunFailed("unreadable output", f"{path.name}: {error}") from None


class ObservationFile:
    """MT3D's observation file, read as it grows: for each step its number, its time and the points' values.

    Lines wrap after 16 values, so it is read as a stream of numbers. They have five digits.
    """

    def __init__(self, path: Path, points: int) -> None:
        self.path = path
        self.points = points
        self._offset = 0
        self._words: list[bytes] = []

    def more(self) -> tuple[Floats, Floats]:
        """The times and the values (times, points) of the whole steps written since the last call."""
        text = _read_from(self.path, self._offset)
        text = text[: text.rfind(b"\n") + 1]
        title = text.find(b"\n") + 1 if self._offset == 0 else 0
        self._offset += len(text)
        words = self._words + _CELLS.sub(b"", text[title:]).split()
        width = self.points + 2
        end = len(words) - len(words) % width
        words, self._words = words[:end], words[end:]
        del words[::width]  # step numbers, which turn into stars once they outgrow their field
        try:
            numbers = np.array([_number(word) for word in words]).reshape(-1, width - 1)
        except ValueError as error:
            raise RunFailed("unreadable output", f"{self.path.name}: {error}") from None
        return numbers[:, 0], numbers[:, 1:]


class TobFile:
    """The binary output of MT3D's TOB package, read as it grows. It has every digit that the program has.

    After a title, each step has a record for each point: a name of 12 characters, the time and the value.
    The package needs two points or more, so a single one is listed twice.
    """

    NAME = "postrisk"  # of every point

    def __init__(self, path: Path, points: int) -> None:
        self.path = path
        self.points = points
        self._offset = 0
        self._record: np.dtype[np.void] | None = None

    def more(self) -> tuple[Floats, Floats]:
        """The times and the values (times, points) of the whole steps written since the last call."""
        data = _read_from(self.path, self._offset)
        if self._record is None:
            # The places of the first two names show the precision, and whether records have markers.
            first = data.find(self.NAME.encode())
            second = data.find(self.NAME.encode(), first + 1)
            if first < 0 or second < 0:
                return np.empty(0), np.empty((0, self.points))
            marker = 0 if first == len("MT3DMS_TOB_5.00") else 4
            size = (second - first - 12 - 2 * marker) // 2
            if size not in (4, 8):
                raise RunFailed("unreadable output", f"{self.path.name} has records of an unknown form.")
            formats = [f"V{marker + 12}", f"<f{size}", f"<f{size}", f"V{marker}"]
            self._record = np.dtype(list(zip(("name", "time", "value", "marker"), formats, strict=True)))
            self._offset = first - marker
            data = data[self._offset :]
        listed = max(self.points, 2)
        steps = len(data) // (self._record.itemsize * listed)
        records = np.frombuffer(data, self._record, steps * listed).reshape(steps, listed)
        self._offset += records.nbytes
        return records["time"][:, 0].astype(float), records["value"][:, : self.points].astype(float)


def _read_from(path: Path, offset: int) -> bytes:
    """The rest of a file; nothing if it is not there yet."""
    try:
        with open(path, "rb", buffering=0) as file:
            file.seek(offset)
            return file.read()
    except FileNotFoundError:
        return b""


def require_time(last: float, expected: float) -> None:
    """A run must reach its end, to the five digits that outputs give."""
    if not math.isclose(last, expected, rel_tol=2e-4):
        raise RunFailed("wrong last time", f"The output ends at time {last:g}, not {expected:g}.")


def first_crossing(times: Floats, values: Floats, level: float) -> float:
    """The first time at which any column of `values` (times, points) reaches `level`; +inf if none does.

    Each point is interpolated between steps, since times on a grid of steps would tie. Begin with the
    initial state to interpolate within the first step too.
    """
    values = np.asarray(values, float).reshape(len(times), -1)
    reached = np.flatnonzero((values >= level).any(axis=1))
    if not len(reached):
        return math.inf
    step = reached[0]
    if step == 0:
        return float(times[0])
    crossing = values[step] >= level
    before, after = values[step - 1, crossing], values[step, crossing]
    share = ((level - before) / (after - before)).min()
    return float(times[step - 1] + share * (times[step] - times[step - 1]))


def _number(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return number(word.decode("latin-1"))  # Fortran writes 1E-100 as 0.1-099


def _read_records(path: Path) -> tuple[bytes, np.dtype[np.void]]:
    """A file of binary arrays, and the layout of its records."""
    data = _read_from(path, 0)
    if not data:
        raise RunFailed("no output", f"{path.name} is missing or empty.")
    record = _record(data)
    if record is None or len(data) % record.itemsize:
        raise RunFailed("output cut short", f"{path.name} is not a whole number of binary arrays.")
    return data, record


def _record(data: bytes) -> np.dtype[np.void] | None:
    """Find the layout in which the first header makes sense."""
    for marker in (4, 0):
        for before, real in _LAYOUTS:
            start = marker + before + int(real[-1])
            if len(data) < start + 28:
                continue
            if marker and not data[:4] == data[start + 28 : start + 32] == struct.pack("<i", start + 24):
                continue
            text, columns, rows = struct.unpack_from("<16s2i", data, start)
            named = _NAME.fullmatch(text)
            if named and 0 < columns < 1 << 24 and 0 < rows < 1 << 24 and 4 * columns * rows < len(data):
                return _dtype(marker, before, real, rows, columns)
    return None


@functools.cache
def _dtype(marker: int, before: int, real: str, rows: int, columns: int) -> np.dtype[np.void]:
    size = int(real[-1])
    text = marker + before + size
    values = text + 28 + 2 * marker
    return np.dtype(
        {
            "names": ["stamp", "time", "text", "layer", "values"],
            "formats": [f"V{before}", real, "S16", "<i4", (real, (rows, columns))],
            "offsets": [marker, marker + before, text, text + 24, values],
            "itemsize": values + size * rows * columns + marker,
        }
    )

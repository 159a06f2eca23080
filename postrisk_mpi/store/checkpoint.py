"""A sampler's snapshot in one HDF5 file, which any number of ranks can read with either build of h5py.

With parallel h5py, on a file system that allows it, all ranks write the file collectively. Otherwise rank 0
writes the same file, while the others pass it their rows a block at a time. Each row has its own CRC-32, so
a rank checks just what it reads, however the rows were split when they were written. The header has a
SHA-256, and HDF5 checks its own metadata. `checkpoint_reading` reads the file.
"""

import contextlib
import io
import itertools
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial as bind
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.parallel.blockwise import BLOCK_BYTES, blocks, send_to_root
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import file_system, files

VERSION = 1
_HDF5_FORMAT = ("v108", "v108")  # the oldest with checksums on its metadata
_METADATA_BYTES = 512  # more than HDF5 needs for each array
_COLLECTIVE_BYTES = 8 * BLOCK_BYTES


@dataclass(frozen=True)
class Snapshot:
    """A state as plain data. `header` and `shared` are the same on every rank; `rows` are this rank's part.

    All arrays in `rows` have the same first axis, with the ranks' parts in rank order. Any split will do
    when they are read back, and a part, or any other axis, may be empty.
    """

    header: dict[str, Any]  # for the json module; holds infinities and NaN
    shared: dict[str, NDArray[Any]]
    rows: dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Stamp:
    """Which run, repeat and moment a checkpoint is of."""

    run: str  # the digest of the run's identity
    repeat: int
    goal: str  # the digest of the thresholds that the sampler was heading for
    sequence: int  # the higher, the further on
    level: float | None = None  # of the hazard that the particles sample, if they do
    question: str | None = None  # the digest of the quantity and the budget, unless they are the run's first


@dataclass(frozen=True)
class _Array:
    """A dataset of the file, and what this rank puts in it."""

    name: str
    shape: tuple[int, ...]
    part: NDArray[Any]
    first: int | None = None  # the place of `part` among the rows; None if all ranks hold the whole array


class _FirstError:
    """Keeps the first error for later, so that a rank whose writing failed still joins the collectives."""

    def __init__(self) -> None:
        self.error: Exception | None = None

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, ValueError) as error:
            self.error = self.error or error.with_traceback(None)  # which would keep HDF5's objects alive


def _bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def checksum(array: NDArray[Any]) -> int:
    return zlib.crc32(_bytes(array).data)


def row_checksums(rows: NDArray[Any], first: int) -> NDArray[np.uint32]:
    """Return each row's CRC-32, started from its number, so that a row in the wrong place fails too."""
    sums = np.empty(len(rows), np.uint32)
    for part in blocks(len(rows), rows[:1].nbytes):
        block = _bytes(rows[part]).reshape(part.stop - part.start, rows[:1].nbytes)
        numbered = enumerate(block, first + part.start + 1)
        sums[part] = [zlib.crc32(row.data, number) for number, row in numbered]
    return sums


def _lay_out(snapshot: Snapshot, stamp: Stamp, team: Team) -> list[_Array]:
    """Return the datasets of the file, in the same order on every rank. Collective."""
    bounds = team.bounds(len(next(iter(snapshot.rows.values()), ())))
    first = int(bounds[team.rank])
    total = int(bounds[-1])
    arrays = [_Array(f"shared/{name}", array.shape, array) for name, array in sorted(snapshot.shared.items())]
    for name, rows in sorted(snapshot.rows.items()):
        arrays.append(_Array(f"rows/{name}", (total, *rows.shape[1:]), rows, first))
        arrays.append(_Array(f"checksums/{name}", (total,), row_checksums(rows, first), first))

    def header() -> bytes:
        content = {
            "stamp": vars(stamp),
            "sampler": snapshot.header,
            "count": total,
            "rows": sorted(snapshot.rows),
            "shared": {name: checksum(array) for name, array in snapshot.shared.items()},
        }
        return files.seal(content, VERSION).encode()

    text = np.frombuffer(team.once(header), np.uint8)
    return [_Array("header", text.shape, text), *arrays]


def _size(arrays: list[_Array]) -> int:
    data = sum(math.prod(array.shape) * array.part.itemsize for array in arrays)
    return data + _METADATA_BYTES * (len(arrays) + 8)


class _Sink(io.FileIO):
    """A file that hides its errors from HDF5, which can neither close a file nor exit cleanly after one."""

    def __init__(self, path: Path, first_error: _FirstError) -> None:
        super().__init__(path, "w+")
        self._first_error = first_error

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._first_error.caught():
            while rest and self._first_error.error is None:
                rest = rest[super().write(rest) :]
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        with self._first_error.caught():
            return super().readinto(buffer) or 0
        return 0

    def truncate(self, size: int | None = None) -> int:
        with self._first_error.caught():
            super().truncate(size)
        return size or 0


def _write_serially(partial: Path, arrays: list[_Array], team: Team, first_error: _FirstError) -> None:
    """Rank 0 writes, and the others send it their rows. Collective."""

    def put(name: str, first: int, block: NDArray[Any]) -> None:
        if first_error.error is None:
            with first_error.caught():
                file[name][first : first + len(block)] = block

    with first_error.caught(), contextlib.ExitStack() as stack:
        if team.leads:
            import h5py

            with first_error.caught():
                sink = stack.enter_context(_Sink(partial, first_error))
                file = stack.enter_context(h5py.File(sink, "w", libver=_HDF5_FORMAT))
                file.attrs["format_version"] = VERSION
                for array in arrays:
                    whole = array.part if array.first is None else None
                    file.create_dataset(array.name, array.shape, array.part.dtype, whole)
        for array in arrays:
            if array.first is not None:
                send_to_root(team, array.part, bind(put, array.name))


def _write_collectively(partial: Path, arrays: list[_Array], team: Team, first_error: _FirstError) -> None:
    """All ranks write, through MPI-IO. Each makes the same calls, even with nothing to write."""
    import h5py

    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def write(dataset: Any, block: NDArray[Any], in_file: Any, has_data: bool) -> None:
        """h5py's own collective write skips a rank without data, and the others wait for ever."""
        in_memory = h5py.h5s.create_simple(block.shape)
        if not has_data:
            in_file.select_none()
            in_memory.select_none()
        with first_error.caught():
            dataset.id.write(in_memory, in_file, block, dxpl=transfer)

    with (
        first_error.caught(),
        h5py.File(partial, "w", driver="mpio", comm=team.comm, libver=_HDF5_FORMAT) as file,
    ):
        file.attrs["format_version"] = VERSION
        datasets = [file.create_dataset(array.name, array.shape, array.part.dtype) for array in arrays]
        # Open MPI hangs if the disk fills during a collective write, so the space is made sure of first.
        team.once(lambda: file_system.reserve(partial, _size(arrays)))
        for array, dataset in zip(arrays, datasets, strict=True):
            if dataset.size == 0:
                continue
            if array.first is None:  # collectively too, as HDF5 may refuse an independent write
                block = np.ascontiguousarray(array.part)
                write(dataset, block, dataset.id.get_space(), team.leads)
                continue
            parts = list(blocks(len(array.part), array.part[:1].nbytes, _COLLECTIVE_BYTES))
            parts += [slice(0, 0)] * (int(team.largest(len(parts))) - len(parts))
            for part in parts:
                block = np.ascontiguousarray(array.part[part])
                in_file = dataset.id.get_space()
                if len(block):
                    corner = (array.first + part.start,) + (0,) * (block.ndim - 1)
                    in_file.select_hyperslab(corner, block.shape)
                write(dataset, block, in_file, len(block) > 0)
        file.flush()


def _parallel_h5py() -> bool:
    import h5py

    return bool(h5py.get_config().mpi)


def write_checkpoint(
    path: Path,
    snapshot: Snapshot,
    stamp: Stamp,
    team: Team,
    previous: Path | None = None,
    allowed: Callable[[], None] = lambda: None,
) -> None:
    """Replace `path`, which becomes `previous`, or raise RunError on all ranks and change nothing.

    Collective. `allowed` is called on rank 0 just before the new file takes its place, and may raise.
    """
    arrays = _lay_out(snapshot, stamp, team)
    partial = team.once(lambda: files.beside(path))
    tries = itertools.count()

    def prepare() -> bool:
        """Returns whether all ranks write. After an error one does, which asks less of the file system."""
        file_system.probe_space(partial, _size(arrays))
        parallel = next(tries) == 0 and team.size > 1 and _parallel_h5py()
        return parallel and file_system.takes_several_writers(partial)

    def finish(error: Exception | None) -> None:
        if error:
            file_system.probe_space(partial, _size(arrays))  # MPI-IO does not say when the disk is full
            raise OSError(getattr(error, "errno", None), getattr(error, "strerror", None) or str(error))
        allowed()
        files.publish(partial, path, previous)

    def write() -> None:
        first_error = _FirstError()
        (_write_collectively if team.once(prepare) else _write_serially)(partial, arrays, team, first_error)
        team.once(bind(finish, team.first(first_error.error)))

    files.write_retried(path, partial if team.leads else None, write)

"""Read a checkpoint, and tell damage to the file from a fault of the file system or of one host.

A file counts as damaged only if all reads of it succeed, and what they give is wrong twice. In a job on
several hosts, a second host must find it wrong too.
"""

import contextlib
import errno
import math
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.errors import HostFault, PostriskError
from postrisk_mpi.parallel.balance import even
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import files, retries
from postrisk_mpi.store.checkpoint import VERSION, Snapshot, Stamp, checksum, row_checksums
from postrisk_mpi.store.files import DamagedError

T = TypeVar("T")


class Checkpoint:
    """A checkpoint file, open on this rank. Whatever is read is checked. Raises DamagedError or OSError."""

    def __init__(self, path: Path) -> None:
        import h5py

        self.path = path
        with self._checked():
            self._file = h5py.File(path, "r", locking=False)
            try:
                files.check_version(path, int(self._file.attrs["format_version"]), VERSION)
                self._header = files.unseal(self._file["header"][()].tobytes(), path, VERSION)
            except Exception:
                self._file.close()
                raise
        self.stamp = Stamp(**self._header["stamp"])
        self.count: int = self._header["count"]  # of rows

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            # h5py raises all these for a failed read too. HDF5's text then has the system's error.
            said = re.search(r"\berrno = (\d+)", str(error))
            number = int(said[1]) if said else getattr(error, "errno", None)
            if number and number != errno.EINVAL:  # which comes from an absurd address in the file
                raise OSError(number, os.strerror(number)) from None
            cause = "it is truncated" if "truncated" in str(error) else f"HDF5 cannot read it ({error})"
            raise DamagedError(f"{self.path} is damaged: {cause}") from None

    def shape(self, name: str) -> tuple[int, ...]:
        with self._checked():
            return tuple(self._file[f"rows/{name}"].shape)

    def row_bytes(self, name: str) -> int:
        return 8 * math.prod(self.shape(name)[1:])

    def rows(self, name: str, part: slice) -> NDArray[Any]:
        with self._checked():
            rows, sums = self._file[f"rows/{name}"][part], self._file[f"checksums/{name}"][part]
        if not np.array_equal(row_checksums(rows, part.start), sums):
            raise DamagedError(f"{self.path} is damaged: the checksum of '{name}' does not match")
        return rows

    def all_rows(self, rank: int, ranks: int) -> dict[str, NDArray[Any]]:
        """Return one rank's even share of each array."""
        part = slice(*even(self.count, ranks)[rank : rank + 2].tolist())
        return {name: self.rows(name, part) for name in self._header["rows"]}

    def shared(self) -> Snapshot:
        """Return the snapshot without its rows."""
        with self._checked():
            shared = {name: self._file[f"shared/{name}"][...] for name in self._header["shared"]}
        for name, array in shared.items():
            if checksum(array) != self._header["shared"][name]:
                raise DamagedError(f"{self.path} is damaged: the checksum of '{name}' does not match")
        return Snapshot(self._header["sampler"], shared, {})


def read_from(path: Path, reader: Callable[[Checkpoint], T]) -> T:
    """Return what `reader` gets from a checkpoint that is known to exist.

    Raises DamagedError or HostFault.
    """

    def read() -> T:
        with Checkpoint(path) as checkpoint:
            return reader(checkpoint)

    try:
        with contextlib.suppress(DamagedError):
            return retries.retried(read, must_exist=True)
        return retries.retried(read, must_exist=True)
    except OSError as error:
        raise retries.read_error(path, error) from None


def confirm_damage(team: Team, path: Path, finder: int, reader: Callable[[Checkpoint], object]) -> None:
    """Raise HostFault unless another host, if there is one, finds the damage that a rank has. Collective."""
    names = team.hosts.names
    if (other := next((rank for rank, name in enumerate(names) if name != names[finder]), None)) is None:
        return
    with contextlib.suppress(DamagedError):
        team.once(lambda: read_from(path, reader) and None, other)
        raise HostFault(
            f"The host {names[finder]} reads {path} as damaged, but {names[other]} reads it whole. That is a "
            "fault of the first host or of its file system, so nothing has been changed. Give the same "
            "command again without that host."
        )


def read_checkpoint(path: Path, team: Team) -> Snapshot:
    """Split the rows evenly over the ranks. Rank 0 reads the rest. All raise if any does. Collective."""
    try:
        shared = team.once(lambda: read_from(path, Checkpoint.shared))
    except DamagedError:
        confirm_damage(team, path, 0, Checkpoint.shared)
        raise
    failure: tuple[int, PostriskError] | None = None
    try:
        rows = read_from(path, partial(Checkpoint.all_rows, rank=team.rank, ranks=team.size))
    except PostriskError as error:
        failure = team.rank, error
    if failure := team.first(failure):
        finder, fault = failure
        if isinstance(fault, DamagedError):
            confirm_damage(team, path, finder, partial(Checkpoint.all_rows, rank=finder, ranks=team.size))
        raise fault
    return Snapshot(shared.header, shared.shared, rows)

"""What the file system of a run can do: reserve space, lock, and take several writers of a file."""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import resource
import sys
from pathlib import Path

from postrisk_mpi.errors import InputError

FULL = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk is full: your quota is used up",
    errno.EFBIG: "the disk is full for this job: the file would pass its size limit (ulimit -f)",
}
_CACHING = ("nfs", "cifs", "smb", "fuse", "9p")  # their clients may overwrite each other's parts of a file


def _allocate(descriptor: int, size: int) -> int:
    """Returns an error number, or 0. posix_fallocate would write to every block where the call is missing."""
    if sys.platform != "linux":
        return errno.EOPNOTSUPP
    libc = ctypes.CDLL(None, use_errno=True)
    failed = libc.fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))
    return ctypes.get_errno() if failed else 0


def reserve(partial: Path, size: int) -> None:
    """Set `size` bytes aside for a file, or failing that see that they are free. Raises OSError."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    descriptor = os.open(partial, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if (number := _allocate(descriptor, size)) and number not in FULL:
            disk = os.fstatvfs(descriptor)
            free = disk.f_frsize * (disk.f_bavail if os.geteuid() else disk.f_bfree)
            number = errno.ENOSPC if disk.f_blocks and free < size else 0
    finally:
        os.close(descriptor)
    if number:
        raise OSError(number, os.strerror(number))


def probe_space(partial: Path, size: int) -> None:
    """Raise OSError unless a file of `size` bytes fits. HDF5 copes badly with a disk that fills under it."""
    reserve(partial, size)
    partial.unlink()


def kind(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """Return the type of the file system, such as "nfs4"; nothing where the system does not say."""
    place = folder.resolve()
    holding = [(0, "")]
    with contextlib.suppress(OSError):
        for _, point, name, *_ in map(str.split, mounts.read_text(errors="replace").splitlines()):
            point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), point)
            if place.is_relative_to(point):
                holding.insert(0, (len(point), name))  # a later mount hides an earlier one
    return max(holding, key=lambda mount: mount[0])[1]


def _has_locks(partial: Path) -> bool:
    try:
        with open(partial, "ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    finally:
        partial.unlink(missing_ok=True)
    return True


def chosen_writers() -> str | None:
    choice = os.environ.get("POSTRISK_WRITERS", "").strip().lower()
    if choice not in ("", "one", "all"):
        raise InputError(f"POSTRISK_WRITERS is {choice!r}. Set it to one or all, or leave it out.")
    return choice or None


def takes_several_writers(partial: Path) -> bool:
    """Return whether ranks can write parts of this file, which must not exist yet.

    MPI-IO also needs locks.
    """
    if choice := chosen_writers():
        return choice == "all"
    return not kind(partial.parent).startswith(_CACHING) and _has_locks(partial)

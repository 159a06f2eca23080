"""An error of the file system is not damage to a file: try again, then stop with the host and the cause."""

import errno
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from postrisk_mpi.errors import HostFault, InputError
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.store.file_system import FULL

T = TypeVar("T")
RETRY_SECONDS = 15.0  # in all, unless POSTRISK_RETRY_SECONDS says otherwise
_WAITS = (0.002, 0.008, 0.04, 0.1, 0.25, 0.6)  # shares of it; a fixed number, so that ranks retry together
_LASTING = {*FULL, errno.EACCES, errno.EPERM, errno.EROFS, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG}
_LASTING |= {errno.EEXIST, errno.ELOOP}


def seconds_from(variable: str, default: float) -> float:
    """Return the time that an environment variable gives."""
    text = os.environ.get(variable, "").strip()
    try:
        if 0.0 <= (seconds := float(text or default)) < math.inf:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{variable} is {text!r}. Set it to a number of seconds, or leave it out.")


def retry_seconds() -> float:
    return seconds_from("POSTRISK_RETRY_SECONDS", RETRY_SECONDS)


def may_pass(error: OSError) -> bool:
    return error.errno not in _LASTING and error.errno != errno.ENOENT


def retried(action: Callable[[], T], must_exist: bool = False, share: float = 1.0) -> T:
    """Repeat `action` while it raises an OSError that may pass, for this `share` of the usual time."""
    for wait in _WAITS:
        try:
            return action()
        except OSError as error:
            if not (may_pass(error) or (must_exist and error.errno == errno.ENOENT)):
                raise
        time.sleep(wait * share * retry_seconds())
    return action()


def read_error(path: Path, error: OSError) -> HostFault:
    return HostFault(
        f"Cannot read {path} on the host {host_name()}: {error.strerror or error}. That is a fault of the "
        "file system and not of the file, so nothing has been changed. Give the same command again once it "
        "is put right."
    )


def read_bytes(path: Path) -> bytes:
    """Return a file's content. This raises an OSError only if there is no such file."""
    try:
        return retried(path.read_bytes)
    except (FileNotFoundError, NotADirectoryError):
        raise
    except OSError as error:
        if may_pass(error):
            raise read_error(path, error) from None
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def exists(path: Path) -> bool:
    try:
        return retried(path.exists)
    except OSError as error:
        raise read_error(path, error) from None

"""Write files atomically, with their format version and a checksum.

Each file is written beside its place under a hidden name, flushed to the disk, and then renamed.
"""

import contextlib
import errno
import hashlib
import json
import os
import resource
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from postrisk_mpi.errors import InputError, RunError

PARTIAL = ".postrisk-partial"
_FULL = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk is full: your quota is used up",
    errno.EFBIG: "the disk is full for this job: the file would pass its size limit (ulimit -f)",
}


class DamagedError(RunError):
    """A stored file is cut short or altered."""


class NewerError(InputError):
    """A stored file comes from a later postrisk, so it must be neither read nor replaced."""


def check_version(path: Path, found: object, known: int) -> None:
    """Refuse a format that came after this program."""
    if not isinstance(found, int) or found < 1:
        raise DamagedError(f"{path} is damaged: it has no format version")
    if found > known:
        raise NewerError(
            f"{path} has format version {found}, and this postrisk reads up to version {known}. "
            "Upgrade postrisk to use it."
        )


def write_error(path: Path, error: Exception) -> RunError:
    """Say why a file could not be written."""
    number = getattr(error, "errno", None)
    named = (text for code, text in _FULL.items() if code == number or os.strerror(code) in str(error))
    cause = next(named, None) or getattr(error, "strerror", None) or str(error)
    return RunError(
        f"Cannot write {path}: {cause}. What was stored before, such as the last good checkpoint, is intact. "
        "Put this right, then give the same command again."
    )


def beside(path: Path) -> Path:
    """A hidden name in the same folder that no other writer uses."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def reserve(partial: Path, size: int) -> None:
    """Set `size` bytes of the disk aside for a file, or raise OSError."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    descriptor = os.open(partial, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in _FULL:  # anything else means that this file system cannot reserve space
            raise
    finally:
        os.close(descriptor)


def probe_space(partial: Path, size: int) -> None:
    """Raise OSError unless a file of `size` bytes fits. HDF5 copes badly with a disk that fills under it."""
    reserve(partial, size)
    partial.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(partial: Path, path: Path, previous: Path | None = None, durable: bool = True) -> None:
    """Put a finished file in its place. The one that was there becomes `previous`, if that is given."""
    if durable:
        _flush(partial)
    if previous is not None and path.exists():
        os.replace(path, previous)
    os.replace(partial, path)
    if durable:
        with contextlib.suppress(OSError):  # some network file systems cannot flush a folder
            _flush(path.parent)


@contextlib.contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Give a name to write to, which becomes `path` if all goes well. `durable` waits for the disk."""
    partial = beside(path)
    try:
        yield partial
        publish(partial, path, durable=durable)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, durable: bool = True) -> None:
    with replacing(path, durable) as partial:
        partial.write_text(text, encoding="utf-8")


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def seal(content: Any, version: int, indent: int | None = None) -> str:
    """JSON that carries its format version and a checksum. Infinities and NaN are spelt as Python does."""
    return json.dumps(
        {"format_version": version, "sha256": _checksum(content), "content": content}, indent=indent
    )


def unseal(text: bytes, path: Path, known: int) -> Any:
    """The content of what `seal` made."""
    try:
        sealed = json.loads(text)
        check_version(path, sealed["format_version"], known)
        if sealed["sha256"] == _checksum(sealed["content"]):
            return sealed["content"]
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{path} is damaged: it is cut short or is no file of postrisk") from None
    raise DamagedError(f"{path} is damaged: its checksum does not match")

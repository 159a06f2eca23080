"""Write files atomically, with their format version and a checksum.

Each file is written beside its place under a hidden name, flushed to the disk, and then renamed.
"""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.store.file_system import FULL
from postrisk_mpi.store.retries import retried

PARTIAL = ".postrisk-partial"


class DamagedError(RunError):
    """A stored file is cut short or altered."""


class NewerError(InputError):
    """A stored file comes from a later postrisk, so it must be neither read nor replaced."""


def check_version(path: Path, version: object, known: int) -> None:
    """Refuse a format that came after this program."""
    if not isinstance(version, int) or version < 1:
        raise DamagedError(f"{path} is damaged: it has no format version")
    if version > known:
        raise NewerError(
            f"{path} has format version {version}, and this postrisk reads up to version {known}. "
            "Upgrade postrisk to use it."
        )


def write_error(path: Path, error: Exception) -> RunError:
    """Say why a file could not be written."""
    number = getattr(error, "errno", None)
    named = (text for code, text in FULL.items() if code == number or os.strerror(code) in str(error))
    cause = next(named, None) or getattr(error, "strerror", None) or str(error)
    return RunError(
        f"Cannot write {path}: {cause}, on the host {host_name()}. What was stored before, such as the last "
        "good checkpoint, is intact. Put this right, then give the same command again."
    )


def beside(path: Path) -> Path:
    """Return a hidden name in the same folder that no other writer uses."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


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
    partial = beside(path)

    def write() -> None:
        partial.write_text(text, encoding="utf-8")
        publish(partial, path, durable=durable)

    write_retried(path, partial, write)


def write_retried(path: Path, partial: Path | None, write: Callable[[], None]) -> None:
    """Repeat `write` while its error may pass. The `partial` file that it leaves is removed."""
    try:
        retried(write, must_exist=True)  # a network file system may lose sight of a folder for a moment
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        if partial is not None:
            with contextlib.suppress(OSError):
                partial.unlink()


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def seal(content: Any, version: int, indent: int | None = None) -> str:
    """Return JSON with its format version and a checksum. Infinities and NaN are spelt as in Python."""
    sealed = {"format_version": version, "sha256": _checksum(content), "content": content}
    return json.dumps(sealed, indent=indent)


def unseal(text: bytes, path: Path, known: int) -> Any:
    """Return the content of what `seal` made."""
    try:
        sealed = json.loads(text)
        check_version(path, sealed["format_version"], known)
        if sealed["sha256"] == _checksum(sealed["content"]):
            return sealed["content"]
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{path} is damaged: it is cut short or is no file of postrisk") from None
    raise DamagedError(f"{path} is damaged: its checksum does not match")

"""Which executables a run has used: results change between their versions, and between builds of one."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.errors import PostriskError
from postrisk_mpi.models import runner
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.scratch import RunFailed, Scratch

_TIME_LIMIT = 20.0  # seconds for a program to say its version

# The argument that makes a program give its version and stop. Any other program might take one for an order
# to run the user's model, so it is not asked.
_ASKED_WITH = {
    **dict.fromkeys((*programs.MODFLOW, *programs.MT3D, *programs.MT3DMS, *programs.MODPATH), "absent.nam"),
    **dict.fromkeys((*programs.MODFLOW6, "python", "python3"), "--version"),
}
_ALTERNATIVES = (programs.MODFLOW, programs.MT3D + programs.MT3DMS, ("python", "python3"))


@dataclass(frozen=True)
class Executable:
    """A program, wherever it is installed."""

    name: str
    version: str | None  # None if it does not say
    sha256: str | None  # None if it may be run but not read

    def __str__(self) -> str:
        name = f"{self.name} {self.version}" if self.version else self.name
        return f"{name} (SHA-256 {self.sha256[:12]})" if self.sha256 else name

    def does_the_job_of(self, other: "Executable") -> bool:
        names = {self.name, other.name}
        return len(names) == 1 or any(names <= set(group) for group in _ALTERNATIVES)


def printed_by(argv: Sequence[str | Path], folder: Path) -> str:
    """Return what a program prints. One without input may well complain, after it has given its name."""
    try:
        return runner.run(argv, folder, _TIME_LIMIT).output
    except RunFailed as failure:
        return failure.detail


def version_of(path: Path, folder: Path) -> str | None:
    """Return the version that a well-known program gives in `folder`. Raises HostFault if it cannot start."""
    if path.name not in _ASKED_WITH:
        return None
    printed = printed_by([path, _ASKED_WITH[path.name]], folder)
    version = re.search(r"(?:Version|Ver|mf6:|Python) +(\d[\d.]*)", printed)
    return version[1] if version else None


def describe(path: Path, known: Sequence[Executable] = ()) -> Executable:
    """Return a program's record. One that is `known` by its checksum is not started again."""
    checksum = None
    with contextlib.suppress(OSError), open(path, "rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    for executable in known:
        if checksum and (executable.name, executable.sha256) == (path.name, checksum):
            return executable
    return Executable(path.name, _stated_version(path, checksum), checksum)


@functools.cache
def _stated_version(path: Path, checksum: str | None) -> str | None:
    """Ask each build only once. A program that cannot start is reported when the model needs it."""
    with contextlib.suppress(PostriskError), contextlib.closing(Scratch()) as scratch:
        return version_of(path, scratch.folder)
    return None


def replacements(earlier: Sequence[Executable], present: Sequence[Executable]) -> list[str]:
    """Return a warning for each of the `present` programs that takes the place of an `earlier` one."""
    return [
        f"The executables changed: part of this result comes from {old}, and part from {new}. If their "
        "results differ, the probability is that of neither. To be sure, run the case again in a new folder."
        for new in present
        for old in earlier
        if new not in earlier and old not in present and new.does_the_job_of(old)
    ]

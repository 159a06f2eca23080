"""A rank's own folder for model runs, and the one policy for runs that fail.

The folder lies on node-local storage and is locked for as long as its rank lives. A killed job cannot clean
up, so whoever makes a folder first removes those of the same user and host whose locks are free. A cleaner
may remove files at any time, so after any failure the models write theirs again.
"""

import contextlib
import fcntl
import itertools
import os
import shutil
import stat
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import HostFault, InputError
from postrisk_mpi.models import kept, runner
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.failures import NO_SPACE, Interrupted, RunFailed, disk_full, require_space
from postrisk_mpi.parallel import forks
from postrisk_mpi.parallel.hosts import host_name

if TYPE_CHECKING:  # `postrisk doctor` needs a folder even where MPI cannot be imported
    from postrisk_mpi.parallel.team import Team

__all__ = ["RunFailed", "Scratch", "default_root"]

T = TypeVar("T")
_REPEATS = 2  # of a run that a stop signal or a fault of the host has hit
_PREFIX = "postrisk-"
_MOST_CLAIMS = 20


class _NoScratch(InputError, HostFault):
    """Bad input, unless other hosts can do the work."""


def default_root() -> Path:
    chosen = os.environ.get("POSTRISK_SCRATCH") or os.environ.get("SLURM_TMPDIR")
    return Path(chosen or tempfile.gettempdir())


class Scratch:
    """A folder under `root`, made on first use. The first failed runs are copied to `failed_folder`."""

    def __init__(
        self, root: Path | None = None, failed_folder: Path | None = None, team: "Team | None" = None
    ) -> None:
        self.root = (root or default_root()).absolute()
        self.failed_folder = failed_folder
        self._team = team
        self.generation = 0  # rises whenever the files in the folder can no longer be trusted
        self._folder: Path | None = None
        self._lock = -1
        self._remove: Callable[[], object] = lambda: None

    @property
    def folder(self) -> Path:
        if self._folder is None:
            try:
                self._folder, self._lock = _claim(self.root)
            except OSError as error:
                if error.errno in NO_SPACE:
                    raise disk_full(self.root) from None
                raise _NoScratch(
                    f"Cannot make a scratch folder in {self.root} on the host {host_name()}: "
                    f"{error.strerror}. Set model.scratch or POSTRISK_SCRATCH to a folder that you can write "
                    "to on every node."
                ) from None
            self._remove = weakref.finalize(self, _release, self._folder, self._lock, os.getpid())
        return self._folder

    def each(
        self, parameters: Floats, shape: tuple[int, ...], run: Callable[[Floats], Floats | float]
    ) -> Runs:
        """Call `run` on each parameter set for a result of the given shape. It may raise RunFailed."""
        values = np.full((len(parameters), *shape), np.nan)
        causes = []
        for index, row in enumerate(parameters):
            started = runner.started.total()
            try:
                values[index] = self.attempt(partial(run, row))
            except RunFailed as failure:
                causes.append(failure.cause)
                self.keep(failure, row, program_ran=runner.started.total() > started)
        return Runs(values, tuple(causes))

    def keep(self, failure: RunFailed, parameters: Floats | None = None, program_ran: bool = True) -> None:
        """Keep the files of the run that has just failed, with what its program printed last."""
        if self.failed_folder is None:
            return
        printed = self._last_printed() if program_ran else ""
        if printed.rpartition("\n")[2].strip() in failure.detail:
            printed = ""
        account = "\n".join(filter(None, (failure.cause, printed, failure.detail.strip())))
        if not kept.keep(self.failed_folder, self.folder, account, parameters):
            self.failed_folder = None

    def attempt(self, work: Callable[[], T]) -> T:
        """Do one run, from writing its input to reading its output. Raises RunFailed or HostFault."""
        for _ in range(_REPEATS):
            with contextlib.suppress(Interrupted, HostFault):
                return self._once(work)
        return self._once(work)

    def attempt_for_all(self, work: Callable[[], T]) -> T:
        """Like `attempt`, but only the team's first rank runs, and all get its result. Collective."""
        return self._team.once(lambda: self.attempt(work)) if self._team else self.attempt(work)

    def close(self) -> None:
        runner.shut_down()
        self._remove()
        self._folder = None
        self.generation = self.generation + 1

    def _once(self, work: Callable[[], T]) -> T:
        """Do the work. After any failure, mend the folder, and raise HostFault if the disk is to blame."""
        try:
            return work()
        except (RunFailed, HostFault, OSError) as error:
            self.generation += 1
            with contextlib.suppress(OSError):
                self._restore_folder()
            if isinstance(error, RunFailed):
                self._probe_quota()
            if not isinstance(error, OSError):
                raise
            with contextlib.suppress(OSError):
                require_space(self.folder)  # NumPy reports a short write without its cause
            if error.errno in NO_SPACE:
                raise disk_full(self.folder) from None
            raise HostFault(
                f"On the host {host_name()}, the files of a model run cannot be read or written: {error}. "
                "Check that host's disks, or set model.scratch or POSTRISK_SCRATCH to another folder."
            ) from error

    def _restore_folder(self) -> None:
        """Make and lock the folder again if a cleaner has removed it."""
        if self._folder is not None and not self._folder.is_dir():
            _folder_of_host(self.root)
            self._folder.mkdir(0o700)
            lock = _lock(self._folder)
            os.dup2(lock, self._lock, inheritable=False)
            os.close(lock)

    def _probe_quota(self) -> None:
        """Only a write shows that a quota is used up."""
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.write(bytes(1 << 16))
        except OSError as error:
            if error.errno in NO_SPACE:
                raise disk_full(self.folder) from None

    def _last_printed(self) -> str:
        """Return the end of what the latest program in the folder has printed."""
        with contextlib.suppress(OSError, ValueError):
            return runner.tail(max(self.folder.rglob(runner.OUTPUT), key=os.path.getmtime)).strip()
        return ""


def _claim(root: Path) -> tuple[Path, int]:
    """Make a locked folder. Only once it is locked does it get a name that others may remove."""
    for attempt in itertools.count(1):
        try:
            parent = _folder_of_host(root)
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
            break
        except FileNotFoundError:  # the last rank to leave removes the host's folder
            if attempt == _MOST_CLAIMS:
                raise
    for old in parent.glob(f"{_PREFIX}*.locked") if parent != root else ():
        with contextlib.suppress(OSError):
            _release(old, _lock(old), os.getpid())
    try:
        lock = _lock(folder)
    except OSError:  # a file system without locks
        return folder, os.open(folder, os.O_RDONLY)
    return folder.rename(f"{folder}.locked"), forks.keep_private(lock)


def _folder_of_host(root: Path) -> Path:
    """Locks may not reach other hosts, and on a shared disk a rank should list only its neighbours' folders.

    `root` itself if somebody else has taken the name.
    """
    root.mkdir(parents=True, exist_ok=True)
    folder = root / f"{_PREFIX}{host_name()}-{os.getuid()}"
    with contextlib.suppress(FileExistsError):
        folder.mkdir(0o700)
    status = folder.lstat()
    return folder if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() else root


def _lock(folder: Path) -> int:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _release(folder: Path, lock: int, owner: int) -> None:
    if os.getpid() == owner:  # not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
        if folder.parent.name == f"{_PREFIX}{host_name()}-{os.getuid()}":
            with contextlib.suppress(OSError):
                folder.parent.rmdir()
    os.close(forks.forget(lock))

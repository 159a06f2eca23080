"""A rank's own folder for model runs, and the one policy for runs that fail.

The folder lies on node-local storage and is locked for as long as its rank lives. A killed job cannot clean
up, so whoever makes a folder first removes those of the same user and host whose locks are free.
"""

import contextlib
import fcntl
import os
import shutil
import socket
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models import runner
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.failures import NO_SPACE, Interrupted, RunFailed, disk_full, require_space

__all__ = ["RunFailed", "Scratch", "default_root"]

T = TypeVar("T")
KEPT = 5  # folders of failed runs, over all ranks and restarts
_REPEATS = 2  # of a run that a stop signal has hit


def default_root() -> Path:
    chosen = os.environ.get("POSTRISK_SCRATCH") or os.environ.get("SLURM_TMPDIR")
    return Path(chosen or tempfile.gettempdir())


class Scratch:
    """A folder under `root`, made on first use. The first failed runs are copied to `failed_folder`."""

    def __init__(self, root: Path | None = None, failed_folder: Path | None = None) -> None:
        self.root = (root or default_root()).absolute()
        self.failed_folder = failed_folder
        self._folder: Path | None = None
        self._remove: Callable[[], object] = lambda: None

    @property
    def folder(self) -> Path:
        if self._folder is None:
            try:
                self._folder, lock = _claim(self.root)
            except OSError as error:
                if error.errno in NO_SPACE:
                    raise disk_full(self.root) from None
                raise InputError(
                    f"Cannot make a scratch folder in {self.root}: {error.strerror}. Set model.scratch or "
                    "POSTRISK_SCRATCH to a folder that you can write to on every node."
                ) from None
            self._remove = weakref.finalize(self, _release, self._folder, lock, os.getpid())
        return self._folder

    def each(
        self, parameters: Floats, shape: tuple[int, ...], run: Callable[[Floats], Floats | float]
    ) -> Runs:
        """Call `run` on each parameter set for a result of the given shape. It may raise RunFailed."""
        values = np.full((len(parameters), *shape), np.nan)
        causes = []
        for index, row in enumerate(parameters):
            try:
                values[index] = self.attempt(lambda row=row: run(row))  # type: ignore[misc]
            except RunFailed as failure:
                causes.append(failure.cause)
                self._keep_failed(failure, row)
        return Runs(values, tuple(causes))

    def attempt(self, work: Callable[[], T]) -> T:
        """Do one run, from writing its input to reading its output. A full disk ends the job."""
        try:
            for _ in range(_REPEATS):
                with contextlib.suppress(Interrupted):
                    return work()
            return work()
        except RunFailed:
            self._probe_quota()
            raise
        except OSError as error:
            if error.errno in NO_SPACE:
                raise disk_full(self.folder) from None
            require_space(self.folder)  # NumPy reports a short write without its cause
            raise

    def close(self) -> None:
        runner.shut_down()
        self._remove()
        self._folder = None

    def _probe_quota(self) -> None:
        """Only a write shows that a quota is used up."""
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.write(bytes(1 << 16))
        except OSError as error:
            if error.errno in NO_SPACE:
                raise disk_full(self.folder) from None

    def _keep_failed(self, failure: RunFailed, parameters: Floats) -> None:
        """Copy a failed run to the first free numbered folder. That is only a help, so errors are ignored."""
        if self.failed_folder is None:
            return
        with contextlib.suppress(OSError):
            self.failed_folder.mkdir(parents=True, exist_ok=True)
            for number in range(1, KEPT + 1):
                place = self.failed_folder / str(number)
                try:
                    place.mkdir()
                except FileExistsError:
                    continue
                (place / "cause.txt").write_text(f"{failure}\n", encoding="utf-8")
                np.save(place / "parameters.npy", parameters[None])
                shutil.copytree(self.folder, place, dirs_exist_ok=True, ignore_dangling_symlinks=True)
                place.chmod(self.failed_folder.stat().st_mode)
                return
            self.failed_folder = None


def _claim(root: Path) -> tuple[Path, int]:
    """Make a locked folder. Only once it is locked does it get a name that others may remove."""
    root.mkdir(parents=True, exist_ok=True)
    prefix = f"postrisk-{socket.gethostname()}-{os.getuid()}."  # locks may not reach other hosts
    for old in root.glob(f"{prefix}*.locked"):
        with contextlib.suppress(OSError):
            _release(old, _lock(old), os.getpid())
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=root))
    try:
        lock = _lock(folder)
    except OSError:  # a file system without locks
        return folder, os.open(folder, os.O_RDONLY)
    return folder.rename(f"{folder}.locked"), lock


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
    os.close(lock)

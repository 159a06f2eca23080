"""The names of the files in a run folder, and how a job locks it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from postrisk_mpi.errors import InputError, PostriskError
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import retries
from postrisk_mpi.store.file_system import FULL
from postrisk_mpi.store.files import PARTIAL, write_error, write_retried
from postrisk_mpi.store.lock import Lock, expected_holder

_PATIENCE_AT_START = 0.3  # of the usual retries, for a new file to show on the other hosts


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.identity = path / "run.json"
        self.summary = path / "summary.json"
        self.results = path / "results.nc"
        self.heads = path / "heads.nc"
        self.log = path / "run.log"
        self.lock = path / "postrisk.lock"
        self.checkpoints = path / "checkpoints"
        self.failed = path / "failed"  # the folders of the first failed model runs
        self.forecasts = path / "forecasts"  # the runs of all forecasts but the first
        self.own = (self.identity, self.summary, self.results, self.log, self.checkpoints)  # what it writes

    def of_forecast(self, name: str) -> "Folder":
        return Folder(self.forecasts / name)

    def ledger(self, rank: int | str) -> Path:
        """Return the file with the CPU time of the groups that this rank has led."""
        return self.checkpoints / f"cost-{rank}.json"

    def make_checkpoints(self) -> None:
        write_retried(self.checkpoints, None, lambda: self.checkpoints.mkdir(exist_ok=True))


def _unwritable(path: Path, error: OSError) -> PostriskError:
    """Return a fault of the file system, or else a wrong choice of folder."""
    if error.errno in FULL or retries.may_pass(error):
        return write_error(path, error)
    return InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out folder.")


@contextlib.contextmanager
def locked(folder: Folder, ranks: int) -> Iterator[str]:
    """Make and lock the folder, and yield the lock's token. A new folder that stays empty is removed."""

    def make() -> bool:
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError(f"--out {folder.path} is a file. Name a folder.")
        taken = [path.name for path in folder.own if path.exists()]
        if taken and not folder.identity.exists():
            raise InputError(
                f"{folder.path} holds {' and '.join(taken)} but no {folder.identity.name}, so it is no run "
                "that can be resumed, and a new run would write over that. Choose another --out folder."
            )
        is_new = not folder.path.exists()
        folder.path.mkdir(parents=True, exist_ok=True)
        return is_new

    try:
        is_new = retries.retried(make)
    except OSError as error:
        raise _unwritable(folder.path, error) from None
    try:
        lock = retries.retried(lambda: Lock(folder.lock, ranks), must_exist=True)
    except FileNotFoundError as error:  # the folder was there a moment ago
        raise write_error(folder.path, error) from error
    except OSError as error:
        raise _unwritable(folder.path, error) from None
    try:
        for place in (folder.path, folder.checkpoints):
            with contextlib.suppress(OSError):  # they only take up space
                for half_written in place.glob(f".*{PARTIAL}*"):  # MPI-IO adds endings for files of its own
                    half_written.unlink(missing_ok=True)
        yield lock.token
    finally:
        lock.release()
        if is_new:
            with contextlib.suppress(OSError):
                folder.path.rmdir()


def require_shared(folder: Folder, token: str, team: Team) -> None:
    """Refuse a locked folder that not all ranks see. Collective."""
    failure: PostriskError | None = None
    try:
        holder = expected_holder(folder.lock, _PATIENCE_AT_START)
        if holder is None or holder.token != token:
            failure = InputError(
                f"--out {folder.path} is not the same folder on every host: rank {team.rank}, on "
                f"{host_name()}, does not see what rank 0 has written there. Choose a folder on a disk that "
                "all nodes share. Nothing has been changed."
            )
    except PostriskError as error:
        failure = error
    if failure := team.first(failure):
        raise failure
